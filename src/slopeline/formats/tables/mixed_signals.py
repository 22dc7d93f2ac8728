"""Warns of a column that interleaves several signals, and of a second time column."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from slopeline.formats.tables.cells import Kind, quoted, read_value
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.time.stamps import TimeColumn

_SAMPLE_ROWS = 200  # rows
_MOST_KEYS = 32
_KEY_WORDS = ("id", "sensor", "channel", "joint", "motor", "device", "marker", "node", "tag")


def mixed_signals(
    layout: Layout, clock: TimeColumn | None, channels: Sequence[int]
) -> Iterator[str]:
    names = [quoted(name) for name in layout.names]
    if mixed := _interleaved(layout, channels):
        key, channel = (names[column] for column in mixed)
        yield (
            f"{channel} seems to hold several signals, which take turns by {key}, so its "
            "derivatives would be wrong. Give each signal a column or a file of its own."
        )
    if clock is None:
        return
    for k, name in enumerate(layout.header):
        again = name and name == layout.header[clock.column] and k != clock.column
        if again and k in channels and layout.column(k) != layout.column(clock.column):
            yield (
                f"{names[k]} is a second time column, but all channels use {names[clock.column]}. "
                "Read those that belong to it with `time` (--time) and `columns` (--columns)."
            )
            break


def _interleaved(layout: Layout, channels: Sequence[int]) -> tuple[int, int] | None:
    """Find a column of labels, and a channel that is far smoother when split by them."""
    rows = layout.sample[:_SAMPLE_ROWS]
    keys = [
        k
        for k, name in enumerate(layout.names)
        if layout.kinds[k] is Kind.TEXT or name.lower().endswith(_KEY_WORDS)
    ]
    for key in keys[:8]:
        labels = [row[key] for row in rows]
        changes = sum(a != b for a, b in pairwise(labels))
        if 4 * changes < len(rows) or len(set(labels)) > min(_MOST_KEYS, changes / 3):
            continue
        by_label = sorted(rows, key=lambda row: row[key])
        for k in [k for k in channels if k != key][:16]:
            together, apart = (_typical_change(layout, order, k) for order in (rows, by_label))
            if together > 3 * apart:
                return key, k
    return None


def _typical_change(layout: Layout, rows: list[list[str]], column: int) -> float:
    """Return the 80th percentile of a column's absolute first differences."""
    values = [read_value(row[column], layout.marks[column]) for row in rows]
    finite = [v for v in values if v is not None and math.isfinite(v)]
    steps = sorted(abs(b - a) for a, b in pairwise(finite))
    return steps[len(steps) * 4 // 5] if steps else 0
