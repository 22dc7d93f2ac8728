"""What a rate says about a column of stamps: their unit, or that they are only rounded."""

import math
from fractions import Fraction
from statistics import median_low

from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.time.stamp_column import (
    EPOCH_STEPS,
    StampColumn,
    by_count,
    epoch_unit,
)
from slopeline.formats.tables.time.stated import Stated
from slopeline.frame import SECOND
from slopeline.ingest.time_names import time_rank


def is_far_slower(column: StampColumn, stated: Stated) -> bool:
    is_plain = time_rank(column.name) != 4 or epoch_unit(column) or not column.forward
    return not is_plain and median_low(column.forward) * SECOND > 1000 * stated.step


def is_rounded(column: StampColumn, tick: Fraction, stated: Stated, least: Fraction | int) -> bool:
    """Whether the stamps are those of the stated rate, but uneven by over `least` nanoseconds."""
    if len(column.steps) < 4 or (max(column.steps) - min(column.steps)) * tick <= least:
        return False
    digit = Fraction(1, math.lcm(*(value.denominator for value in column.values)))
    drifts = [value - k * stated.step / tick for k, value in enumerate(column.values)]
    return max(drifts) - min(drifts) <= digit < stated.step / tick


def unit_by_rate(column: StampColumn, rate: float, sure: bool) -> Fraction | int | None:
    if column.counts_rows and not sure:
        return None
    period = SECOND / Fraction(str(rate))
    if tick := usual_unit(column, period, 3 if sure and not column.counts_rows else 1.1):
        return tick
    # A counter with jumps says more than the order of the rows: it shows lost samples.
    jumps = column.counts_rows and max(column.steps) > 1 and not epoch_unit(column)
    return period if jumps else None


def tick_by_count(layout: Layout, column: StampColumn, rate: float) -> Fraction | None:
    """Any tick will do where a counter shows that each step is one sample."""
    if not column.forward or not column.is_whole or column.has_decimals:
        return None
    period = SECOND / Fraction(str(rate))
    count = by_count(layout, Stated(period, None, "rate"))
    return period / median_low(column.forward) if count and not count.part else None


def usual_unit(column: StampColumn, period: Fraction, slack: float) -> int | None:
    """The one in which the usual step is `period`, within a factor of `slack`."""
    step = median_low(column.forward)
    return next((tick for tick in EPOCH_STEPS if 1 / slack < step * tick / period < slack), None)
