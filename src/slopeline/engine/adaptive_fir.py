"""A causal FIR whose taps for each channel are swapped at scheduled rows, with a fade."""

from collections.abc import Callable
from math import inf, nan
from typing import Protocol

import numpy as np

from slopeline import core
from slopeline.core.twin import Target
from slopeline.engine.native import doubles, isnan, longs, new_frame, rows_of
from slopeline.engine.noise_gate import NoiseGate
from slopeline.engine.operation import Operation, piece_of, values_of
from slopeline.engine.outlier_gate import OutlierGate
from slopeline.engine.recent_rows import RecentRows
from slopeline.engine.tachometer import EdgeTimer
from slopeline.frame import SECOND, Floats, Frame, Stream
from slopeline.kernels import Kernel
from slopeline.kernels.period import steady_period

_FADE = 64  # rows over which a new kernel takes over
_NOISE_ROWS, _CALM_ROWS = 32, 256  # over which third differences are averaged
_ROUGH, _ROUGH_DECAY = 3.0, 0.8  # times their usual size; and how a larger one fades, a row
_SAME_STEP = 1.25  # the factor within which trusted timestamps keep their kernels
_BURST = SECOND // 4  # for which faster samples may be only a sender that catches up after a stall
_LEAD_IN = 33  # trusted timestamps that show the rate, before a kernel is designed for a loop
_MAX_TERMS = 1 << 21  # rows × channels × taps at once, which bounds the working memory


class Taps:
    """Kernels of one length: a row of `weights` for each channel, or one kernel for all."""

    weights: Floats
    tables: Floats  # the same, as `core.weigh` takes them
    length: int
    degree: int  # up to which they are exact
    target: Target | None  # of their refits

    def __init__(self, weights: Floats, degree: int) -> None:
        self.weights, self.tables = weights, weights[..., None, :]
        self.length, self.degree, self.target = weights.shape[-1], degree, None


class Limits:
    """What a fit has found for one channel, per sample period."""

    deviation: float
    """How far its estimate may always be from the fallback's."""
    deviation_gain: float
    """The same, for a mean third difference of 1."""
    noise: float
    """The RMS noise of its estimate."""
    noise_gain: float
    """The same for white noise, for a mean third difference of 1."""
    gate_time: float
    """The noise gate's time constant in rows, or 0 for no gate."""
    times_edges: bool
    """Whether the times of a coarse counter's edges stand in for its taps."""

    def __init__(self) -> None:
        self.deviation = self.deviation_gain = self.noise = self.noise_gain = self.gate_time = 0.0
        self.times_edges = False


class _Lane:
    """The state of one channel."""

    limits: Limits
    old_limits: Limits
    outliers: OutlierGate
    gate: NoiseGate
    edges: EdgeTimer
    noise: float  # the mean size of third differences,
    calm: float  # the same over a longer time,
    peak: float  # and by how much a recent one has stood out
    rows: float

    def __init__(self, limits: Limits) -> None:
        self.limits = self.old_limits = limits
        self.outliers, self.gate, self.edges = OutlierGate(), NoiseGate(), EdgeTimer(nan)
        self.noise = self.calm = self.peak = self.rows = 0.0

    def note(self, third: float) -> None:
        """Take the size of a third difference."""
        self.peak *= _ROUGH_DECAY
        if third < inf:
            self.rows += 1
            self.peak = max(self.peak, _ROUGH * (third - _ROUGH * self.calm))
            self.noise += (third - self.noise) / min(self.rows, _NOISE_ROWS)
            self.calm += (third - self.calm) / min(self.rows, _CALM_ROWS)

    def noise_of(self, limits: Limits) -> float:
        return max(limits.noise, limits.noise_gain * self.noise)

    def clamp(self, estimate: float, fallback: float, limits: Limits) -> float:
        """Keep an estimate within a limit of the fallback. If one is NaN, the other stands."""
        limit = max(limits.deviation, limits.deviation_gain * max(self.noise, self.peak))
        if isnan(estimate):
            return fallback
        if estimate > fallback + limit:
            return fallback + limit
        return fallback - limit if estimate < fallback - limit else estimate


class Schedule(Protocol):
    """Chooses the taps. They change only at the ends of slots, which have a set number of rows."""

    order: int
    lead: float
    """How far the taps predict, in nanoseconds of the stream's clock."""
    slot: int
    recent: RecentRows
    fallback: Kernel
    at_rest: Kernel | None
    """What runs while a gate is closed. With None, as in no loop, that is the gate's mean."""
    limits: list[Limits]

    def needs_steady_rate(self) -> bool: ...

    def start(self, names: tuple[str, ...], step: float, is_even: bool) -> Taps: ...

    def end_slot(self, slot: int, noise: list[float]) -> Taps | None: ...

    def count_outliers(self, column: int, count: int) -> None: ...


