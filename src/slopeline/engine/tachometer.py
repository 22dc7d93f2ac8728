"""Speed from the times at which a coarse counter changes: the M/T method."""

from math import inf, nan

import numpy as np

from slopeline.engine.clock import GAP_STEPS
from slopeline.engine.native import (
    NO_GAP,
    doubles,
    isnan,
    longs,
    nearest,
    new_frame,
    new_table,
    new_times,
)
from slopeline.engine.operation import Operation, values_of
from slopeline.frame import SECOND, Floats, Frame, Gap, Ints, Stream

_EDGES = 63  # that are remembered
_RESOLVED = 16  # polls or ticks in a measurement, which is then good to a sixteenth
_STOPPED = 8  # times the latest interval between edges; after that, the speed is 0
_MOST_ROWS = 1 << 16  # that fill one silence; a longer one is a gap
_ROUNDING = 1.5  # nanoseconds, by which the span of two rounded times may be off


class EdgeTimer:
    """Follows one counter. Times are in nanoseconds, and speeds in its unit a second."""

    _window: float  # to average over, or NaN to take what resolves the speed
    _times: Ints  # a ring of the latest edges
    _counts: Floats
    _edges: int
    _run: int  # of the latest edges, how many went the same way
    _last: float
    _tick: float  # the least change so far
    _skips: bool  # whether a change has been of several ticks, so that it must be polled
    _poll: float  # the period of the readings, or 0 if each is an edge
    _is_blind: bool  # whether samples are absent since the last
    _changed: int  # the time of the latest edge, or of the start
    _interval: float  # between the two latest edges
    _is_rising: bool
    _speed: float  # at the latest edge

    def __init__(self, window: float) -> None:
        self._window, self._tick, self._skips = window, inf, False
        self._times, self._counts = np.zeros(_EDGES + 1, np.int64), np.zeros(_EDGES + 1)
        self.restart()

    def restart(self) -> None:
        self._last = self._speed = nan
        self._edges = self._run = self._changed = 0
        self._poll = 0.0
        self._interval, self._is_blind, self._is_rising = SECOND / _STOPPED, False, True

    def interrupt(self) -> None:
        """Note that samples are absent, so that the next change has no known time."""
        self._is_blind = True

    def take(self, time: int, count: float, step: float, is_polled: bool) -> bool:
        """Take a reading, of which one comes every `step`. Returns whether it is like the last."""
        if isnan(count):
            self._is_blind = True
            return False
        change, was_blind = count - self._last, self._is_blind
        self._last, self._is_blind = count, False
        self._poll = step if is_polled or self._skips else 0.0
        if isnan(change) or (change and was_blind):
            self._run, self._speed, self._changed = 0, nan, time
        elif change:
            self._tick = min(self._tick, abs(change))
            self._skips = self._skips or abs(change) > 1.5 * self._tick
            turned: bool = self._run > 0 and (change > 0) != self._is_rising
            self._run, self._is_rising = 1 if turned else min(self._run + 1, _EDGES), change > 0
            self._edges += 1
            longs(self._times, _EDGES + 1)[self._edges & _EDGES] = time
            doubles(self._counts, _EDGES + 1)[self._edges & _EDGES] = count
            if self._run > 1 or turned:  # a turn crosses the same edge twice, and gets nowhere
                self._interval = time - self._changed
                self._speed = 0.0 if turned else self._mean_speed()
            elif time - self._changed > _STOPPED * self._interval:
                self._speed = 0.0
            self._changed = time
        return change == 0

    def is_crawling(self) -> bool:
        """Tell whether single ticks have come in one direction, and polls apart."""
        return self._run > 2 and not self._skips and self._interval > 2 * self._poll

    def speed(self, now: int) -> float:
        """Return the latest measurement, or less if the next edge is overdue."""
        if self._is_blind or isnan(self._last):
            return nan
        age = now - self._changed - self._poll
        if age > _STOPPED * self._interval:
            return 0.0
        if not age * abs(self._speed) > self._tick * SECOND:
            return self._speed
        return self._tick * SECOND / (age if self._is_rising else -age)

    def _mean_speed(self) -> float:
        t, x = longs(self._times, _EDGES + 1), doubles(self._counts, _EDGES + 1)
        newest, span, moved = self._edges & _EDGES, 0.0, 0.0
        wanted = _RESOLVED * self._poll if isnan(self._window) else self._window
        for age in range(1, self._run):
            at = (self._edges - age) & _EDGES
            if span and t[newest] - t[at] > 2 * wanted + _ROUNDING:  # that edge came before a rest
                break
            span, moved = t[newest] - t[at], x[newest] - x[at]
            has_ticks: bool = abs(moved) >= (_RESOLVED - 0.01) * self._tick
            if span >= wanted - _ROUNDING or (isnan(self._window) and has_ticks):
                break
        return moved * SECOND / span


