"""A causal Hampel filter for signals that move.

The plain filter compares a sample with the median of its window, which a moving signal leaves far
behind. Here the sample is compared with the median of several extrapolations, and only if it also
breaks the line through the last two samples. So smooth motion passes, however fast.
"""

from math import inf, nan

import numpy as np

from slopeline.engine.history import History
from slopeline.engine.native import (
    Doubles,
    Longs,
    doubles,
    holds_floats,
    isnan,
    longs,
    nearest,
    new_frame,
    rint,
)
from slopeline.engine.operation import Operation, values_of
from slopeline.engine.spacing import Spacing
from slopeline.errors import Report
from slopeline.frame import MISSING, Floats, Frame, Stream

_SIGMAS = 1.4826  # standard deviations of normal noise in its median absolute deviation
_COARSE = 0.03  # the step that a sensor of fractions is taken to have, until it has moved
_SHORTEST = 9  # three parabolas, so that two can outvote one


class _Samples:
    """One channel's latest samples as they came, spikes and all, each with its residual."""

    name: str
    column: int
    history: History
    quantum: float  # the smallest change that has lasted
    idle: float  # periods since the latest sample
    span: float  # periods between the two before

    def __init__(self, name: str, window: int) -> None:
        self.name, self.quantum = name, inf
        self.restart(window)

    def restart(self, window: int) -> None:
        self.history = History(np.arange(-window, 0, dtype=np.int64), np.full((window, 2), nan))
        self.idle, self.span = 0.0, 1.0


