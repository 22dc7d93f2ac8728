"""Running a graph from the command line: signals, and a view of its progress."""

import asyncio
import os
import signal
import time
from collections.abc import Callable
from types import FrameType

from slopeline.runtime.runner import Runner

_IMPATIENT_AFTER = (
    1.0  # seconds; sooner than this, a second signal is taken for an echo of the first
)


def run_to_end(
    runner: Runner,
    duration: float | None = None,
    show: Callable[[], None] | None = None,
    every: float = 1.0,
) -> bool:
    """Call `show` now and then. Returns whether a signal stopped the run."""
    signalled_at: list[float] = []

    async def watch(show: Callable[[], None]) -> None:
        await runner.started.wait()
        while True:
            await asyncio.sleep(every)
            show()

    async def run() -> None:
        loop = asyncio.get_running_loop()

        # A plain handler runs even while a block hogs the loop, which is when a second one counts.
        def on_signal(number: int, frame: FrameType | None) -> None:
            signalled_at.append(time.monotonic())
            if signalled_at[-1] - signalled_at[0] > _IMPATIENT_AFTER:
                os.write(2, b"\nerror: stopped at once by a second signal; nothing was flushed.\n")
                os._exit(1)
            if not loop.is_closed():
                loop.call_soon_threadsafe(runner.stop)

        for number in signal.SIGINT, signal.SIGTERM:
            loop.add_signal_handler(number, runner.stop)  # wakes the loop, whichever thread is hit
            signal.signal(number, on_signal)
        watching = asyncio.create_task(watch(show)) if show else None
        try:
            await runner.run(duration)
        finally:
            if watching:
                watching.cancel()

    try:
        asyncio.run(run())
    finally:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_IGN)  # there is nothing left to stop
    return bool(signalled_at)
