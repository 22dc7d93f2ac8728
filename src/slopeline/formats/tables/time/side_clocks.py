"""Finds further time columns. Each applies to the columns after it."""

import re
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from statistics import median_low

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import Kind, quoted
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.time.stamp_column import StampColumn, epoch_unit
from slopeline.formats.tables.time.stamps import TimeColumn
from slopeline.ingest.time_names import UNIT_SUFFIX, is_bare_unit, time_rank, time_unit_in, words_in

_CURE = "Read the channels of each clock apart, with `time` (--time) and `columns` (--columns)."
_MOST_RATIO = 100  # between the steps of two clocks that are taken to share a unit


class SideClocks:
    """Fills `clocks` with the time column of each column that does not use `first`."""

    def __init__(self, layout: Layout, file: str, first: TimeColumn) -> None:
        self.clocks: dict[int, TimeColumn] = {}
        self.copies: set[int] = set()
        """Time columns that duplicate the first in the sampled rows. They may yet part from it."""
        self.warnings: list[str] = []
        if not first.tick_ns or first.part:
            return
        self._layout, self._file, self._first = layout, file, first
        self._tick = first.tick_ns
        name, clock = layout.header[first.column], first
        for k in range(first.column + 1, len(layout.names)):
            if layout.kinds[k] is Kind.NUMBER and _has_similar_name(layout, k, first.column):
                column = StampColumn(layout, k)
                if layout.header[k] == name:
                    clock = self._by_same_name(column) or clock
                elif clock.column + 1 < k < len(layout.names) - 1 and column.is_increasing:
                    clock = self._by_similar_name(column) or clock
            if clock != first:
                self.clocks[k] = clock
        if all(clock.column == k for k, clock in self.clocks.items()):
            self.clocks = {}

    @cached_property
    def _lead(self) -> StampColumn:
        return StampColumn(self._layout, self._first.column)

    def _by_same_name(self, column: StampColumn) -> TimeColumn | None:
        """Return the clock of a column named just as the first, unless it never increases."""
        if column.steps and not column.positive_steps:
            return None
        tick = self._own_unit(column)
        is_alike = _has_points(column) == _has_points(self._lead)
        if not tick and not is_alike and not self._has_similar_steps(column):
            raise SettingError(
                "time",
                f"the unit of column {quoted(column.name)}, a second time column in {self._file}, "
                f"is ambiguous: it starts {', '.join(n[:30] for n in column.numbers[:3])}. {_CURE}",
            )
        tick = tick or self._tick
        keeps_step = [s * tick for s in column.steps] == [s * self._tick for s in self._lead.steps]
        if keeps_step and not self._overlaps(column, tick):
            shift = (
                self._lead.values[0] * self._tick - column.values[0] * tick if column.values else 0
            )
            return self._clock(column, tick, shift)  # the same clock, from another origin
        return self._clock(column, tick)

    def _by_similar_name(self, column: StampColumn) -> TimeColumn | None:
        """Return the clock of a similarly named column, unless it may be a rising channel."""
        own = self._own_unit(column)
        tick, lead = own or self._tick, self._lead
        if not lead.positive_steps or not self._overlaps(column, tick):
            return None
        steps = (
            median_low(column.positive_steps) * tick,
            median_low(lead.positive_steps) * self._tick,
        )
        respelled = time_unit_in(column.name) != time_unit_in(lead.name)
        if respelled and abs(steps[0] - steps[1]) <= max(min(tick, steps[1] / 2), steps[1] / 20):
            return None  # the same time in another unit
        is_time = own or time_rank(column.name) is not None
        if (is_time and (own or self._has_similar_steps(column))) or column.values == lead.values:
            return self._clock(column, tick)
        if is_time or abs(column.values[0] * tick - lead.values[0] * self._tick) <= 2 * max(steps):
            self.warnings.append(
                f"{quoted(column.name)} may be a second time column, but is taken for a channel. "
                f"If that is right, name {quoted(lead.name)} with `time`. Otherwise: {_CURE}"
            )
        return None

    def _clock(self, column: StampColumn, tick: Fraction, shift: Fraction | int = 0) -> TimeColumn:
        offset = self._first.offset + shift
        clock = replace(
            self._first, column=column.index, tick_ns=tick, marks=column.marks, offset=offset
        )
        if all(clock.read_row(row) == self._first.read_row(row) for row in self._layout.sample):
            self.copies.add(column.index)
        return clock

    def _own_unit(self, column: StampColumn) -> Fraction | None:
        """Return the column's tick in ns. If both state one unit, `time_unit` applies to both."""
        own, lead = (
            self._layout.ticks.get(each.index) or each.stated_unit or epoch_unit(each)
            for each in (column, self._lead)
        )
        return None if not own else self._tick if own == lead else Fraction(own)

    def _has_similar_steps(self, column: StampColumn) -> bool:
        steps = [
            median_low(each.positive_steps) for each in (column, self._lead) if each.positive_steps
        ]
        return not steps or max(steps) < _MOST_RATIO * min(steps)

    def _overlaps(self, column: StampColumn, tick: Fraction) -> bool:
        own, lead = column.values, self._lead.values
        if not own or not lead:
            return False
        start = max(min(own) * tick, min(lead) * self._tick)
        return start <= min(max(own) * tick, max(lead) * self._tick)


def _has_similar_name(layout: Layout, column: int, first: int) -> bool:
    """Tell whether the names match as `Time 1` and `Time 2 (ms)` do, or `X(A)` and `X(B)` in s."""
    name, other = layout.header[column], layout.header[first]
    if not name or name[0] != other[:1]:  # a capital T may be a temperature
        return False
    if is_bare_unit(layout.units[column]) and UNIT_SUFFIX.sub("", name) == UNIT_SUFFIX.sub(
        "", other
    ):
        return True
    return _stem(name) == _stem(other)


def _stem(name: str) -> str:
    words = words_in(name)
    return re.sub(r"\d", "", "".join(words[:1] + [w for w in words[1:] if not is_bare_unit(w)]))


def _has_points(column: StampColumn) -> bool:
    return any("." in number for number in column.numbers)
