"""Waits until exact times. `asyncio.sleep` is up to a millisecond late."""

import asyncio
from collections.abc import Callable

from slopeline.frame import SECOND
from slopeline.ingest import timebase
from slopeline.system.timer import Timer


class Metronome:
    """Waits for moments on the monotonic clock, with a timerfd where the system has one."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._timer = Timer()
        self._is_exact = self._timer.descriptor >= 0 and not timebase.is_simulated()

    async def until(self, moment_ns: int) -> None:
        if not self._is_exact:
            await asyncio.sleep((moment_ns - timebase.monotonic_ns()) / SECOND)
            while (early := moment_ns - timebase.monotonic_ns()) > 0:  # by a coarse loop's clock
                await asyncio.sleep(early / SECOND)
            return
        self._timer.set(moment_ns)
        rung = self._loop.create_future()
        self._loop.add_reader(self._timer.descriptor, _once(rung))
        try:
            await rung
        finally:
            self._loop.remove_reader(self._timer.descriptor)

    def close(self) -> None:
        self._timer.close()


def _once(future: asyncio.Future[None]) -> Callable[[], None]:
    return lambda: None if future.done() else future.set_result(None)
