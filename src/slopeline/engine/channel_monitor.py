"""Following each channel's values, to find where it may have frozen, vanished or wrapped."""

import copy
from collections.abc import Callable
from math import inf, nan

from slopeline import core
from slopeline.engine.native import Doubles, doubles, holds_floats, isnan, new_table, rows_of
from slopeline.engine.quantiser import nearest_floats
from slopeline.frame import Floats, Frame

LONG_RUN = 8  # samples
_MEMORY = 320  # changes, after which the running means have forgotten all to the last bit


class Motion:
    """Running statistics of one channel's changes."""

    last: float  # its latest value
    still: int  # samples that have repeated that, or had no value
    held: float  # a running mean of the samples from one change to the next
    present: int  # samples in a row that had a value
    streak: int  # changes in a row
    trend: int  # of those, the latest that went one way
    mean_trend: float  # a running mean of that
    step: float  # the latest change
    speed: float  # a running mean of the sizes of the changes before it
    finest: float  # the smallest change
    low: float
    high: float
    is_behind: bool  # whether it has yet to take in the end of a frame that it skimmed

    def __init__(self) -> None:
        self.last, self.finest, self.low, self.high = nan, inf, inf, -inf
        self.still = self.present = self.streak = self.trend = 0
        self.held = self.mean_trend = self.step = self.speed = 0.0
        self.is_behind = False

    def follow(self, x: Doubles, start: int, stop: int, stride: int, first_run: int) -> int:
        """Take in values up to the next event. Returns its index, or `stop` or more if none.

        One kind of event is a run of repeats or of missing values after an active stretch, each
        time that its length is a power of two from `first_run` on. The other is a jump, after a
        long run or across most of the channel's range. A jump is not yet taken in as a change.
        """
        at = self._take_changes(x, start, stop, stride, False)
        while at < stop:
            value = x[at]
            if not abs(value) < 1e300:
                self.still, self.last = self.still + 1 if isnan(self.last) else 1, nan
                if self.present >= LONG_RUN and self._is_due(first_run):
                    break
            elif value == self.last:
                self.still, self.present = self.still + 1, self.present + 1
                if self.streak >= LONG_RUN and self._is_due(first_run):
                    break
            else:
                self.low, self.high = min(self.low, value), max(self.high, value)
                if not isnan(self.last):
                    break
                self.last, self.present = value, 1
                self.still = self.streak = self.trend = 0
            at = self._take_changes(x, at + stride, stop, stride, False)
        return at

    def admits(self, first: float, at: int, stride: int, ranges: Doubles) -> bool:
        """Take in a frame's range if each value is a change and none a jump, and say if so.

        `first` is its first change, and `ranges` is from `core.ranges`.
        """
        low, high = ranges[at], ranges[at + stride]
        least, most = ranges[at + 2 * stride], max(ranges[at + 3 * stride], abs(first))
        is_small: bool = most <= max(4.0, 0.75 * (self.high - self.low)) and max(-low, high) < 1e300
        if self.still or not (abs(first) > 0 and least > 0 and is_small):
            return False
        self.low, self.high = min(self.low, low), max(self.high, high)
        self.finest = min(self.finest, least, abs(first))
        return True

    def skim(self, x: Doubles, at: int, count: int, stride: int) -> None:
        """Pass over two or more values that it `admits`. That leaves the running means stale."""
        last = turn = at + (count - 1) * stride
        step = x[last] - x[last - stride]
        while turn > at and (x[turn] > x[turn - stride]) == (step > 0):
            turn -= stride
        trend = (last - turn) // stride
        if turn == at and (x[at] > self.last) == (step > 0):
            trend += self.trend + 1 if (self.step > 0) == (step > 0) else 1
        self.last, self.step, self.trend = x[last], step, trend
        self.streak, self.present = self.streak + count, self.present + count

    def take_jump(self, x: Doubles, at: int) -> None:
        """Take in the value at an event, if that was a jump."""
        self._take_changes(x, at, at + 1, 1, True)

    def _take_changes(self, x: Doubles, at: int, stop: int, stride: int, jumps: bool) -> int:
        """Take in values while each is a change, and no jump unless `jumps`. Returns the end.

        The state is in locals meanwhile, which is quicker on a long frame.
        """
        speed: float = self.speed
        finest: float = self.finest
        last, before = self.last, self.step
        trend, mean_trend, held, low, high = (
            self.trend,
            self.mean_trend,
            self.held,
            self.low,
            self.high,
        )
        still, count = self.still, 0
        while at < stop:
            value = x[at]
            step = value - last
            size = abs(step)
            if not (size > 0 and abs(value) < 1e300):
                break
            low, high = min(low, value), max(high, value)
            if not jumps and size > 4 and size > 0.75 * (high - low):
                break
            if still:
                if not jumps and still >= LONG_RUN and size >= 5 * speed:
                    break
                trend = self.streak = 0
            goes_on: int = (step > 0) == (before > 0)  # as a number, so that noise costs no branch
            trend = trend * goes_on + 1
            mean_trend = 0.875 * mean_trend + 0.125 * trend
            held, speed = 0.75 * held + 0.25 * (still + 1), 0.5 * (speed + abs(before))
            last, before, finest, still = value, step, min(finest, size), 0
            at, count = at + stride, count + 1
        self.last, self.step, self.speed, self.finest = last, before, speed, finest
        self.trend, self.mean_trend, self.held, self.low, self.high = (
            trend,
            mean_trend,
            held,
            low,
            high,
        )
        self.still, self.streak, self.present = still, self.streak + count, self.present + count
        return at

    def _is_due(self, first_run: int) -> bool:
        return self.still >= first_run and not self.still & (self.still - 1)


