"""Keeps outliers of a few samples out of a filter's history, and tells them from abrupt moves."""

from math import inf, nan

import numpy as np

from slopeline.engine.native import Doubles, Longs, doubles, isnan
from slopeline.frame import Floats

_WIDEST = 4  # samples in an outlier
_SURPRISING = 8.0  # times the mean innovation, which is 6.4 standard deviations of normal noise
_SUDDEN, _RECENT_DECAY = 4.0, 0.7  # times the last few: amid rough motion, nothing is an outlier
_GROWTH = 1.5  # by which a move, unlike an outlier, gets further off with its next sample
_QUICK_ROWS, _SLOW_ROWS, _PEAK_ROWS = 32, 256, 4096  # time constants


class OutlierGate:
    """Judges one channel by its innovation: how far it is from going on at its median slope.

    A suspect sample is replaced by that line. If the signal comes back, the suspects were outliers,
    and are interpolated. If it goes further or stays away, they are put back. Either way the
    history changes, so the rows before must have been filtered by then.
    """

    held: int
    """The latest rows that have been replaced."""
    first: float
    """The innovation of the first of those."""
    outliers: int
    """That have been confirmed, until the caller takes the count."""
    _suspects: Floats
    _recent: float  # the largest of the last few innovations
    _quick: float  # means of the innovation's size
    _slow: float
    _peak: float  # of those that proved real
    _quantum: float  # the least change
    _rows: float

    def __init__(self) -> None:
        self.held = self.outliers = 0
        self._suspects, self._quantum = np.zeros(_WIDEST), inf
        self.first = self._recent = self._quick = self._slow = self._peak = self._rows = 0.0

    def screen(self, x: Doubles, t: Longs, row: int, at: int, stride: int) -> None:
        """Judge `x[at]`, the sample of `t[row]`. Earlier ones lie `stride` apart."""
        last = x[at - stride]
        a = _slope(x, t, row - 1, at - stride, stride)
        b = _slope(x, t, row - 2, at - 2 * stride, stride)
        c = _slope(x, t, row - 3, at - 3 * stride, stride)
        expected = last + max(min(a, b), min(max(a, b), c)) * (t[row] - t[row - 1])
        innovation = x[at] - expected if not isnan(a + b + c) else nan
        limit = max(_SURPRISING * max(self._quick, self._slow), 1.5 * self._peak, 4 * self._quantum)
        if self.held:
            if abs(innovation) < max(abs(self.first) / 3, min(limit, abs(self.first) / 2)):
                self._interpolate(x, t, row, at, stride)
            elif innovation / self.first < _GROWTH and self.held < _WIDEST:
                self._hold(x, at, expected)
            else:
                self._peak = self._peak if isnan(innovation) else min(abs(self.first), 4 * limit)
                self.restore(x, at - stride, stride)
        elif abs(innovation) > max(limit, _SUDDEN * self._recent) and self._rows >= _QUICK_ROWS:
            self.first = innovation
            self._hold(x, at, expected)
        elif abs(innovation) < inf:
            self._learn(abs(innovation), abs(x[at] - last))

    def _learn(self, size: float, change: float) -> None:
        self._rows, self._recent = self._rows + 1, max(size, _RECENT_DECAY * self._recent)
        self._quick += (size - self._quick) / min(self._rows, _QUICK_ROWS)
        self._slow += (size - self._slow) / min(self._rows, _SLOW_ROWS)
        self._peak = max(size, self._peak * (1 - 1 / _PEAK_ROWS))
        if 0 < change < self._quantum:
            self._quantum = change

    def _hold(self, x: Doubles, at: int, expected: float) -> None:
        doubles(self._suspects, _WIDEST)[self.held] = x[at]
        x[at], self.held = expected, self.held + 1

    def _interpolate(self, x: Doubles, t: Longs, row: int, at: int, stride: int) -> None:
        rows = self.held + 1
        slope = (x[at] - x[at - rows * stride]) / (t[row] - t[row - rows])
        for age in range(1, rows):
            x[at - age * stride] = x[at] - slope * (t[row] - t[row - age])
        self.held, self.outliers = 0, self.outliers + self.held

    def restore(self, x: Doubles, at: int, stride: int) -> None:
        """Put the suspects back, the latest of which belongs at `at`."""
        suspects = doubles(self._suspects, _WIDEST)
        for age in range(self.held):
            x[at - age * stride] = suspects[self.held - 1 - age]
        self.held = 0


def _slope(x: Doubles, t: Longs, row: int, at: int, stride: int) -> float:
    return (x[at] - x[at - stride]) / ((t[row] - t[row - 1]) or 1)
