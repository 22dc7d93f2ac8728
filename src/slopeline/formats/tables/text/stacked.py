"""Merges multi-row headers, in which a name spans the columns under it, into `knee.X`."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise, takewhile

from slopeline.formats.tables.names import is_counter
from slopeline.formats.tables.text.markers import NUMBERED_AXIS, marker_indices
from slopeline.ingest.time_names import is_bare_unit, names_time, time_rank

Row = Sequence[str]

_AXIS = re.compile(r"[RTFMC]?[XYZW]\d*|likelihood", re.I)
_KIND = re.compile(
    r"(rigid body|bone)( marker)?|marker|position|rotation|.* (error|quality)|error per .*", re.I
)
_CODE = re.compile(r"[\d.]+|[0-9A-F:]{8,}")
_NOT_NAMES = ("id", "parent", "scorer", "type")


class MisplacedError(Exception):
    """The names above numbered axes do not start where the numbers change."""


def stacked_names(above: Sequence[Row], lowest: Row) -> list[str] | None:
    """Return a name for each column, or None if the rows `above` add nothing to `lowest`.

    Each name starts with its cell in the best of those rows. Other rows are added only to make
    names unique.
    """
    lowest, is_completed = _with_clocks_from(above, lowest)
    labelled = bool(above) and all(row[0] and row[0] != row[1] and row[1] for row in above)
    labelled &= lowest.count(lowest[0]) == 1
    lead = max(len(list(takewhile(_is_clock, lowest))), labelled)
    columns = [k for k in range(lead, len(lowest)) if not _is_clock(lowest[k])]
    axes = [k for k in columns if lowest[k]]
    blocks = marker_indices([lowest[k] for k in axes]) or []
    rows = [_filled_right(_unpacked(row, axes, blocks)) for row in above]
    # Only the nearest row may have a name of its own for each column.
    order = [n for n in reversed(range(len(rows))) if any(rows[n][k] for k in columns)]
    order = [n for n in order if n == len(rows) - 1 or _spans(rows[n], columns)]
    if not order:
        return None
    # Of two equally good rows, the lower one has only IDs.
    first = max(order, key=lambda n: (_score(above[n][:lead], [rows[n][k] for k in columns]), -n))
    leaves = {k: lowest[k] or above[-1][k] for k in columns}
    if is_numbered := all(map(NUMBERED_AXIS.fullmatch, filter(None, leaves.values()))):
        leaves = {k: leaf[:1] for k, leaf in leaves.items()}
    names: dict[int, str] = {}
    for _, run in groupby(sorted(columns, key=rows[first].__getitem__), rows[first].__getitem__):
        names |= _named(list(run), leaves, rows, first, order)
    before = [lowest[k] for k in columns if lowest[k]]
    if len(set(filter(None, names.values()))) <= len(set(before)) and not is_completed:
        has_margin = lowest[0] == "coords" or (is_counter(lowest[0]) and not above[first][0])
        if not (has_margin and before and all(map(_AXIS.fullmatch, before))):
            return None
    if is_numbered and blocks:
        owners = {(block, rows[first][k]) for k, block in zip(axes, blocks, strict=True)}
        if len(owners) != len(set(blocks)):
            raise MisplacedError
    header = [names.get(k, name) for k, name in enumerate(lowest)]
    return ["" if labelled and not _is_clock(lowest[0]) else header[0], *header[1:]]


def _is_clock(name: str) -> bool:
    return is_counter(name) or time_rank(name) in (0, 1, 2, 3, 4)


def _with_clocks_from(above: Sequence[Row], lowest: Row) -> tuple[list[str], bool]:
    """Fill in time columns that are named in a higher row. Also return whether any was."""
    row = list(lowest)
    for k, name in enumerate(() if names_time(lowest[1:]) else lowest):
        clock = next((cells[k] for cells in above if _is_clock(cells[k])), "")
        if clock and (not name or (is_bare_unit(name) and len(set(lowest)) < len(lowest))):
            row[k] = f"{clock} ({name})" if name else clock
    return row, row != list(lowest)


def _unpacked(row: Row, axes: list[int], blocks: list[int]) -> Row:
    """Move names that are listed side by side so that each stands over its block of axes."""
    if not blocks:
        return row
    first, count = axes[0], max(blocks) + 1
    names = row[first : first + count]
    if not all(names) or any(row[first + count :]) or len(set(names)) < count:
        return row
    cells = [*row[:first], *[""] * (len(row) - first)]
    for k, block in zip(axes, blocks, strict=True):
        cells[k] = names[block]
    return cells


def _filled_right(row: Row) -> list[str]:
    """Copy each name into the empty cells to its right."""
    cells = list(row)
    if not any(a and a == b for a, b in pairwise(row)):
        for k in range(1, len(cells)):
            cells[k] = cells[k] or cells[k - 1]
    return cells


def _spans(row: Row, columns: list[int]) -> bool:
    return 2 * len(list(groupby(row[k] for k in columns))) <= len(columns) + 1


def _score(margin: Row, cells: list[str]) -> tuple[bool, bool, int]:
    """Score how likely a row is to hold names, and not types or IDs."""
    label = next((cell.casefold() for cell in reversed(margin) if cell), "")
    others = all(_KIND.fullmatch(cell) or _CODE.fullmatch(cell) for cell in cells if cell)
    return label in ("name", "bodyparts"), not (others or label in _NOT_NAMES), len(set(cells))


def _named(
    columns: list[int], leaves: dict[int, str], rows: list[list[str]], first: int, order: list[int]
) -> dict[int, str]:
    def names(used: set[int]) -> dict[int, str]:
        parts = {k: [*(rows[n][k] for n in sorted(used)), leaves[k]] for k in columns}
        return {k: ".".join(dict.fromkeys(filter(None, parts[k]))) * bool(leaves[k]) for k in parts}

    def alike(used: set[int]) -> int:
        return sum(n - 1 for name, n in Counter(names(used).values()).items() if name)

    used = {first}
    for row in sorted(order, key=lambda n: bool(_CODE.fullmatch(rows[n][columns[0]]))):
        if alike(used | {row}) < alike(used):
            used.add(row)
    return names(used)
