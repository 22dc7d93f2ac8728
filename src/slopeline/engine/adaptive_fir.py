"""A causal FIR whose taps for each channel are swapped at scheduled rows, with a fade."""

from math import inf, nan
from typing import Protocol

import numpy as np

from slopeline import core
from slopeline.engine.history import History
from slopeline.engine.native import doubles, isnan, longs, new_frame, rows_of
from slopeline.engine.operation import Operation, piece_of, values_of
from slopeline.frame import SECOND, Floats, Frame, Ints, Stream
from slopeline.kernels import Kernel
from slopeline.kernels.period import steady_period

_FADE = 64  # rows over which a new kernel takes over
_NOISE_ROWS = 32  # over which the noise estimate is averaged
_SAME_STEP = 1.25  # the factor within which trusted timestamps keep their kernels
_BURST = SECOND // 4  # for which faster samples may be only a sender that catches up after a stall
_LEAD_IN = 33  # trusted timestamps that show the rate, before a kernel is designed for a loop
_MAX_TERMS = 1 << 21  # rows × channels × taps at once, which bounds the working memory
_BREAK = 8  # empty rows that stand for a gap of unknown length; no fit bridges so many


class RecentRows:
    """A long history on a clock that never jumps. Before the first row, all values are missing."""

    history: History
    run: int
    """The rows since the start, or since the last gap of unknown length."""
    _step: float
    _count: int  # of all rows so far
    _has_offset: bool
    _offset: int  # from the stream's clock to this one

    def __init__(self, channels: int, kept: int, step: float) -> None:
        t = np.rint(np.arange(-kept, 0) * step).astype(np.int64)
        self.history, self._step = History(t, np.full((kept, channels), nan)), step
        self.run = self._count = self._offset = 0
        self._has_offset = False

    def add(self, t: Ints, values: Floats) -> None:
        history, count = self.history, len(t)
        if not self._has_offset:
            self._offset = history.times(1).item() + round(self._step) - t.item(0)
            self._has_offset = True
        history.append(t, values)
        times = longs(history.t, history.end)
        for row in range(history.end - count, history.end):
            times[row] += self._offset
        self.run, self._count = self.run + count, self._count + count

    def interrupt(self, next_time: int, lost: int) -> None:
        """Leave a gap here, of `lost` rows if that is above 0."""
        if not self._has_offset:
            return
        last, offset = self.history.times(1).item(), self._offset
        span = next_time + offset - last
        is_known, self._offset = 0 < lost < span, 0
        rows, step = (lost, span / (lost + 1)) if is_known else (_BREAK, self._step)
        t = last + np.rint(np.arange(1, rows + 1) * step).astype(np.int64)
        self.add(t, np.full((rows, self.history.data.shape[1]), nan))
        self._offset, self._has_offset, self.run = offset, is_known, self.run if is_known else 0

    def remembered(self) -> tuple[Ints, Floats]:
        rows = min(self._count, self.history.kept)
        return self.history.times(rows), self.history.rows(rows)


class Taps:
    """A kernel for each channel, and how far each one's estimate may be from the fallback's."""

    weights: Floats
    """A row for each channel, padded to one length."""
    tables: Floats  # the same, as `core.weigh` takes them
    limits: Floats
    """A row of least maximum deviations, and a row of them for a noise estimate of 1."""
    length: int

    def __init__(self, weights: Floats, limits: Floats) -> None:
        self.weights, self.tables, self.limits = weights, weights[:, None], limits
        self.length = weights.shape[1]


class Schedule(Protocol):
    """Chooses the taps. They change only at the ends of slots, which have a set number of rows."""

    order: int
    slot: int
    recent: RecentRows
    fallback: Kernel

    def needs_steady_rate(self) -> bool: ...

    def start(self, names: tuple[str, ...], step: float, is_even: bool) -> Taps: ...

    def end_slot(self, slot: int, noise: Floats) -> Taps | None: ...


