"""Compares timestamps with a known sample rate, to find their unit or to detect rounding."""

import math
from fractions import Fraction
from statistics import median_low

from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.time.stamp_column import (
    EPOCH_STEPS,
    StampColumn,
    counter_clock,
    epoch_unit,
)
from slopeline.formats.tables.time.stated import StatedRate
from slopeline.frame import SECOND
from slopeline.ingest.time_names import time_rank


def is_far_slower(column: StampColumn, stated: StatedRate) -> bool:
    is_plain = time_rank(column.name) != 4 or epoch_unit(column) or not column.positive_steps
    return not is_plain and median_low(column.positive_steps) * SECOND > 1000 * stated.step


def is_rounded(
    column: StampColumn, tick: Fraction, stated: StatedRate, least: Fraction | int
) -> bool:
    """Tell whether the timestamps are the stated rate's, rounded, with jitter over `least` ns."""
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
    """Return the tick in ns, if a counter shows that each row is one sample period."""
    if not column.positive_steps or not column.is_whole or column.has_decimals:
        return None
    period = SECOND / Fraction(str(rate))
    count = counter_clock(layout, StatedRate(period, None, "rate"))
    return period / median_low(column.positive_steps) if count and not count.part else None


def usual_unit(column: StampColumn, period: Fraction, slack: float) -> int | None:
    """Return the unit, in ns, that makes the median step `period` within a factor `slack`."""
    step = median_low(column.positive_steps)
    return next((tick for tick in EPOCH_STEPS if 1 / slack < step * tick / period < slack), None)
