"""A command's value at the times of a position's samples, where it has timestamps of its own."""

from collections import deque
from math import nan

import numpy as np

from slopeline.engine.join import NEVER
from slopeline.frame import Floats, Ints

MOST_QUEUED = 1 << 18  # samples of one input that wait for the other's time to reach theirs

_OVERDUE_COMMAND = 2.5  # periods, its own or the position's


class HeldCommand:
    """Holds each command until the next, as a drive does. Times are in nanoseconds."""

    _queued: deque[tuple[int, float]]
    _time: int  # of the latest command that is in force,
    _value: float
    _period: int  # and how long after the one before it came
    _tick: int

    def __init__(self) -> None:
        self._queued = deque(maxlen=MOST_QUEUED)
        self._time, self._value, self._period, self._tick = NEVER, nan, 0, NEVER

    def add(self, t: int, value: float) -> None:
        """Queue a command. Any that is not older was stamped wrongly, or before a reset."""
        while self._queued and self._queued[-1][0] >= t:
            self._queued.pop()
        self._queued.append((t, value))

    def at(self, t: int) -> float:
        """Return the mean of the commands since the last call, or else the one in force, or NaN."""
        total, count = 0.0, 0
        while self._queued and self._queued[0][0] <= t:
            time: int = self._queued[0][0]
            self._period = time - self._time if self._time != NEVER else 0
            self._time, self._value = time, self._queued.popleft()[1]
            total, count = total + self._value, count + 1
        step: int = t - self._tick if self._tick != NEVER else 0
        self._tick = t
        if self._time == NEVER or self._time > t:
            return nan
        if t - self._time > _OVERDUE_COMMAND * max(self._period, step):
            return nan
        return total / count if count else self._value


def commands_at(t: Ints, values: Floats, ticks: Ints) -> Floats:
    """Return what the hold of a whole recording gives at each of the `ticks`."""
    held, out = HeldCommand(), []
    times, samples, taken = t.tolist(), values.tolist(), 0
    for tick in ticks.tolist():
        while taken < len(times) and times[taken] <= tick:
            held.add(times[taken], samples[taken])
            taken += 1
        out.append(held.at(tick))
    return np.array(out)