Event = tuple[int, int, Motion]
"""A row, a channel, and that channel's statistics there."""


class ChannelMonitor:
    """Finds the few events that may mean something. `examine` judges them.

    A long frame with none is skimmed. Its last rows, which settle the running means, are kept, and
    are followed only if the next frame cannot be skimmed too.
    """

    is_alert: bool
    """Set while `examine` must see every frame."""
    _motions: list[Motion]
    _first_run: int
    _tail: Floats
    _examine: Callable[[Frame, Floats, list[Event]], list[Frame]]

    def __init__(
        self,
        channels: int,
        first_run: int,
        examine: Callable[[Frame, Floats, list[Event]], list[Frame]],
    ) -> None:
        self._examine = examine
        self._motions = [Motion() for _ in range(channels)]
        self._first_run, self.is_alert, self._tail = first_run, False, new_table(0, channels, True)

    def feed(self, frame: Frame) -> list[Frame]:
        """Take a frame whose data are the sensor's own numbers."""
        values = frame.data if holds_floats(frame.data) else nearest_floats(frame.data)
        channels = len(self._motions)
        size = len(frame.t) * channels
        x = doubles(values, size)
        events: list[Event] = []
        rows = len(frame.t)
        ranges = core.ranges(values) if rows > _MEMORY + 1 else None
        for channel in range(channels):
            motion: Motion = self._motions[channel]
            if (ranges is not None or motion.is_behind) and self._skims(x, rows, channel, ranges):
                continue
            at = motion.follow(x, channel, size, channels, self._first_run)
            while at < size:
                events.append((at // channels, channel, copy.copy(motion)))
                motion.take_jump(x, at)
                at = motion.follow(x, at + channels, size, channels, self._first_run)
        if ranges is not None:
            self._tail = rows_of(values, rows - _MEMORY, rows).copy()
        return self._examine(frame, values, sorted(events)) if events or self.is_alert else [frame]

    def _skims(self, x: Doubles, rows: int, channel: int, ranges: Floats | None) -> bool:
        """Skim a channel's values if it can. Otherwise, bring it up to the start of the frame."""
        motion: Motion = self._motions[channel]
        stride, was_behind = len(self._motions), motion.is_behind
        size = _MEMORY * stride
        tail = doubles(self._tail, size if was_behind else 0)
        first = x[channel] - (tail[size - stride + channel] if was_behind else motion.last)
        motion.is_behind = ranges is not None and motion.admits(
            first, channel, stride, doubles(ranges, 4 * stride)
        )
        if was_behind and motion.is_behind:
            motion.skim(tail, channel, _MEMORY, stride)
        elif was_behind:
            motion.follow(tail, channel, size, stride, self._first_run)
        if motion.is_behind:
            motion.skim(x, channel, rows - _MEMORY, stride)
        return motion.is_behind
