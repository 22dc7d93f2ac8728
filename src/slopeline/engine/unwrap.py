"""Counting the turns of an angle, or of a counter, that wraps around."""

from dataclasses import replace
from math import inf, nan

from slopeline.engine.native import (
    NO_GAP,
    Longs,
    doubles,
    isnan,
    longs,
    nearest,
    new_frame,
    rint,
)
from slopeline.engine.operation import Operation, cut_before, values_of
from slopeline.engine.spacing import Spacing
from slopeline.errors import Report
from slopeline.frame import MISSING, Floats, Frame, Stream

_MAX_TURNS = 2.0**40  # in one reading; adding more would cost the count of turns its last digit
_FARTHEST = 0.4  # periods; a filter may bridge a dropout in which the signal should move less,
_SURPRISE = 0.1  # and in which it has moved to within this of where it should


class _Angle:
    """The state of one channel."""

    name: str
    column: int
    is_in_ones: bool  # whether its counts have a weight of 1
    last: float  # its latest reading
    turns: float
    low: float  # the least and greatest readings beside a wrap
    high: float
    speed: float  # at the latest reading, in periods a sample
    span: float  # samples from the reading before it
    idle: float  # samples that have been absent since
    missing: int  # those of them that came without a value

    def __init__(self, name: str) -> None:
        self.name, self.last, self.low, self.high = name, nan, inf, -inf
        self.turns, self.speed, self.span, self.idle = 0.0, inf, 1.0, 0.0
        self.missing = 0

    def take(self, reading: float, period: float) -> bool:
        """Count any turn. Returns whether the speeds show that a dropout may hide one."""
        last, span, self.last, self.idle = self.last, self.idle + 1, reading, 0.0
        if isnan(last):
            return False
        move = (last - reading) / period
        if wraps := rint(move):
            move, self.turns = move - wraps, self.turns + wraps
            self.low, self.high = min(self.low, last, reading), max(self.high, last, reading)
        expected = self.speed * span
        hides: bool = span > 1 and (abs(expected) > _FARTHEST or abs(move - expected) > _SURPRISE)
        hid: bool = self.span > 1 and abs(move / span) * self.span > _FARTHEST
        self.speed, self.span = move / span, span
        return hides or hid


class Unwrap(Operation):
    """Adds whole periods to each reading. With `bits`, counts stay counts, with a weight of 1.

    It puts a gap after a long step that may hide a turn, and with `marks_dropouts` also after
    missing values that may.
    """

    _period: float
    _bits: int
    _marks_dropouts: bool
    _report: Report
    _spacing: Spacing
    _angles: list[_Angle]
    _channels: int
    _output: Stream
    _in_counts: bool
    _has_warned: bool  # of a wrong period

    def __init__(self, period: float, bits: int, marks_dropouts: bool, report: Report) -> None:
        self._period, self._bits, self._marks_dropouts = period, bits, marks_dropouts
        self._spacing = Spacing()
        self._report, self._angles, self._has_warned = report, [], False

    def adopt(self, stream: Stream, columns: list[int]) -> None:
        """Unwrap these columns of another stream. Channels keep their state by name."""
        known = {angle.name: angle for angle in self._angles}
        names, scale = stream.channels, list(stream.scale or ())
        self._angles = [known.get(names[column]) or _Angle(names[column]) for column in columns]
        self._channels, self._in_counts = len(names), bool(self._bits and scale)
        for angle, column in zip(self._angles, columns, strict=True):
            angle.column = column
            if scale:
                angle.is_in_ones, scale[column] = scale[column] == 1, 1.0
        self._output = replace(stream, scale=tuple(scale)) if self._in_counts else stream.floats

    def feed(self, frame: Frame) -> list[Frame]:
        values = values_of(frame)
        data = frame.data.copy() if self._in_counts or values is frame.data else values
        out = new_frame(frame.t, data, self._output, frame.gap, frame.lost)
        if frame.gap is not NO_GAP:
            self._report_unsure(1)
        doubtful: list[int] = []
        spans = self._spacing.spans(frame)
        angle: _Angle
        for angle in self._angles:
            self._follow(angle, values, spans, out, doubtful)
        if not doubtful:
            return [out]
        if frame.gap and 0 in doubtful:
            out.lost = 0
        stepped = {row for row in doubtful if spans is not None and spans[row] > 1}
        if count := len(stepped - {0} if frame.gap else stepped):
            self._report_unsure(count)
        if not self._marks_dropouts:  # but every filter goes on across a long step
            doubtful = list(stepped)
        return cut_before(out, doubtful)

    def _follow(
        self, angle: _Angle, values: Floats, spans: Floats | None, out: Frame, doubtful: list[int]
    ) -> None:
        """Unwrap one channel into `out`, and note the rows before which a turn may be hidden."""
        rows, period, unsure, huge, broken = len(out.t), self._period, 0, 0, 0
        x = doubles(values, rows * self._channels)
        for row in range(rows):
            at = row * self._channels + angle.column
            reading = x[at]
            if spans is not None and (span := doubles(spans, rows)[row]) < inf:
                angle.idle += span - 1
            if not abs(reading) < _MAX_TURNS * period:
                huge, angle.missing = huge + (not isnan(reading)), angle.missing + 1
                reading, angle.idle = nan, angle.idle + 1
            else:
                unsure, angle.missing = unsure + angle.missing * (not isnan(angle.last)), 0
                if angle.take(reading, period):
                    doubtful.append(row)
            if self._in_counts:
                broken += not self._put_count(angle, reading, longs(out.data, at + 1), at)
            else:
                doubles(out.data, at + 1)[at] = reading + angle.turns * period
        if unsure:
            self._report_unsure(unsure)
        if huge:
            self._report_dropped(angle, "is too large for the `period`", huge)
        if broken:
            why = "is not a whole count within 64 bits. For fractions, set `period`"
            self._report_dropped(angle, why, broken)
        if angle.high - angle.low > 1.5 * period and not self._has_warned:
            self._report_wrong_period(angle)

    def _put_count(self, angle: _Angle, reading: float, counts: Longs, at: int) -> bool:
        """Write an unwrapped count. Returns False for a reading that cannot be one."""
        whole = rint(reading)
        size = max(abs(whole + angle.turns * self._period), abs(whole))
        if not (abs(reading - whole) <= 1e-3 and size < 2.0**63):
            counts[at] = MISSING
            return isnan(reading)
        count = counts[at] if angle.is_in_ones else nearest(whole)
        counts[at] = count + (nearest(angle.turns) << self._bits)
        return True

    def _report_unsure(self, count: int) -> None:
        self._report(
            "unsure_turns",
            "turns made during a gap or a missing value cannot be seen, so the value may be off "
            "by whole periods from here on. That affects no derivative, unless `max_missing` "
            "covers half a turn.",
            count,
        )

    def _report_dropped(self, angle: _Angle, why: str, count: int) -> None:
        self._report("out_of_range", f"a value of {angle.name!r} is left out: it {why}.", count)

    def _report_wrong_period(self, angle: _Angle) -> None:
        """Warn of a signal that spans more than a period, as degrees taken for radians do."""
        self._has_warned = True
        self._report(
            "wrong_period",
            f"{angle.name!r} goes from {angle.low:g} to {angle.high:g}, so it does not wrap every "
            f"{self._period:g}, and unwrapping spoils it. Correct `period` (--wrap) or `bits`, or "
            "leave it out of `columns`.",
        )