class AdaptiveFir(Operation):
    """Runs the tuned taps between an `OutlierGate` and a `NoiseGate`.

    Each estimate is clamped to a wideband fallback's, plus or minus a limit, so that a move unlike
    any in the past is followed at once. A move is smooth, and a bump is not: so the limit grows
    with the size of the latest third differences.

    `defer` is offered the work at the end of a slot, and returns True if it will call that once the
    rows have gone on. If more come first, it is done then, so the results are the same.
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
    _fallback: Taps
    _at_rest: Taps | None
    _taps: Taps
    _fading: Taps
    _faded_at: int  # the row from which those have no say
    _row: int  # the number of the next one
    _lanes: list[_Lane]
    _defer: Callable[[Callable[[], None]], bool] | None
    _is_slot_over: bool  # and the schedule has yet to be told
    _failure: Exception | None  # of that work while it was deferred

    def __init__(
        self,
        schedule: Schedule,
        max_missing: int | None = None,
        defer: Callable[[Callable[[], None]], bool] | None = None,
    ) -> None:
        self._schedule, self._order = schedule, schedule.order
        self._defer, self._is_slot_over, self._failure = defer, False, None
        self._max_missing = -1 if max_missing is None else min(max_missing, 1 << 30)
        self._stream = self._output = Stream(())
        self._restart()

    def feed(self, frame: Frame) -> list[Frame]:
        if self._is_slot_over:
            self._end_slot()
        if frame.stream is not self._stream:
            self._adopt(frame.stream)
        if not self._is_running:
            return self._await_rate(frame)
        if self._burst < 0:
            return self._filter(frame, True)
        count, step = len(frame.t), round(frame.stream.step)
        rows = max((_BURST - self._burst) // step, 0)
        if count <= rows:
            self._burst += count * step
            return self._filter(frame)
        out = self._filter(piece_of(frame, 0, rows))
        self._restart()
        return out + self._await_rate(piece_of(frame, rows, count))

    def flush(self) -> list[Frame]:
        self._end_slot()
        return []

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
        self._fallback, rest = Taps(kernel.weights, kernel.degree or 0), schedule.at_rest
        self._at_rest = Taps(rest.weights, self._order) if rest else None
        self._lanes = [_Lane(limits) for limits in schedule.limits]
        self._faded_at = self._row = 0
        self._is_running = True

    def _filter(self, frame: Frame, may_defer: bool = False) -> list[Frame]:
        start, count, out = 0, len(frame.t), []
        if count and frame.gap:
            lost = frame.lost if frame.lost <= self._most_missing(self._taps.length) else 0
            self._interrupt(frame.t.item(0), lost)
        while start < count:
            terms = self._channels * (1 if self._is_even else self._taps.length)
            rows = min(count - start, self._slot - self._row % self._slot, _MAX_TERMS // terms + 1)
            piece = piece_of(frame, start, start + rows)
            self._recent.add(piece.t, values_of(piece))
            if (screened := self._screen(rows)) < rows:
                self._recent.retract(rows - screened)
                piece, rows = piece_of(piece, 0, screened), screened
            out.append(
                new_frame(piece.t, self._estimate(rows), self._output, piece.gap, piece.lost)
            )
            self._row, start = self._row + rows, start + rows
            if not self._row % self._slot:
                self._is_slot_over = True
                if start < count or not (may_defer and self._defer and self._defer(self.catch_up)):
                    self._end_slot()
        return out

    def _interrupt(self, time: int, lost: int) -> None:
        history, channels = self._recent.history, self._channels
        x = doubles(history.data, history.end * channels)
        lane: _Lane
        for c in range(channels):
            lane = self._lanes[c]
            lane.outliers.restore(x, (history.end - 1) * channels + c, channels)
            lane.edges.interrupt()
        self._recent.interrupt(time, lost)

    def _screen(self, rows: int) -> int:
        """Screen the latest rows for outliers, up to one that may change those before it."""
        history, channels = self._recent.history, self._channels
        x, t = doubles(history.data, history.end * channels), longs(history.t, history.end)
        lane: _Lane
        for row in range(rows):
            newest, held = history.end - rows + row, 0
            for c in range(channels):
                lane = self._lanes[c]
                lane.outliers.screen(x, t, newest, newest * channels + c, channels)
                held += lane.outliers.held
                if lane.outliers.outliers:
                    self._schedule.count_outliers(c, lane.outliers.outliers)
                    lane.outliers.outliers = 0
            if held:
                return row + 1
        return rows

    def catch_up(self) -> None:
        """Do the deferred work, if it is still due. The next `feed` raises any error."""
        try:
            self._end_slot()
        except Exception as error:
            self._failure = error

    def _end_slot(self) -> None:
        """Tell the schedule if a slot is over, and take any new taps."""
        if not self._is_slot_over:
            return
        if self._failure:
            raise self._failure
        noise = [self._roughness(c) for c in range(self._channels)]
        taps, self._is_slot_over = self._schedule.end_slot(self._row // self._slot, noise), False
        if taps is not None:
            self._taps, self._fading, self._faded_at = taps, self._taps, self._row + _FADE
            lane: _Lane
            for lane, limits in zip(self._lanes, self._schedule.limits, strict=True):
                lane.limits, lane.old_limits = limits, lane.limits

    def _roughness(self, column: int) -> float:
        lane: _Lane = self._lanes[column]
        return lane.noise

    def _estimate(self, rows: int) -> Floats:
        """Return the estimates for the latest rows."""
        channels, history = self._channels, self._recent.history
        size, fading = rows * channels, min(self._faded_at - self._row, rows)
        wideband, estimates = self._sums(self._fallback, rows), self._sums(self._taps, rows)
        earlier = self._sums(self._fading, rows) if fading > 0 else estimates
        resting = None
        fallback, out = doubles(wideband, size), doubles(estimates, size)
        old, rest = doubles(earlier, size), out
        x, t = doubles(history.data, history.end * channels), longs(history.t, history.end)
        steps = self._fallback.length - 1
        lane: _Lane
        for row in range(rows):
            newest = history.end - rows + row
            # A window that spans under half its time would have many times the noise.
            span = t[newest] - t[newest - steps]
            squeezed: bool = not self._is_even and span < steps * self._step / 2
            for c in range(channels):
                lane, i, at = self._lanes[c], row * channels + c, newest * channels + c
                inner = x[at - channels] - x[at - 2 * channels]
                lane.note(abs((x[at] - x[at - 3 * channels]) - 3 * inner))
                if lane.outliers.held and row == rows - 1:  # which hides how rough the signal is
                    lane.peak = max(lane.peak, _ROUGH * abs(lane.outliers.first))
                limits, value = lane.limits, lane.clamp(out[i], fallback[i], lane.limits)
                if row < fading:
                    share = (self._faded_at - self._row - 1 - row) / _FADE
                    change = (lane.clamp(old[i], fallback[i], lane.old_limits) - value) * share
                    value += 0.0 if isnan(change) else change
                value = nan if squeezed else value + (0.0 if self._order else x[at])
                is_free: bool = self._at_rest is None  # of any loop's margins
                is_guess: bool = is_free and not limits.noise  # as no motion has been fitted
                if limits.gate_time:
                    noise = max(
                        lane.noise_of(limits), lane.noise_of(lane.old_limits) * (row < fading)
                    )
                    weight = lane.gate.opening(value, limits.gate_time, noise)
                    value = lane.gate.denoised(value) if is_guess and not isnan(value) else value
                    if weight < 1:
                        quiet = lane.gate.slow
                        if self._at_rest is not None:
                            if resting is None:
                                rest = doubles(resting := self._sums(self._at_rest, rows), size)
                            quiet = rest[i] + (0.0 if self._order else x[at])
                        value = lane.gate.blend(value, quiet, weight)
                out[i] = value * self._per_second
                if is_free and self._order == 1:
                    lane.edges.take(t[newest], x[at], self._step, True)
                    if limits.times_edges or (is_guess and lane.edges.is_crawling()):
                        speed = lane.edges.speed(t[newest])
                        out[i] = out[i] if isnan(speed) else speed
        return estimates

    def _sums(self, taps: Taps, rows: int) -> Floats:
        """Filter the latest rows, with taps that are made exact on their times."""
        exact_to = taps.degree
        length, history, tables = taps.length, self._recent.history, None
        t, window = history.times(rows + length - 1), history.rows(rows + length - 1)
        if not self._is_even:
            taps.target = taps.target or self._target_of(taps)
            tables = core.refit(t, taps.weights, taps.target)
        most, degree = self._most_missing(length), max(self._order + 1, 2)
        tables = taps.tables if tables is None else tables
        sums = core.weigh(tables, window, t, 0, most, exact_to, degree)
        if (early := length + rows - 1 - self._recent.run) > 0:
            rows_of(sums, 0, min(early, rows)).fill(nan)
        return sums

    def _target_of(self, taps: Taps) -> Target:
        return Target(self._order, taps.degree, 0, int(self._step), self._schedule.lead)

    def _most_missing(self, length: int) -> int:
        return length // 10 if self._max_missing < 0 else min(self._max_missing, length)
