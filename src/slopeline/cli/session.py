"""Runs a graph from the command line, and handles Ctrl-C and SIGTERM."""

import asyncio
import gc
import os
import signal
import time
from collections.abc import Callable, Coroutine, Sequence
from types import FrameType
from typing import Any

from slopeline.errors import log
from slopeline.runtime.runner import Runner
from slopeline.system import event_loop
from slopeline.transport.loop import run_loop

_FORCE_STOP_AFTER = 1.0  # seconds; a second signal that comes sooner is a duplicate of the first

SideJob = Callable[[], Coroutine[Any, Any, None]]


def run_to_end(
    runner: Runner, duration: float | None = None, side_jobs: Sequence[SideJob] = ()
) -> bool:
    """Run to the end, with `side_jobs` while samples flow. Return whether a signal ended it."""
    signalled_at: list[float] = []

    async def run_once_started(job: SideJob) -> None:
        await runner.started.wait()
        await job()

    async def run() -> None:
        loop = asyncio.get_running_loop()

        # A plain handler runs even if a block stalls the loop, as a second signal needs.
        def on_signal(number: int, frame: FrameType | None) -> None:
            signalled_at.append(time.monotonic())
            if signalled_at[-1] - signalled_at[0] > _FORCE_STOP_AFTER:
                os.write(2, b"\nerror: stopped at once by a second signal; nothing was flushed.\n")
                os._exit(1)
            if not loop.is_closed():
                loop.call_soon_threadsafe(runner.stop)

        gc.freeze()  # so that no collection in mid-run has to look at all that was loaded
        gc.set_threshold(2000)  # and so that each is too short to hold up a sample
        jobs = [asyncio.create_task(run_once_started(job)) for job in side_jobs]
        try:
            with event_loop.on_signals(event_loop.STOP_SIGNALS, on_signal):
                await runner.run(duration)
        finally:
            for job in jobs:
                job.cancel()

    try:
        run_loop(run())
    finally:
        for number in event_loop.STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)  # there is nothing left to stop
    _log_totals(runner)
    return bool(signalled_at)


def _log_totals(runner: Runner) -> None:
    """Log the counters' totals, since warnings are rate-limited during a run."""
    for name, status in runner.status()["blocks"].items():
        counts = {key: n for key, n in status.items() if type(n) is int and n and key != "samples"}
        if sum(counts.values()) > len(counts):
            log.info("%s: in all, %s.", name, ", ".join(f"{k}: {n}" for k, n in counts.items()))
