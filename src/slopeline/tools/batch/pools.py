"""Runs jobs locally or on Dask. Each pool yields a job's index and outcome as it finishes."""

import logging
import re
from collections.abc import Generator, Sequence
from importlib import import_module
from multiprocessing.pool import ThreadPool
from typing import Any

from slopeline.errors import ConfigError, SlopelineError, log
from slopeline.tools.batch.process import Outcome, run_job

Outcomes = Generator[tuple[int, Outcome], None, None]

_ADDRESS = re.compile(r"((tcp|tls)://)?[\w.:\[\]-]+:\d{1,5}")
_CONNECT_TIMEOUT = 10  # seconds for a scheduler to answer


def on_this_machine(jobs: Sequence[str], workers: int) -> Outcomes:
    """Run the jobs from threads. Each starts a process, so no cluster or port is needed."""
    with ThreadPool(min(workers, len(jobs))) as pool:
        yield from pool.imap_unordered(lambda n: (n, run_job(jobs[n])), range(len(jobs)))


def on_cluster(jobs: Sequence[str], scheduler: str) -> Outcomes:
    """Run the jobs on Dask. Only JSON text goes out, and a flag and text come back."""
    if not _ADDRESS.fullmatch(scheduler):
        raise ConfigError(f"--scheduler: {scheduler!r} is no address. Write tcp://HOST:PORT.")
    dask: Any = import_module("distributed")

    for name in "distributed", "distributed.client":  # their errors come as exceptions too
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if scheduler.startswith("tls://") and not dask.Security().tls_ca_file:
        raise ConfigError(
            "--scheduler: tls:// needs certificates. Set Dask's distributed.comm.tls."
        )
    try:
        client = dask.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ConfigError(f"--scheduler: Dask cannot call {scheduler}: {error}") from None
    except OSError:
        raise SlopelineError(
            f"--scheduler: {scheduler} did not answer in {_CONNECT_TIMEOUT} s. Check that "
            "`dask scheduler` runs there."
        ) from None
    with client:
        if not client.nthreads():
            log.warning("the cluster has no workers yet; waiting for one.")
        places = {task: n for n, task in enumerate(client.map(run_job, jobs, pure=False))}
        for task in dask.as_completed(places, loop=client.loop):
            try:
                outcome = task.result()
            except Exception as error:
                why = " ".join(str(error).split()).rstrip(".")
                outcome = False, f"the cluster failed: {why}. Is it up, with slopeline installed?"
            yield places[task], outcome
