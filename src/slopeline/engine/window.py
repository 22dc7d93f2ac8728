"""A kernel sliding over one unbroken run of frames after another."""

from math import nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.core.twin import Target, Uneven
from slopeline.engine.history import History
from slopeline.engine.native import (
    NO_GAP,
    count_missing,
    doubles,
    holds_floats,
    isfinite,
    isnan,
    longs,
    new_frame,
    new_table,
    rows_of,
)
from slopeline.engine.operation import Operation, piece_of
from slopeline.errors import Report
from slopeline.frame import MISSING, SECOND, Floats, Frame, Gap, Ints, Stream, blank
from slopeline.kernels import SHORT, Kernel, ends, uneven
from slopeline.kernels.fixed_point import EXPECTED_BITS, FixedPoint, per_second, rescaled
from slopeline.kernels.options import Options

_MAX_TERMS = 1 << 21  # rows × channels × taps at once, which bounds the working memory
_NOT_YET = 1 << 62  # a row's number


class Window(Operation):
    """Keeps the last `kernel.length` samples, and gives one output row for each input row.

    An output row carries the time of the sample that it refers to, so it comes `kernel.lag` rows
    late, and `flush` gives the last ones. Counts are filtered in fixed point, and floats in
    float64. Floating-point sums are of differences from one sample, so an offset costs no digits.
    """

    # Settings
    kernel: Kernel
    _options: Options
    _report: Report
    _weights: Floats
    _length: int
    _lag: int
    _order: int
    _degree: int  # of the polynomials on which it is exact, or -1
    _max_missing: int
    _quiet_ends: bool
    _fit_ends: bool
    # Derived from the stream
    _stream: Stream
    _output: Stream
    _channels: int
    _step: int  # the sample period in nanoseconds, or 0 if samples are even by declaration
    _max_rows: int
    _fixed: FixedPoint | None
    _taps: Ints
    _shift: int
    _gain: float  # from a floating-point sum to the output
    _dc_gain: float  # in floating point
    _target: Target
    _uneven: Uneven | None  # for counts on trusted timestamps, if they need only the usual refit
    _notch: uneven.NotchRefit | None
    _is_plain: bool  # whether uneven times need only the usual refit
    # State
    _history: History
    _seen: int  # rows in this run
    _first_values: Ints  # for each channel, in which of them it first had a value
    _unstarted: int  # channels that have had none
    _has_dropouts: bool  # whether the history may have missing values that are to be bridged
    _overflows: int  # in the latest estimates
    _gap: Gap  # for the next output to carry

    def __init__(self, kernel: Kernel, options: Options, report: Report) -> None:
        self.kernel, self._options, self._report = kernel, options, report
        self._weights, self._length, self._lag = kernel.weights, kernel.length, kernel.lag
        self._order, self._degree = kernel.order, -1 if kernel.degree is None else kernel.degree
        self._max_missing = min(options.max_missing or 0, kernel.length)
        self._quiet_ends = options.quiet_ends or kernel.length > SHORT or bool(kernel.notch)
        fit = options.boundary == "fit" and kernel.degree is not None  # a band-pass has none
        self._fit_ends = fit and bool(kernel.lag or not self._quiet_ends)
        self._is_plain = options.irregular == "fit" and not (kernel.notch or kernel.low_pass)
        self._stream = self._output = Stream(())
        self._seen, self._gap = 0, NO_GAP

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.gap is not NO_GAP or frame.stream is not self._stream or not self._seen:
            return self._begin(frame)
        return self._advance(frame)

    def feed_floats(self, values: Floats, resolution: float) -> Floats | None:
        """Round, filter and scale more even samples in one pass. None: `feed` must take them."""
        if not self._seen or self._step or self._lag or self._fit_ends or self._max_missing:
            return None
        assert self._output.scale
        history, scale = self._history.rows(self._length), self._output.scale[0]
        return core.fir_floats(self._taps, self._shift, history, values, resolution, scale)

    def flush(self) -> list[Frame]:
        kept, self._seen, lag = min(self._seen, self._length), 0, self._lag
        pending = kept if self._fit_ends and lag and kept < self._length else min(kept, lag)
        if self.kernel.rate and lag and 0 < kept < self._length:
            self._report(
                "short_runs",
                f"a run of {kept:,} samples has no estimates, as a notch or a band-pass needs its "
                f"whole window of {self._length:,}. Record for longer, or use a shorter kernel.",
            )
        if not pending:
            return []
        if not self._fit_ends:
            return [self._frame(self._history.times(pending), blank(pending, self._output))]
        return [self._fit(kept, kept - pending, kept)]

    def _begin(self, frame: Frame) -> list[Frame]:
        """Take a frame that starts a run, or that changes what the counts mean."""
        old, new, length = self._stream, frame.stream, self._length
        out = []
        if frame.gap is not NO_GAP or _window_kind(old) != _window_kind(new):
            gap = frame.gap or (Gap.LOSS if self._seen else NO_GAP)
            out = self.flush()
            self._gap = gap
        if new != old:
            self._adopt(new)
        self._stream = new
        if self._seen:
            rows = rescaled(self._history.rows(length), old, new)
            self._history = History(self._history.times(length), rows)
        else:
            t = frame.t[0] - np.arange(length, 0, -1, dtype=np.int64) * round(new.step)
            self._history = History(t, blank(length, new))
            self._first_values = np.full(self._channels, _NOT_YET)
            self._has_dropouts = self._max_missing > 0
            self._unstarted = self._channels if self._has_dropouts else 0
        return out + self._advance(frame)

    def _adopt(self, stream: Stream) -> None:
        kernel, self._stream, self._channels = self.kernel, stream, len(stream.channels)
        self._step = 0 if stream.uniform else max(int(stream.step), 1)
        self._max_rows = max(_MAX_TERMS // (self._length * self._channels), 1)
        step, second = self._units()
        self._notch = uneven.NotchRefit(kernel, step, second) if kernel.notch else None
        sign = -1 if kernel.lead and not uneven.is_at_rate(kernel, step, second) else 1
        lead, self._uneven = kernel.lead * second, None
        self._target = Target(self._order, self._degree, self._lag, sign * self._step, lead)
        if stream.scale is None:
            self._fixed, self._output = None, stream
            self._gain = float(per_second(kernel, stream))
            self._dc_gain = float(kernel.moment(0)) * self._gain
        else:
            self._use(FixedPoint(kernel, stream, self._fit_ends or not stream.uniform))

    def _use(self, fixed: FixedPoint) -> None:
        self._fixed, self._output = fixed, fixed.output
        self._taps, self._shift, self._gain = fixed.taps, fixed.shift, fixed.gain
        if self._step and self._is_plain and self._degree >= 0 and self._length > 1:
            weights, target = self._weights, self._target
            self._uneven = Uneven(fixed.taps, fixed.shift, fixed.total, weights, target, fixed.gain)

    def _units(self) -> tuple[float, float]:
        """Return a period and a second in the unit of a window's times: rows, if those are even."""
        second = SECOND * self._options.pace
        return (
            (self._stream.step or 1.0, second) if self._step else (1.0, second / self._stream.step)
        )

    def _advance(self, frame: Frame) -> list[Frame]:
        if self._fit_ends and self._seen < self._length:
            return self._start(frame)
        return self._slide(frame)

    def _slide(self, frame: Frame) -> list[Frame]:
        count, history, out = len(frame.t), self._history, None
        if count <= self._max_rows:
            history.append(frame.t, frame.data)
            if (out := self._estimate(frame.data, count)) is None:
                history.end -= count
        if out is None:
            # Widening at the very row that needs it keeps the output the same for any chunking.
            if count > 1:
                first = self._slide(piece_of(frame, 0, count // 2))
                return first + self._slide(piece_of(frame, count // 2, count))
            self._widen()
            return self._slide(frame)
        self._seen += count
        if not self._lag:
            return [self._frame(frame.t, out)]
        given = min(self._seen - self._lag, count)  # the others refer to times before the run
        if given <= 0:
            return []
        t = rows_of(history.times(self._lag + given), 0, given)
        return [self._frame(t, rows_of(out, count - given, count))]

    def _estimate(self, data: NDArray[Any], count: int) -> NDArray[Any] | None:
        """Filter the history's latest rows, which are `data`. None: the shift must widen first."""
        if self._unstarted:
            self._note_first_values(data, count)
        if self._has_dropouts and self._seen + count < self._length:  # no window is full yet
            return blank(count, self._output)
        dropouts: bool = self._has_dropouts or (self._max_missing > 0 and count_missing(data) > 0)
        history, reach, self._overflows = self._history, self._length - 1 + count, 0
        if self._fixed is None:
            out: Any = self._weigh(history.rows(reach), count, dropouts)
        elif self._uneven is not None:
            out = new_table(count, self._channels, False)
            self._overflows = core.fir_uneven(
                self._uneven, history.t, history.data, history.end, out
            )
        elif (out := core.fir(self._taps, self._shift, rows := history.rows(reach))) is None:
            return None
        elif self._step and (weights := self._refitted(history.times(reach))) is not None:
            self._correct(out, rows, weights)
        if dropouts and self._fixed is not None and count_missing(out):
            self._fill_in(out, history.rows(reach), count)
        if self._overflows and not self._accepts_overflows():
            return None
        self._has_dropouts = dropouts and count_missing(self._history.rows(self._length)) > 0
        return out  # type: ignore[no-any-return]

    def _note_first_values(self, data: NDArray[Any], count: int) -> None:
        first = longs(self._first_values, self._channels)
        for channel in range(self._channels):
            for row in range(count if first[channel] == _NOT_YET else 0):
                if not _is_missing(data, row * self._channels + channel):
                    first[channel] = self._seen + row
                    self._unstarted -= 1
                    break

    def _correct(self, out: Ints, rows: Ints, weights: Floats) -> None:
        """Add to the exact sums what each window's own `weights` change. Those are used up."""
        if len(out) > 1:
            weights -= self._weights
        else:  # for which NumPy would take longer than all the rest
            own, usual = doubles(weights, self._length), doubles(self._weights, self._length)
            for k in range(self._length):
                own[k] -= usual[k]
        self._overflows = core.add_sums(out, core.weigh(weights, rows), self._gain)

    def _refitted(self, t: Ints) -> Floats | None:
        """Return the weights for each window of these times, unless all are the kernel's own."""
        if self._is_plain:
            return core.refit(t, self._weights, self._target)
        if self._notch is None:
            refit = uneven.band_pass if self._options.irregular == "fit" else uneven.pairs
            return refit(self.kernel, t, self._step)
        times, length, even = longs(t, len(t)), self._length, 0
        even_windows = []
        for row in range(1, len(t) if self._notch.is_at_rate else 0):
            even = even + 1 if times[row] - times[row - 1] == self._step else 0
            if even >= length - 1:
                even_windows.append(row - length + 1)
        if len(even_windows) > len(t) - length:
            return None
        usual = self._notch.arguments
        weights: Floats = core.notch(t, *usual) if usual else self._notch.weights(t)
        if even_windows:
            weights[even_windows] = self._weights
        return weights

    def _fill_in(self, out: Ints, rows: Ints, count: int) -> None:
        """Put a bridged estimate in the place of each exact sum that is missing."""
        size, before = count * self._channels, self._overflows
        estimates = self._weigh(rows, count, True)
        exact, bridged = longs(out, size), longs(estimates, size)
        for i in range(size):
            if exact[i] == MISSING:
                exact[i] = bridged[i]
        self._overflows = max(self._overflows, before)

    def _weigh(self, rows: NDArray[Any], count: int, dropouts: bool) -> NDArray[Any]:
        """Filter each window of `rows` with floating-point weights, and bridge any `dropouts`."""
        length, lag = self._length, self._lag
        counted = dropouts and not self._step
        t = np.arange(len(rows), dtype=np.int64) if counted else self._history.times(len(rows))
        if not self._step or (weights := self._refitted(t)) is None:
            weights = self._weights[None]
        exact_to = self._order if self._degree < 0 else self._degree
        degree = max(exact_to, self._order + 1, 2)  # of the curve that a dropout is filled from
        most = self._max_missing if dropouts else 0
        # Such a curve would leave a hole in a notch's tone.
        sums = core.weigh(weights, rows, t, lag, 0 if self._notch else most, exact_to, degree)
        if most and self._notch:
            self._notch.bridge(sums, rows, t, most)
        if most and not self._fit_ends:
            self._blank_warm_up(sums, count)
        return self._from_sums(rows_of(rows, length - 1 - lag, length - 1 - lag + count), sums)

    def _blank_warm_up(self, sums: Floats, count: int) -> None:
        """Blank the windows that begin before their channel's first value."""
        out, first = (
            doubles(sums, count * self._channels),
            longs(self._first_values, self._channels),
        )
        for channel in range(self._channels):
            for row in range(min(first[channel] - (self._seen - self._length + 1), count)):
                out[row * self._channels + channel] = nan

    def _from_sums(self, base: NDArray[Any], sums: Floats) -> NDArray[Any]:
        """Turn weighted differences from the rows `base` into the output. Sets `_overflows`."""
        if self._fixed is not None:
            if (counts := core.fir(self._fixed.total, self._shift, base)) is None:
                self._overflows = len(sums)
                return blank(len(sums), self._output)
            self._overflows = core.add_sums(counts, sums, self._gain)
            return counts
        size = len(sums) * self._channels
        level, out = doubles(base, size), doubles(sums, size)
        for i in range(size):
            value = level[i] * self._dc_gain + out[i] * self._gain
            out[i] = value if isfinite(value) else nan
        return sums

    def _start(self, frame: Frame) -> list[Frame]:
        """Fit the rows before the first full window, and slide from there."""
        count, length, out = len(frame.t), self._length, []
        filling = min(length - 1 - self._seen, count)
        for row in range(filling):
            self._history.append(frame.t[row : row + 1], frame.data[row : row + 1])
            self._seen += 1
            if not self._lag:  # a causal row is fitted to the samples so far
                out.append(self._fit(self._seen, self._seen - 1, self._seen))
        if filling == count:
            return out
        if 0 < self._lag < length - 1:
            self._history.append(frame.t[filling : filling + 1], frame.data[filling : filling + 1])
            out.append(self._fit(length, 0, length - 1 - self._lag))
            self._history.end -= 1
        return out + self._slide(piece_of(frame, filling, count))

    def _fit(self, count: int, start: int, stop: int) -> Frame:
        """Estimate some of the latest `count` rows, from a polynomial through them all."""
        kernel, t, rows = self.kernel, self._history.times(count), self._history.rows(count)
        times, wanted = t[start:stop].copy(), range(start, stop)
        too_few = self._length - 1 if kernel.notch else self._length // 2 * self._quiet_ends
        if count <= max(self._degree, too_few, 0):
            return self._frame(times, blank(len(times), self._output))
        ticks, (step, second) = t if self._step else np.arange(count), self._units()
        lead = kernel.lead * second / step
        if self._quiet_ends or self._max_missing:
            steps, notches = (ticks - ticks[0]) / step, np.array(kernel.notch) * (step / second)
            most = self._max_missing
            base, sums = ends.by_polynomial(kernel, steps, rows, wanted, most, notches, lead)
        else:
            steps = (ticks[::-1] - ticks[wanted, None]) / step - lead
            base, sums = ends.by_weights(kernel, steps, rows)
        self._overflows = 0
        out = self._from_sums(base.repeat(len(sums), axis=0), np.ascontiguousarray(sums))
        if self._overflows and not self._accepts_overflows():
            self._widen()
            return self._fit(count, start, stop)
        return self._frame(times, out)

    def _accepts_overflows(self) -> bool:
        """Report the overflows, unless a wider shift can avoid them."""
        assert self._fixed
        if self._fixed.can_widen:
            return False
        self._report(
            "out_of_range",
            "an estimate is too large for fixed point, and is missing. If stamps nearly coincide, "
            "set the source's `rate`; otherwise set `arithmetic: float`.",
            self._overflows,
        )
        return True

    def _widen(self) -> None:
        assert self._fixed
        self._fixed.widen()
        self._use(self._fixed)
        if not self._fixed.can_widen and self._stream.bits <= EXPECTED_BITS:
            self._report(
                "full_scale",
                "a value came near the limit of 64-bit counts, so from here on the output is "
                "rounded about as coarsely as the input. To avoid that, set `arithmetic: float`.",
            )

    def _frame(self, t: Ints, data: NDArray[Any]) -> Frame:
        gap, self._gap = self._gap, NO_GAP
        return new_frame(t, data, self._output, gap)


def _is_missing(data: NDArray[Any], index: int) -> bool:
    if holds_floats(data):
        return isnan(doubles(data, index + 1)[index])
    return longs(data, index + 1)[index] == MISSING


def _window_kind(stream: Stream) -> tuple[tuple[str, ...], bool, bool]:
    """Return what must stay the same for a window to go on."""
    return stream.channels, stream.uniform, stream.scale is None
