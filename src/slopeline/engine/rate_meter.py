"""Measuring the rate of trusted timestamps, for the filters whose taps depend on it."""

import numpy as np

from slopeline.engine.native import copy_rows, longs, rows_of, sqrt
from slopeline.frame import Ints
from slopeline.kernels.period import mean_period


class RateMeter:
    """Gathers timestamps, for readings over stretches that grow from `first` to `longest` steps.

    Steps of `gap` times the median or more are left out.
    """

    due: int
    """Timestamps until the next reading."""
    _first: int
    _longest: int
    _gap: float
    _steps: int  # in the present stretch
    _times: Ints

    def __init__(self, first: int, longest: int, gap: float) -> None:
        self._first, self._longest, self._gap = first, longest, gap
        self._times = np.zeros(longest + 1, np.int64)
        self._steps, self.due = first, first + 1

    def hurry(self) -> None:
        """Start afresh, as the rate seems to have changed; unless a reading is near in any case."""
        if self._steps > self._first:
            self._steps, self.due = self._first, self._first + 1

    def add(self, t: Ints) -> None:
        """Take timestamps, as far as they are due."""
        taken = min(len(t), self.due)
        copy_rows(t if taken == len(t) else rows_of(t, 0, taken), self._times, self._filled())
        self.due -= taken

    def read(self) -> tuple[float, float]:
        """Return the period in nanoseconds, or 0; and its relative standard error."""
        reading = self._plain_reading() or mean_period(self._times[: self._filled()], 0, self._gap)
        self._steps = min(4 * self._steps, self._longest)
        self.due = self._steps + 1
        return reading

    def _plain_reading(self) -> tuple[float, float] | None:
        """Do `mean_period` with no sorting, which would delay a sample, if no step is left out."""
        steps = self._filled() - 1
        t = longs(self._times, steps + 1)
        longest: int = 0
        usual: int = 0
        for k in range(steps):
            longest = max(longest, t[k + 1] - t[k])
        mean, squares = (t[steps] - t[0]) / max(steps, 1), 0.0
        for k in range(steps):
            step = t[k + 1] - t[k]
            if step < 1:
                return None
            usual += step * self._gap > longest
            squares += (step - mean) * (step - mean)
        return (mean, sqrt(squares) / mean / steps) if 2 * usual > steps else None

    def _filled(self) -> int:
        return self._steps + 1 - self.due
