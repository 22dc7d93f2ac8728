"""Parses motion-capture headers, which name each marker once, over its first axis."""

import re
from collections.abc import Sequence
from itertools import pairwise

from slopeline.formats.tables.text.head_row import HeadRow

NUMBERED_AXIS = re.compile(r"([XYZ])(\d+)", re.I)

_AXIS = re.compile(r"[RT]?[XYZ]\d*'*", re.I)
_FIRST_AXIS = re.compile(r"[RT]?X\d*'*", re.I)


def marker_starts(rows: list[HeadRow]) -> tuple[HeadRow, set[int]] | None:
    """Return the row of axis names, and the column at which each marker starts."""
    for above, row in pairwise(rows):
        if not (above.data_cells or row.data_cells or above.comment or row.comment):
            starts = {k for k in above.filled if _starts_marker(above, row, k)}
            if starts and all(row.cells[min(starts) : row.filled[-1]]):
                return row, starts
    return None


def last_axis(row: HeadRow) -> int:
    return max(k for k in row.filled if _AXIS.fullmatch(row.cells[k]))


def _starts_marker(above: HeadRow, axes: HeadRow, k: int) -> bool:
    if not 0 < k < len(axes.cells) - 1 or any(above.cells[k + 1 : k + 2]):
        return False
    return bool(_FIRST_AXIS.fullmatch(axes.cells[k]) and axes.cells[k + 1])


def marker_indices(axes: Sequence[str]) -> list[int] | None:
    """Return each axis's marker index, from its number or from how the axes repeat."""
    numbered = [NUMBERED_AXIS.fullmatch(axis) for axis in axes]
    if all(numbered):
        numbers = [match[2] for match in numbered if match]
        places = {number: k for k, number in enumerate(dict.fromkeys(numbers))}
        return [places[number] for number in numbers]
    size = len(set(axes))
    repeats = size < len(axes) and list(axes) == list(axes[:size]) * (len(axes) // size)
    return [k // size for k in range(len(axes))] if repeats else None
