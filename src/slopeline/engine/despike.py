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
from slopeline.errors import Report
from slopeline.frame import MISSING, Floats, Frame, Stream, by_name

_SIGMAS = 1.4826  # standard deviations of normal noise in its median absolute deviation
_SHORTEST = 9  # three parabolas, so that two can outvote one


class Despike(Operation):
    """Replaces a spike by its estimate, or if it `blanks`, by a missing value.

    A sample's residual is its distance from the line through the two before it.
    """

    _window: int
    _threshold: float
    _tolerance: float  # NaN if it is learned
    _blanks: bool
    _report: Report
    _stream: Stream
    _columns: list[int]
    _channels: int
    _is_started: bool
    _values: History  # as they came, spikes and all
    _residuals: History
    _quanta: Floats  # each channel's smallest change that has lasted
    _scratch: Floats

    def __init__(
        self, window: int, threshold: float, tolerance: float | None, blanks: bool, report: Report
    ) -> None:
        self._window, self._threshold = max(window, _SHORTEST), threshold
        self._tolerance = nan if tolerance is None else tolerance
        self._blanks, self._report, self._stream, self._is_started = (
            blanks,
            report,
            Stream(()),
            False,
        )
        self._quanta, self._scratch = np.zeros(0), np.zeros(self._window)

    def adopt(self, stream: Stream, columns: list[int]) -> None:
        """Clean these columns of another stream. Channels keep their state by name."""
        old, new, window = self._stream.channels, stream.channels, self._window
        self._stream, self._columns, self._channels = stream, columns, len(new)
        self._quanta = by_name(self._quanta, old, new, inf)
        if self._is_started:
            t = self._values.times(window)
            self._values = History(t, by_name(self._values.rows(window), old, new, nan))
            self._residuals = History(t, by_name(self._residuals.rows(window), old, new, nan))

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.gap or not self._is_started:
            self._restart(frame.t.item(0))
        rows, channels, out, spikes, first_column = len(frame.t), self._channels, frame, 0, 0
        self._values.append(frame.t, values_of(frame))
        end = self._values.end
        shift = self._residuals.extend(rows) - (
            end - rows
        )  # from one history's rows to the other's
        x, t = doubles(self._values.data, end * channels), longs(self._values.t, end)
        residuals = doubles(self._residuals.data, (end + shift) * channels)
        quanta = doubles(self._quanta, channels)
        for row in range(end - rows, end):
            ratio = (t[row] - t[row - 1]) / ((t[row - 1] - t[row - 2]) or 1)
            column: int
            for column in self._columns:
                at, own = row * channels + column, (row + shift) * channels + column
                change = x[at - channels] - x[at - 2 * channels]
                residual = residuals[own] = abs((x[at] - x[at - channels]) - change * ratio)
                least = self._least_spike(x, at, quanta, column)
                if not (residual > least and self._stands_out(residuals, own)):
                    continue
                expected = self._replacement(x, t, row, column, residuals, own, least)
                if not isnan(expected):
                    if not spikes:
                        out = new_frame(out.t, out.data.copy(), out.stream, out.gap, out.lost)
                        first_column = column
                    self._put(out, row - (end - rows), column, nan if self._blanks else expected)
                    spikes += 1
        if spikes:
            name, cure = self._stream.channels[first_column], "If it was real motion, raise"
            self._report("spikes", f"replaced a spike in {name!r}. {cure} `threshold`.", spikes)
        return [out]

    def _restart(self, time: int) -> None:
        t, shape = time - np.arange(self._window, 0, -1), (self._window, self._channels)
        self._values, self._residuals = (
            History(t, np.full(shape, nan)),
            History(t, np.full(shape, nan)),
        )
        self._is_started = True

    def _least_spike(self, x: Doubles, at: int, quanta: Doubles, column: int) -> float:
        """Learn the sensor's step. A resting encoder has no spread, but its next is no spike."""
        if not isnan(self._tolerance):
            return self._tolerance
        n = self._channels
        a, b, c = x[at], x[at - n], x[at - 2 * n]
        d, e, f = x[at - 3 * n], x[at - 4 * n], x[at - 5 * n]
        lasting = max(min(a, b, c) - max(d, e, f), min(d, e, f) - max(a, b, c))
        if 0 < lasting < quanta[column] and not isnan(b + c + e + f):
            quanta[column] = lasting
        # The margin keeps rounding from tipping exactly `threshold` steps over the limit.
        return (1.0 if quanta[column] == inf else quanta[column]) * (self._threshold * 1.001)

    def _stands_out(self, residuals: Doubles, own: int) -> bool:
        """Tell whether a residual is beyond the threshold times the median of those before it."""
        factor = _SIGMAS * self._threshold
        smaller: int = 0
        for age in range(1, self._window - 1):
            smaller += residuals[own - age * self._channels] * factor < residuals[own]
        return smaller > (self._window - 2) // 2

    def _replacement(
        self,
        x: Doubles,
        t: Longs,
        row: int,
        column: int,
        residuals: Doubles,
        own: int,
        least: float,
    ) -> float:
        """Return where a suspect sample should have been, or NaN if it is no spike."""
        n, count, factor = self._channels, self._window // 3, _SIGMAS * self._threshold
        work = doubles(self._scratch, self._window)
        for age in range(1, self._window - 1):
            work[age - 1] = residuals[own - age * n]
        least = max(least, _median(work, self._window - 2) * factor)
        for k in range(count):  # The parabolas share no point, so a spike bends only one.
            i, j, m = row - 1 - k, row - 1 - k - count, row - 1 - k - 2 * count
            a, b, c = float(t[row] - t[i]), float(t[row] - t[j]), float(t[row] - t[m])
            if not a < b < c:
                return nan
            near = (x[i * n + column] - x[j * n + column]) / (b - a)
            far = (x[j * n + column] - x[m * n + column]) / (c - b)
            work[k] = x[i * n + column] + a * (near + b * (near - far) / (c - a))
        expected = _median(work, count)
        for k in range(count):
            work[k] = abs(work[k] - expected)
        off = abs(x[row * n + column] - expected)
        # A spike gets that far off at once. Motion that has just begun gets there by degrees.
        is_spike = off > _median(work, count) * factor and least < off < 2 * residuals[own]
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
