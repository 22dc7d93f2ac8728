"""Where jobs run. Each pool yields a job's place in the list and its outcome, as they finish."""

import logging
from collections.abc import Generator, Sequence
from importlib import import_module
from multiprocessing.pool import ThreadPool
from typing import Any

from slopeline.batch.process import Outcome, run_job
from slopeline.block import log
from slopeline.errors import ConfigError, SlopelineError

Outcomes = Generator[tuple[int, Outcome], None, None]

_PATIENCE = 10  # seconds for a scheduler to answer


def on_this_machine(jobs: Sequence[str], workers: int) -> Outcomes:
    """Each job is a process already, so this needs no cluster, and opens no port."""
    with ThreadPool(min(workers, len(jobs))) as pool:
        yield from pool.imap_unordered(lambda n: (n, run_job(jobs[n])), range(len(jobs)))


def on_cluster(jobs: Sequence[str], scheduler: str) -> Outcomes:
    """A task's only argument is JSON text, and its result a flag and text."""
    dask: Any = import_module("distributed")

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its errors come as exceptions too
    try:
        client = dask.Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except ValueError as error:
        raise ConfigError(f"--scheduler: {error}. Write it like tcp://10.0.0.2:8786.") from None
    except OSError:
        raise SlopelineError(
            f"--scheduler: {scheduler} did not answer in {_PATIENCE} s. Check that "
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
                cure = "The scheduler and every worker need slopeline."
                outcome = False, f"the cluster failed: {type(error).__name__}: {error} {cure}"
            yield places[task], outcome
