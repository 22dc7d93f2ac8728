"""A queue of timed samples that are reached by their number, with no allocation for each."""

import numpy as np

from slopeline.engine.native import longs
from slopeline.frame import Floats, Ints


class SampleRing:
    """Holds the samples from number `first` up to `end`. It doubles its size when it is full."""

    values: Floats
    size: int
    """Of `values`, in numbers."""
    first: int
    end: int
    _times: Ints
    _width: int
    _mask: int

    def __init__(self, width: int) -> None:
        self._width, self.first, self.end = width, 0, 0
        self._allocate(256)

    def _allocate(self, rows: int) -> None:
        self._times, self.values = np.zeros(rows, np.int64), np.zeros((rows, self._width))
        self._mask, self.size = rows - 1, rows * self._width

    def add(self, time: int) -> int:
        """Append a sample, and return where in `values` its numbers must be written."""
        if self.end - self.first > self._mask:
            times, values = self.between(self.first, self.end)
            self._allocate(2 * (self._mask + 1))
            rows = np.arange(self.first, self.end) & self._mask
            self._times[rows], self.values[rows] = times, values
        longs(self._times, self._mask + 1)[self.end & self._mask] = time
        self.end += 1
        return self.place(self.end - 1)

    def place(self, number: int) -> int:
        """Return where in `values` a sample's numbers start."""
        return (number & self._mask) * self._width

    def time(self, number: int) -> int:
        return longs(self._times, self._mask + 1)[number & self._mask]

    def forget(self, before: int, kept: int) -> None:
        """Drop the samples that are older than a time, but none from the number `kept` on."""
        while self.first < kept and self.time(self.first) < before:
            self.first += 1

    def between(self, first: int, end: int) -> tuple[Ints, Floats]:
        """Return copies of some samples' times and values."""
        rows = np.arange(first, end) & self._mask
        return self._times[rows], self.values[rows]
