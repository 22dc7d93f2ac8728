"""Picks the column that holds the time, by its name and its first values."""

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import DATA, Kind, quoted
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.names import HEADER_STAMP, find_column
from slopeline.formats.tables.time.stamp_column import StampColumn, column_pair, is_held
from slopeline.ingest.time_names import DOUBTFUL, UNIT_SUFFIX, is_bare_unit, time_rank


def likeliest(
    layout: Layout, file: str, rate: float | None, is_rate_stated: bool, merged: bool
) -> tuple[StampColumn, bool] | None:
    """Return the likeliest time column, and whether its name or its dates make it certain."""
    ranked, has_rate = [], bool(rate) or is_rate_stated
    for index, (name, kind) in enumerate(zip(layout.header, layout.kinds, strict=True)):
        rank = time_rank(name)
        if kind is Kind.DATE or index in layout.ticks:
            rank = min(4 if rank is None else rank, 4)
        elif rank is None and index == 0 and _may_start_with_time(layout, has_rate):
            rank = DOUBTFUL
        if rank is not None and kind in DATA:
            ranked.append((rank, index))
    columns = [(rank, StampColumn(layout, index)) for rank, index in sorted(ranked)[:16]]
    for rank, column in columns:
        if column_pair(layout, column.index):
            return column, True
        if column.is_increasing if rank == DOUBTFUL else column.trends_upward:
            return column, rank != DOUBTFUL
    # Accept constant timestamps, which the caller reports, unless a rate can replace them.
    for rank, column in columns:
        needed = not rate and (column.dates or not column.steps) and rank != DOUBTFUL
        if (rank <= 2 or needed) and (column.values or column.dates):
            if len(column.positive_steps) > 4 and not (rate or merged):
                raise SettingError(
                    "time",
                    f"column {quoted(column.name)} of {file} goes up and down, so it is "
                    "no time. Check that the names are over their columns, or sort the rows, "
                    "or name the time with `time` (--time).",
                )
            return column, True
    return None


def header_stamp(layout: Layout, found: tuple[StampColumn, bool] | None) -> StampColumn | None:
    """Return a ROS header's timestamp column. It outranks arrival time, but not `t`."""
    if found and found[0].name in ("t", "t_ns"):
        return None
    for index, name in enumerate(layout.names):
        if HEADER_STAMP.search(name):
            column = StampColumn(layout, index)
            parts = column_pair(layout, index)
            if found and found[0].is_increasing and is_held(layout, column, found[0]):
                continue
            if column.trends_upward or (parts and any(parts[1].values)):
                return column
    return None


def named(layout: Layout, file: str, key: str, name: str) -> StampColumn:
    column = StampColumn(layout, find_column(key, name, layout.names, file))
    if not column.values and not column.dates:
        raise SettingError(
            key,
            f"column {quoted(column.name)} of {file} holds "
            f"{quoted(column.cells[0]) if column.cells else 'nothing'}, not numbers or "
            "ISO 8601 dates. Name another, or leave it out and give `rate` (--rate).",
        )
    return column


def no_time(layout: Layout, file: str) -> SettingError:
    cause = f"it has {', '.join(map(quoted, layout.names[:12]))}"
    for index, name in enumerate(layout.names):
        if time_rank(name) is not None or name.lower() == "date":
            cell = max(layout.column(index), key=bool, default="")
            cause = f"{quoted(name)} holds {quoted(cell)}, not rising numbers or ISO 8601"
            break
    return SettingError(
        "time",
        f"{file} has no column that looks like a time: {cause}. Name one with `time` "
        "(--time), or give the samples a second with `rate` (--rate). For a slope against "
        "another quantity, name that with `axis` (--axis).",
    )


def _may_start_with_time(layout: Layout, has_rate: bool) -> bool:
    """Tell whether there is no header, or the first column has a unit of time, as X[s] has."""
    suffix = None if has_rate else UNIT_SUFFIX.search(layout.header[0])
    has_unit = is_bare_unit(layout.units[0]) or bool(suffix and is_bare_unit(suffix[0]))
    return has_unit or (not any(layout.header) and len(layout.names) > 1)