class AdaptiveFir(Operation):
    """Clamps each tuned estimate to a wideband fallback's, plus or minus a limit.

    So a move unlike any in the past is followed at once. The limit grows with the noise estimate,
    which is a running mean of the size of third differences.
    """

    _schedule: Schedule
    _order: int
    _max_missing: int  # or -1, for a tenth of a window
    _stream: Stream
    _output: Stream
    _is_running: bool
    _lead_in: list[Frame]
    _burst: int  # nanoseconds for which the samples have come too fast, or -1
    _channels: int
    _is_even: bool
    _step: float  # the sample period that the taps are for, in nanoseconds
    _per_second: float
    _slot: int
    _recent: RecentRows
    _fallback: Taps  # one row, for all channels
    _fallback_degree: int
    _taps: Taps
    _fading: Taps
    _faded_at: int  # the row from which those have no say
    _row: int  # the number of the next one
    _noise: Floats

    def __init__(self, schedule: Schedule, max_missing: int | None = None) -> None:
        self._schedule, self._order = schedule, schedule.order
        self._max_missing = -1 if max_missing is None else min(max_missing, 1 << 30)
        self._stream = self._output = Stream(())
        self._restart()

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.stream is not self._stream:
            self._adopt(frame.stream)
        if not self._is_running:
            return self._await_rate(frame)
        if self._burst < 0:
            return self._filter(frame)
        count, step = len(frame.t), round(frame.stream.step)
        rows = max((_BURST - self._burst) // step, 0)
        if count <= rows:
            self._burst += count * step
            return self._filter(frame)
        out = self._filter(piece_of(frame, 0, rows))
        self._restart()
        return out + self._await_rate(piece_of(frame, rows, count))

    def _adopt(self, stream: Stream) -> None:
        """Start afresh at another rate, or for other channels; but not for a burst."""
        old, self._stream, self._output = self._stream, stream, stream.floats
        same = stream.channels == old.channels and stream.uniform == old.uniform
        if (
            not same
            or (stream.uniform and stream.step != old.step)
            or (self._is_running and stream.step > self._step * _SAME_STEP)
        ):
            self._restart()
        elif self._is_running:
            self._burst = max(self._burst, 0) if stream.step < self._step / _SAME_STEP else -1

    def _restart(self) -> None:
        self._is_running, self._burst, self._lead_in = False, -1, []

    def _await_rate(self, frame: Frame) -> list[Frame]:
        """Give missing values until the rate is known. A single step is no measure for a loop."""
        stream, held = frame.stream, sum(map(len, self._lead_in))
        if stream.step and (stream.uniform or not self._schedule.needs_steady_rate()):
            self._start(stream, stream.step)
            return self._filter(frame)
        head, rest = frame[: _LEAD_IN - held], frame[_LEAD_IN - held :]
        if stream.step:
            self._lead_in.append(head)
        out = head if stream.step else frame
        empty = new_frame(out.t, out.values * nan, self._output, out.gap, out.lost)
        if not stream.step or held + len(head) < _LEAD_IN:
            return [empty]
        t = np.concatenate([each.t for each in self._lead_in])
        self._start(stream, steady_period(t))
        for each in self._lead_in:
            self._filter(each)
        return [empty, *self._filter(rest)]

    def _start(self, stream: Stream, step: float) -> None:
        schedule, self._channels, self._is_even = (
            self._schedule,
            len(stream.channels),
            stream.uniform,
        )
        self._step = step if stream.uniform else float(round(step))
        self._per_second = (SECOND / self._step) ** float(self._order)
        self._taps = self._fading = schedule.start(stream.channels, step, stream.uniform)
        self._slot, self._recent, kernel = schedule.slot, schedule.recent, schedule.fallback
        self._fallback = Taps(kernel.weights[None], np.zeros((2, 1)))
        self._fallback.weights, self._fallback.tables = kernel.weights, kernel.weights[None]
        self._fallback_degree, self._noise = kernel.degree or 0, np.zeros(self._channels)
        self._faded_at = self._row = 0
        self._is_running = True

    def _filter(self, frame: Frame) -> list[Frame]:
        start, count, out = 0, len(frame.t), []
        if count and frame.gap:
            lost = frame.lost if frame.lost <= self._most_missing(self._taps.length) else 0
            self._recent.interrupt(frame.t.item(0), lost)
        while start < count:
            terms = self._channels * (1 if self._is_even else self._taps.length)
            rows = min(count - start, self._slot - self._row % self._slot, _MAX_TERMS // terms + 1)
            piece = piece_of(frame, start, start + rows)
            self._recent.add(piece.t, values_of(piece))
            out.append(
                new_frame(piece.t, self._estimate(rows), self._output, piece.gap, piece.lost)
            )
            self._row, start = self._row + rows, start + rows
            if not self._row % self._slot:
                self._next_slot()
        return out

    def _next_slot(self) -> None:
        if (taps := self._schedule.end_slot(self._row // self._slot, self._noise)) is not None:
            self._taps, self._fading, self._faded_at = taps, self._taps, self._row + _FADE

    def _estimate(self, rows: int) -> Floats:
        """Return the estimates for the latest rows."""
        channels, history = self._channels, self._recent.history
        size, fading = rows * channels, min(self._faded_at - self._row, rows)
        wideband = self._sums(self._fallback, rows, self._fallback_degree)
        estimates = self._sums(self._taps, rows, self._order)
        earlier = self._sums(self._fading, rows, self._order) if fading > 0 else estimates
        fallback, out, old = (
            doubles(wideband, size),
            doubles(estimates, size),
            doubles(earlier, size),
        )
        limits = doubles(self._taps.limits, 2 * channels)
        old_limits = doubles(self._fading.limits, 2 * channels)
        x, t = doubles(history.data, history.end * channels), longs(history.t, history.end)
        noise, steps = doubles(self._noise, channels), self._fallback.length - 1
        for row in range(rows):
            newest = history.end - rows + row
            # A window that spans under half its time would have many times the noise.
            span = t[newest] - t[newest - steps]
            squeezed: bool = not self._is_even and span < steps * self._step / 2
            for c in range(channels):
                i, at = row * channels + c, newest * channels + c
                third = (x[at] - x[at - 3 * channels]) - 3 * (
                    x[at - channels] - x[at - 2 * channels]
                )
                if abs(third) < inf:
                    noise[c] += (abs(third) - noise[c]) / _NOISE_ROWS
                value = _clamp(out[i], fallback[i], max(limits[c], limits[channels + c] * noise[c]))
                if row < fading:
                    limit = max(old_limits[c], old_limits[channels + c] * noise[c])
                    share = (self._faded_at - self._row - 1 - row) / _FADE
                    change = (_clamp(old[i], fallback[i], limit) - value) * share
                    value += 0.0 if isnan(change) else change
                value = value * self._per_second if self._order else value + x[at]
                out[i] = nan if squeezed else value
        return estimates

    def _sums(self, taps: Taps, rows: int, exact_to: int) -> Floats:
        """Filter the latest rows, with taps that are made exact on their times."""
        length, history, tables = taps.length, self._recent.history, None
        t, window = history.times(rows + length - 1), history.rows(rows + length - 1)
        if not self._is_even:
            tables = core.refit(t, taps.weights, self._order, 0, exact_to, int(self._step), True)
        most, degree = self._most_missing(length), max(self._order + 1, 2)
        tables = taps.tables if tables is None else tables
        sums = core.weigh(tables, window, t, 0, most, exact_to, degree)
        if (early := length + rows - 1 - self._recent.run) > 0:
            rows_of(sums, 0, min(early, rows)).fill(nan)
        return sums

    def _most_missing(self, length: int) -> int:
        return length // 10 if self._max_missing < 0 else min(self._max_missing, length)


def _clamp(estimate: float, fallback: float, limit: float) -> float:
    """Keep an estimate within a limit of the fallback. If one is NaN, the other stands."""
    if isnan(estimate):
        return fallback
    if estimate > fallback + limit:
        return fallback + limit
    return fallback - limit if estimate < fallback - limit else estimate