class Tachometer(Operation):
    """Gives a row for each row, or with a `period` in nanoseconds, rows on an even grid."""

    is_polled: bool
    """Whether the counters are read at set times, and not sent when they change."""
    last: int
    """The time of the latest input row."""
    _window: float
    _period: float
    _stream: Stream
    _output: Stream
    _timers: list[EdgeTimer]
    _is_started: bool
    _origin: int  # of the grid
    _next: int  # the number of its next row
    _gap: Gap  # for that to carry

    def __init__(self, window: float | None, period: float) -> None:
        self._window, self._period = nan if window is None else window * SECOND, period
        self._stream, self._timers, self._gap = Stream(()), [], NO_GAP
        self.is_polled = self._is_started = False
        self.last = self._origin = self._next = 0

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.stream is not self._stream:
            self._adopt(frame.stream)
        rows, channels, step, out = len(frame.t), len(self._timers), self._stream.step, []
        values, speeds = values_of(frame), new_table(rows, channels, True)
        t = longs(frame.t, rows)
        x, v = doubles(values, rows * channels), doubles(speeds, rows * channels)
        timer: EdgeTimer
        for row in range(rows):
            is_lost: bool = not row and frame.gap is Gap.LOSS
            is_lost = is_lost or (self.is_polled and 0 < GAP_STEPS * step < t[row] - self.last)
            for timer in self._timers:
                if self._is_started and t[row] <= self.last:
                    timer.restart()
                elif is_lost:
                    timer.interrupt()
            if self._period:
                self._follow_grid(t[row])
                out += self.rows_before(t[row])
            alike: int = 0
            for c in range(channels):
                timer = self._timers[c]
                alike += timer.take(t[row], x[row * channels + c], step, self.is_polled)
                v[row * channels + c] = timer.speed(t[row])
            self.is_polled = self.is_polled or alike == channels
            self.last, self._is_started = t[row], True
        if self._period:
            return out + self.rows_before(self.last + 1)
        return [new_frame(frame.t, speeds, self._output, frame.gap, frame.lost)]

    def rows_before(self, time: int) -> list[Frame]:
        """Give the rows of the grid that are still to come before this time."""
        rows = 0
        while self._origin + nearest((self._next + rows) * self._period) < time:
            rows += 1
        if not rows:
            return []
        channels = len(self._timers)
        times, speeds = new_times(rows), new_table(rows, channels, True)
        t, v = longs(times, rows), doubles(speeds, rows * channels)
        timer: EdgeTimer
        for row in range(rows):
            t[row] = self._origin + nearest((self._next + row) * self._period)
            for c in range(channels):
                timer = self._timers[c]
                v[row * channels + c] = timer.speed(t[row])
        gap, self._gap, self._next = self._gap, NO_GAP, self._next + rows
        return [new_frame(times, speeds, self._output, gap, 0)]

    def _follow_grid(self, time: int) -> None:
        """Begin the grid afresh at the start, and where the clock has jumped."""
        ahead = (time - self._origin) / self._period - self._next
        if not (self._is_started and self.last < time and ahead < _MOST_ROWS):
            self._gap = Gap.LOSS if self._is_started else NO_GAP
            self._origin, self._next = time + -time % nearest(self._period), 0

    def _adopt(self, stream: Stream) -> None:
        known = dict(zip(self._stream.channels, self._timers, strict=True))
        self._timers = [known.get(name) or EdgeTimer(self._window) for name in stream.channels]
        self._stream, self._output = stream, stream.floats
        self.is_polled = self.is_polled or stream.uniform
        if self._period:
            self._output = Stream(stream.channels, self._period, True, incomplete=stream.incomplete)
