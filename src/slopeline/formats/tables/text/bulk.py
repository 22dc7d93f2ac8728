"""Parses clean lines quickly with NumPy, and declines any that need a cell-by-cell parse."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.cells import EXACT_FLOATS, DecimalMark
from slopeline.formats.tables.layout import COMMENT
from slopeline.formats.tables.selection import Selection
from slopeline.formats.tables.text.delimited import Delimited
from slopeline.formats.tables.text.delimiters import TAB_RUNS

_STAMP_BYTES = 48
_COMMENT_LINE = re.compile("\n" + COMMENT.pattern)


class BulkReader:
    def __init__(self, layout: Delimited, selection: Selection) -> None:
        clock, channels = selection.clock, selection.read
        self._delimiter = layout.delimiter[0]
        self._has_runs = layout.delimiter == TAB_RUNS
        self._has_times = bool(clock) or selection.is_split
        self._clock = clock
        self._count = len(channels)
        # Channels beyond `layout.width` have a name, but no cell in a usual row.
        self._places = [k for k, column in enumerate(channels) if column < layout.width]
        channels = [channels[k] for k in self._places]
        self._channels = [f"f{column}" for column in channels]
        # Every column has a field, so that NumPy counts the cells of each row.
        formats = ["U1"] * layout.width
        stamps = {part.column for part in clock.parts} if clock else set()
        used = {*channels, *stamps}
        self._usable = bool(channels) and max(used) < layout.width and stamps.isdisjoint(channels)
        if self._usable:
            for column in used:
                formats[column] = f"S{_STAMP_BYTES}" if column in stamps else "f8"
        self._dtype = np.dtype([(f"f{column}", kind) for column, kind in enumerate(formats)])
        self._surplus = [f"f{column}" for column in range(len(layout.names), layout.width)]
        numbers = used if clock and clock.tick_ns else channels
        marks = {layout.marks[column] for column in numbers}
        self._point_is_thousands = DecimalMark.COMMA in marks
        self._decimal_commas = self._delimiter != "," and marks <= {
            DecimalMark.COMMA,
            DecimalMark.EITHER,
        }

    def read(self, lines: list[str]) -> tuple[NDArray[np.int64] | None, NDArray[Any]] | None:
        """Return the timestamps and values of `lines`, or None unless all are clean rows."""
        text = "\n".join(lines)
        if not self._usable or self._needs_slow_path(text):
            return None
        if self._has_runs:
            text = re.sub(r"(?m)^\t+|\t+$|\t(?=\t)", "", text)
            lines = text.split("\n")
        if self._decimal_commas and "," in text:
            if self._clock and not self._clock.tick_ns and ", " in text:
                return None
            text = text.replace(",", ".")
            lines = text.split("\n")
        rows = self._load(lines)
        if rows is None and self._has_times and self._delimiter != " " and '"' not in text:
            rows = self._load(self._with_nan_in_empty_cells(text))
        if rows is None or len(rows) != len(lines):
            return None
        if any(np.char.str_len(rows[field]).any() for field in self._surplus):
            return None
        values = np.full((len(rows), self._count), np.nan)
        for place, field in zip(self._places, self._channels, strict=True):
            values[:, place] = rows[field]
        if (np.abs(values) >= EXACT_FLOATS).any():
            return None
        if self._clock is None:
            return None, values
        t = np.zeros(len(rows), np.int64)
        for part in self._clock.parts:
            stamps = rows[f"f{part.column}"]
            if np.char.str_len(stamps).max() == _STAMP_BYTES:
                return None
            if (more := part.read_all(stamps)) is None or np.abs(t + 1.0 * more).max() >= 2.0**63:
                return None
            t += more
        return t, values

    def _needs_slow_path(self, text: str) -> bool:
        if "\0" in text or not text.strip() or (self._point_is_thousands and "." in text):
            return True
        if '"' in text and (self._delimiter == " " or ' "' in text):
            return True
        return any(sign in text for sign in "#%/`") and bool(_COMMENT_LINE.search("\n" + text))

    def _load(self, lines: list[str]) -> NDArray[np.void] | None:
        delimiter = None if self._delimiter == " " else self._delimiter
        try:
            return np.loadtxt(
                lines, self._dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1
            )
        except ValueError:
            return None

    def _with_nan_in_empty_cells(self, text: str) -> list[str]:
        d = self._delimiter
        text = f"\n{text}\n".replace(d + d, f"{d}nan{d}").replace(d + d, f"{d}nan{d}")
        return text.replace(f"\n{d}", f"\nnan{d}").replace(f"{d}\n", f"{d}nan\n")[1:-1].split("\n")
