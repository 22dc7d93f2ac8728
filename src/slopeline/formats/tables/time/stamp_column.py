"""Examines the first values of a column that may hold the time."""

import math
from fractions import Fraction
from itertools import pairwise
from statistics import median_low

from slopeline.formats.tables.cells import DecimalMark, Kind, plain_number
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.names import is_counter
from slopeline.formats.tables.time.dates import ORDERS, read_date
from slopeline.formats.tables.time.stamps import TimeColumn, exact
from slopeline.formats.tables.time.stated import StatedRate
from slopeline.frame import SECOND
from slopeline.ingest.time_names import UNIT_SUFFIX, is_fraction_of, time_unit_in
from slopeline.ingest.units import RECENT

# A counter of a finer unit passes through the same values as a date, but in far larger steps.
EPOCH_STEPS = {SECOND: 100, 10**6: 10**5, 10**3: 10**6, 1: math.inf}
_DAY = 86_400 * SECOND


class StampColumn:
    """A column's first values, parsed as timestamps, and their differences (`steps`)."""

    def __init__(self, layout: Layout, index: int) -> None:
        self.index = index
        self.name = layout.names[index]
        self.unit = layout.units[index]
        self.marks = layout.marks[index]
        self.dates = layout.kinds[index] is Kind.DATE
        self.cells = [cell for cell in layout.column(index) if cell]
        marks = DecimalMark.EITHER if self.marks is DecimalMark.UNKNOWN else self.marks
        self.numbers = [n for cell in self.cells if (n := plain_number(cell, marks))]
        self._readings = {order: self._read_dates(order) for order in ORDERS if self.dates}
        values = max(self._readings.values(), key=len, default=None)
        self.values = values or [v for n in self.numbers if (v := exact(n)) is not None]
        self.steps = [b - a for a, b in pairwise(self.values)]
        self.positive_steps = [step for step in self.steps if step > 0]

    def _read_dates(self, order: str) -> list[Fraction]:
        stamps = (read_date(cell, order) for cell in self.cells)
        return [Fraction(t) for t in stamps if t is not None]

    @property
    def stated_unit(self) -> int | None:
        return time_unit_in(self.name) or time_unit_in(self.unit)

    @property
    def unit_text(self) -> str:
        """The unit as the name or the row of units spells it, be it one of time or not."""
        suffix = UNIT_SUFFIX.search(self.name)
        return (suffix[0] if suffix else self.unit).strip("()[]{}/- \uff08\uff09")

    @property
    def trends_upward(self) -> bool:
        return len(self.positive_steps) > 2 * sum(step < 0 for step in self.steps)

    @property
    def is_increasing(self) -> bool:
        return len(self.positive_steps) > 0.95 * len(self.steps)

    @property
    def counts_rows(self) -> bool:
        return bool(self.steps) and median_low(self.steps) == 1 and self.values[0].denominator == 1

    @property
    def date_order(self) -> str | None:
        """The order of a date's parts, if only one fits, or only one runs on past midnight."""
        fitting = {tuple(t): order for order, t in reversed(self._readings.items()) if t}
        orders = [order for t, order in fitting.items() if len(t) == len(self.values)]
        if len(orders) > 1:
            steps = {k: [b - a for a, b in pairwise(self._readings[k])] for k in orders}
            orders = [k for k in orders if max(map(abs, steps[k]), default=0) < _DAY]
        return orders[0] if len(orders) == 1 else None

    @property
    def is_within_a_day(self) -> bool:
        return len({t // _DAY for t in self.values}) == 1 and ":" in self.cells[0]

    @property
    def is_hhmmss(self) -> bool:
        """Whether it goes from 59 seconds to the next hundred, as 95559.9 and 95600.0 do."""
        if self.dates or not any(40 < step <= 41 for step in self.steps):
            return False
        pairs = [(int(a), int(b)) for a, b in pairwise(self.values)]
        is_valid = all(0 <= b < 240_000 and b % 100 < 60 and b % 10**4 < 6000 for _, b in pairs)
        return is_valid and any(a % 100 == 59 and b == a + 41 for a, b in pairs)

    @property
    def has_decimals(self) -> bool:
        """Whether it has decimals, as 1.0 has. NumPy also saves integers as 1.0e+01."""
        return any("." in number and "e" not in number.lower() for number in self.numbers)

    @property
    def is_whole(self) -> bool:
        return all(value.denominator == 1 for value in self.values)


def column_pair(layout: Layout, index: int) -> tuple[StampColumn, StampColumn] | None:
    """Return the pair that the column is in: time and date, or a time and its fraction."""
    if layout.kinds[index] is Kind.DATE:
        for other in index - 1, index + 1:
            if 0 <= other < len(layout.names) and layout.kinds[other] is Kind.DATE:
                pair = StampColumn(layout, index), StampColumn(layout, other)
                for time, day in pair, pair[::-1]:
                    if ":" in time.cells[0][:3] and ":" not in day.cells[0]:
                        return time, day
        if (
            layout.names[index + 1 : index + 2] == ["ms"]
            and "." not in layout.sample[0][index][-4:]
        ):
            part = StampColumn(layout, index + 1)
            if part.values and 0 <= min(part.values) < max(part.values) < 1000:
                return StampColumn(layout, index), part
        return None
    for other in range(len(layout.names)):
        for a, b in (index, other), (other, index):
            if is_fraction_of(layout.names[b], layout.names[a]):
                seconds, part = StampColumn(layout, a), StampColumn(layout, b)
                tick = time_unit_in(part.name) or 1
                # The same time in two units would have decimals, or pass a second.
                if seconds.is_whole and part.values and max(part.values) * tick < 10**9:
                    return seconds, part
    return None


def counter_clock(layout: Layout, stated: StatedRate) -> TimeColumn | None:
    """Return a sample counter as the clock, if there is one, since it shows lost samples."""
    for index, name in enumerate(layout.header[:4]):
        is_axis = index == 0 and name in ("X", "x") and stated.start is not None
        if not (is_axis or is_counter(name)) or layout.kinds[index] is not Kind.NUMBER:
            continue
        column, part, within = StampColumn(layout, index), None, 1
        if "".join(layout.header[index + 1 : index + 2]).casefold().startswith("sub"):
            sub = StampColumn(layout, index + 1)  # it counts the samples within a frame
            if sub.values and max(sub.values) >= 0 and sub.is_whole:
                part, within = TimeColumn(index + 1, stated.step), int(max(sub.values)) + 1
        if column.counts_rows or (within > 1 and set(column.steps) <= {0, 1}):
            step = within * stated.step
            first = column.values[0]
            if name.casefold().startswith("frame"):  # a trial that was cropped keeps its times
                first = min(first, Fraction(1))
            start = -step * first if stated.start is None else stated.start
            return TimeColumn(index, step, column.marks, part=part, offset=start)
    return None


def epoch_unit(column: StampColumn) -> int | None:
    """Return the unit, in ns, that makes the values recent Unix times at a plausible rate."""
    if not column.values:
        return None
    step = median_low(column.positive_steps or [Fraction(0)])
    for tick, longest in EPOCH_STEPS.items():
        if int(median_low(column.values) * tick) in RECENT and step < longest:
            return tick
    return None


def is_held(layout: Layout, stamp: StampColumn, arrival: StampColumn) -> bool:
    """Tell whether the values change while the timestamp repeats, so that it is not their time."""
    parts = [part.index for part in column_pair(layout, stamp.index) or [stamp]]
    channels = [
        k
        for k, name in enumerate(layout.names)
        if layout.kinds[k] is Kind.NUMBER and k != arrival.index and not name.endswith("seq")
    ]
    held = sum(
        all(a[k] == b[k] for k in parts) and any(a[k] != b[k] for k in channels)
        for a, b in pairwise(layout.sample)
    )
    return held > 0.05 * len(layout.sample)
