"""Waits until exact times. `asyncio.sleep` is up to a millisecond late."""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable

from slopeline.frame import SECOND
from slopeline.ingest import timebase

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME


class Metronome:
    """Waits for moments on the monotonic clock, with a timerfd where the system has one."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._timer = -1
        if sys.platform == "linux" and not timebase.is_simulated():
            self._libc = ctypes.CDLL(None)
            self._timer = self._libc.timerfd_create(
                time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC
            )
            self._setting = (ctypes.c_long * 4)()  # an itimerspec: the interval, then the moment

    async def until(self, moment_ns: int) -> None:
        if self._timer < 0:
            return await asyncio.sleep((moment_ns - timebase.monotonic_ns()) / SECOND)
        self._setting[2], self._setting[3] = divmod(max(moment_ns, 1), SECOND)
        self._libc.timerfd_settime(self._timer, _ABSOLUTE, self._setting, None)
        rung = self._loop.create_future()
        self._loop.add_reader(self._timer, _once(rung))
        try:
            await rung
        finally:
            self._loop.remove_reader(self._timer)

    def close(self) -> None:
        if self._timer >= 0:
            os.close(self._timer)


def _once(future: asyncio.Future[None]) -> Callable[[], None]:
    return lambda: None if future.done() else future.set_result(None)
