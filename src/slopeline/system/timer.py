"""Linux's timerfd, which an event loop can wait for to the microsecond."""

import ctypes
import os
import sys
import time

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME


class Timer:
    """Its `descriptor` becomes readable at a set moment. That is -1 where there is no timerfd."""

    def __init__(self) -> None:
        self.descriptor = -1
        if sys.platform == "linux":
            self._libc = ctypes.CDLL(None)
            flags = os.O_NONBLOCK | os.O_CLOEXEC
            self.descriptor = self._libc.timerfd_create(time.CLOCK_MONOTONIC, flags)
            self._setting = (ctypes.c_long * 4)()  # an itimerspec: the interval, then the moment

    def set(self, moment_ns: int) -> None:
        self._setting[2], self._setting[3] = divmod(max(moment_ns, 1), 10**9)
        self._libc.timerfd_settime(self.descriptor, _ABSOLUTE, self._setting, None)

    def close(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