class Despike(Operation):
    """Replaces a spike by its estimate, or if it `blanks`, by a missing value.

    A sample's residual is its distance from the line through the two before it. Across a dropout
    of known length, it is judged by the samples before that, with more room.
    """

    _window: int
    _threshold: float
    _tolerance: float  # NaN if it is learned
    _blanks: bool
    _report: Report
    _stream: Stream
    _channels: int
    _spacing: Spacing
    _samples: list[_Samples]
    _scratch: Floats

    def __init__(
        self, window: int, threshold: float, tolerance: float | None, blanks: bool, report: Report
    ) -> None:
        self._window, self._threshold = max(window, _SHORTEST), threshold
        self._tolerance = nan if tolerance is None else tolerance
        self._blanks, self._report, self._samples = blanks, report, []
        self._spacing, self._scratch = Spacing(), np.zeros(self._window)

    def adopt(self, stream: Stream, columns: list[int]) -> None:
        """Clean these columns of another stream. Channels keep their state by name."""
        known, names = {each.name: each for each in self._samples}, stream.channels
        self._stream, self._channels = stream, len(names)
        self._samples = [known.get(names[c]) or _Samples(names[c], self._window) for c in columns]
        for samples, column in zip(self._samples, columns, strict=True):
            samples.column = column

    def feed(self, frame: Frame) -> list[Frame]:
        rows, channels, out, spikes, name = len(frame.t), self._channels, frame, 0, ""
        values, spans = values_of(frame), self._spacing.spans(frame)
        x, t = doubles(values, rows * channels), longs(frame.t, rows)
        samples: _Samples
        for row in range(rows):
            span = 1.0 if spans is None else doubles(spans, rows)[row]
            for samples in self._samples:
                if span == inf:
                    samples.restart(self._window)
                samples.idle += 1.0 if span == inf else span
                value = x[row * channels + samples.column]
                if isnan(value) or isnan(expected := self._take(samples, t[row], value)):
                    continue
                if not spikes:
                    out = new_frame(out.t, out.data.copy(), out.stream, out.gap, out.lost)
                self._put(out, row, samples.column, nan if self._blanks else expected)
                spikes, name = spikes + 1, name or samples.name
        if spikes:
            cure = "If it was real motion, raise `threshold`."
            self._report("spikes", f"replaced a spike in {name!r}. {cure}", spikes)
        return [out]

    def _take(self, samples: _Samples, time: int, value: float) -> float:
        """Take a sample. Returns where it should have been if it is a spike, and otherwise NaN."""
        row = samples.history.extend(1)
        t, x = longs(samples.history.t, row + 1), doubles(samples.history.data, 2 * row + 2)
        at, span = 2 * row, samples.idle
        ratio = (time - t[row - 1]) / ((t[row - 1] - t[row - 2]) or 1)
        residual = abs((value - x[at - 2]) - (x[at - 2] - x[at - 4]) * ratio)
        room = span * (span + samples.span) / 2  # by which a dropout lets a smooth signal stray
        t[row], x[at], x[at + 1] = time, value, residual / room
        samples.idle, samples.span = 0.0, span
        least = self._least_spike(samples, x, at) * (1 + span) / 2
        if residual > least and self._stands_out(x, at + 1):
            return self._replacement(x, t, row, least, room)
        return nan

    def _least_spike(self, samples: _Samples, x: Doubles, at: int) -> float:
        """Learn the sensor's step. A resting encoder has no spread, but its next is no spike."""
        if not isnan(self._tolerance):
            return self._tolerance
        a, b, c, d, e, f = x[at], x[at - 2], x[at - 4], x[at - 6], x[at - 8], x[at - 10]
        lasting = max(min(a, b, c) - max(d, e, f), min(d, e, f) - max(a, b, c))
        if 0 < lasting < samples.quantum and not isnan(f):
            samples.quantum = lasting
        quantum = samples.quantum
        if quantum == inf:
            quantum = 1.0 if a == rint(a) and b == rint(b) else _COARSE
        # The margin keeps rounding from tipping exactly `threshold` steps over the limit.
        return quantum * (self._threshold * 1.001)

    def _stands_out(self, x: Doubles, own: int) -> bool:
        """Tell whether a residual is beyond the threshold times the median of those before it."""
        factor = _SIGMAS * self._threshold
        smaller: int = 0
        for age in range(1, self._window - 1):
            smaller += x[own - 2 * age] * factor < x[own]
        return smaller > (self._window - 2) // 2

    def _replacement(self, x: Doubles, t: Longs, row: int, least: float, room: float) -> float:
        """Return where a suspect sample should have been, or NaN if it is no spike."""
        count, factor = self._window // 3, _SIGMAS * self._threshold
        work = doubles(self._scratch, self._window)
        for age in range(1, self._window - 1):
            work[age - 1] = x[2 * (row - age) + 1]
        least = max(least, _median(work, self._window - 2) * factor * room)
        for k in range(count):  # The parabolas share no point, so a spike bends only one.
            i, j, m = row - 1 - k, row - 1 - k - count, row - 1 - k - 2 * count
            a, b, c = float(t[row] - t[i]), float(t[row] - t[j]), float(t[row] - t[m])
            work[k] = nan
            if a < b < c:
                near, far = (x[2 * i] - x[2 * j]) / (b - a), (x[2 * j] - x[2 * m]) / (c - b)
                work[k] = x[2 * i] + a * (near + b * (near - far) / (c - a))
        expected = _median(work, count)
        for k in range(count):
            work[k] = abs(work[k] - expected)
        off = abs(x[2 * row] - expected)
        # A spike gets that far off at once. Motion that has just begun gets there by degrees.
        is_spike = off > _median(work, count) * factor and least < off < 2 * x[2 * row + 1] * room
        return expected if is_spike else nan

    def _put(self, frame: Frame, row: int, column: int, value: float) -> None:
        if holds_floats(frame.data):
            frame.data[row, column] = value
        else:
            count = rint(value / self._stream.scales.item(column))
            frame.data[row, column] = nearest(count) if abs(count) < 2.0**63 else MISSING


def _median(values: Doubles, count: int) -> float:
    """Sort in place, and return the upper middle. NaN counts as large, so a few do no harm."""
    for end in range(1, count):
        value, at = values[end], end
        while at and (value < values[at - 1] or isnan(values[at - 1])):
            values[at] = values[at - 1]
            at -= 1
        values[at] = value
    return values[count // 2]
