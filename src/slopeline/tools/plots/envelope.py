"""Decimates a signal of any length to a min/max envelope for drawing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slopeline.frame import SECOND, STD, Floats, Ints

BAND = 2  # times the expected RMS error, on each side of a value

_LARGEST = 1e300  # beyond this, an axis overflows
_TIME_OFFSET = 1 << 62  # makes every time positive, so that the widest bin holds them all


class _Bins(NamedTuple):
    first: Ints
    last: Ints
    low: Floats
    high: Floats
    broken: NDArray[np.bool_]  # the line must not be drawn from the bin before


class Envelope:
    """Keeps every sample up to `limit`, and beyond that the least and greatest of each time bin.

    So no spike is ever thinned away, and no line is drawn across a gap or a missing value.
    """

    def __init__(self, channels: tuple[str, ...], limit: int) -> None:
        self.channels = channels
        self._limit = limit
        self._shift = 0  # a bin is 2**shift nanoseconds wide
        times, rows = np.empty(0, np.int64), np.empty((0, len(channels)))
        self._parts = [_Bins(times, times, rows, rows, rows.astype(bool))]
        self._unmerged = 0
        self._was_missing = np.ones(len(channels), bool)

    def __len__(self) -> int:
        return len(self._bins().first)

    @property
    def start(self) -> int:
        return int(self._bins().first.min())

    def add(self, t: Ints, values: Floats, gaps: NDArray[np.bool_]) -> None:
        """Take rows. `gaps` is true for each that does not follow on from the one before."""
        missing = ~(np.abs(values) < _LARGEST)
        broken = np.vstack([self._was_missing, missing[:-1]]) | gaps[:, None]
        self._was_missing = missing[-1]
        values = np.where(missing, np.nan, values)
        self._parts.append(_Bins(t, t, values, values, broken))
        self._unmerged += len(t)
        if self._unmerged > self._limit:
            self._bins()

    def forget_before(self, t: int) -> None:
        bins = self._bins()
        kept = bins.last >= t
        self._parts = [_Bins._make(part[kept] for part in bins)]

    def line(self, column: int, origin: int) -> tuple[Floats, Floats]:
        """Return seconds since `origin` (ns) and values, with NaN wherever the line breaks."""
        bins = self._bins()
        low, high = bins.low[:, column], bins.high[:, column]
        falling = np.diff(low, append=low[-1:]) < 0
        x = (np.column_stack([bins.first, bins.first, bins.last]) - origin) / SECOND
        lift = np.full(len(low), np.nan)
        y = np.column_stack([lift, np.where(falling, high, low), np.where(falling, low, high)])
        needed = np.column_stack([bins.broken[:, column], high > low, np.ones(len(low), bool)])
        return x[needed], y[needed]

    def band(self, column: int, origin: int) -> tuple[Floats, Floats, Floats] | None:
        """Return seconds, and the band's lower and upper edge, if the channel has a `.std`."""
        if (name := self.channels[column] + STD) not in self.channels:
            return None
        bins, errors = self._bins(), self.channels.index(name)
        x, half = (bins.first - origin) / SECOND, BAND * bins.high[:, errors]
        edges = bins.low[:, column] - half, bins.high[:, column] + half
        breaks = np.flatnonzero(bins.broken[:, errors])
        low, high = (np.insert(edge, breaks, np.nan) for edge in edges)
        return np.insert(x, breaks, x[breaks]), low, high

    def _bins(self) -> _Bins:
        if self._unmerged:
            bins = _Bins._make(map(np.concatenate, zip(*self._parts, strict=True)))
            while len(starts := self._starts(bins.first)) > self._limit:
                self._shift += 1
            merges = np.minimum, np.maximum, np.fmin, np.fmax, np.logical_or
            merged = (how.reduceat(part, starts) for how, part in zip(merges, bins, strict=True))
            self._parts, self._unmerged = [_Bins._make(merged)], 0
        return self._parts[0]

    def _starts(self, t: Ints) -> NDArray[np.intp]:
        return np.flatnonzero(np.diff((t + _TIME_OFFSET) >> self._shift, prepend=-1))


def without_errors(channels: Sequence[str]) -> list[str]:
    """Leave out each channel that is the `.std` of another, and so is drawn as its band."""
    errors = {name + STD for name in channels}
    return [name for name in channels if name not in errors]


def lone_points(y: Floats) -> NDArray[np.bool_]:
    """Mark the points that have no neighbour to join, and so need a marker."""
    drawn: NDArray[np.bool_] = np.pad(np.isfinite(y), 1)
    return drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
