"""Parses lines into chunks. A bad cell becomes missing, a bad row is skipped; both are reported."""

import math
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SlopelineError
from slopeline.formats.tables.cells import Kind, kind_of, plain_number, quoted, read_value
from slopeline.formats.tables.layout import BadRowError, Layout
from slopeline.formats.tables.reader import Chunk, Report
from slopeline.formats.tables.selection import Selection
from slopeline.formats.tables.text.bulk import BulkReader
from slopeline.formats.tables.text.cutoff import is_cut_off
from slopeline.formats.tables.text.delimited import Delimited, TableEnds
from slopeline.formats.tables.text.delimiters import join_quoted
from slopeline.formats.tables.text.lines import BLANK

MAX_ROWS = 8192
_MAX_CELLS = 1 << 19
_RETRY_ROWS = 256  # one bad cell slows down only this many rows
_FEWEST_FOR_BULK = 12  # below this, setting up NumPy costs more than it saves

_Row = tuple[int | None, list[float | int]]


class RowReader:
    def __init__(self, layout: Layout, selection: Selection, file: str, report: Report) -> None:
        self._layout, self._clock, self._channels = layout, selection.clock, selection.read
        self._file, self._report = file, report
        self._is_counted = not (selection.clock or selection.is_split)  # row number gives time
        self._bulk = BulkReader(layout, selection) if isinstance(layout, Delimited) else None
        self._most_rows = min(MAX_ROWS, _MAX_CELLS // len(layout.names))
        self._one_column = isinstance(layout, Delimited) and len(layout.names) == 1
        self.line = layout.start
        self._recent: deque[str] = deque(maxlen=64)
        self._lost = self.has_ended = False
        self._empty_rows = 0

    def read(self, lines: list[str]) -> Iterator[Chunk]:
        if isinstance(self._layout, Delimited):
            lines = join_quoted(lines)
        yield from self._read_in_parts(lines, self._most_rows)
        self._recent.extend(lines[-64:])

    def _read_in_parts(self, lines: list[str], size: int) -> Iterator[Chunk]:
        for start in range(0, len(lines), size):
            if self.has_ended:
                return
            part = lines[start : start + size]
            quick = len(part) >= _FEWEST_FOR_BULK and not self._empty_rows
            if quick and not self._is_counted and _are_blank(part):
                self.line += len(part)
            elif quick and self._bulk and (arrays := self._bulk.read(part)):
                self.line += len(part)
                yield self._chunk(*arrays)
            elif self._bulk and len(part) > _RETRY_ROWS:
                yield from self._read_in_parts(part, _RETRY_ROWS)
            else:
                yield from self._read_cell_by_cell(part)

    def finish(self, tail: str, truncated: bool) -> Iterator[Chunk]:
        """Read the line that has no line end, unless it was cut off."""
        if truncated:
            self.line += 1
            self.report_at_line(
                "skipped_rows", "the gzip data is cut off here, so the rest is lost."
            )
        elif self._is_cut_off(tail):
            self.line += 1
            self.report_at_line(
                "skipped_rows",
                f"skipped, as it looks cut off at {quoted(tail[-30:])}. "
                "If it is whole, end the file with a line break.",
            )
        else:
            yield from self._read_cell_by_cell([tail])
            if self._layout.inside_row:
                self.report_at_line("skipped_rows", "the last object is cut off, so it is skipped.")

    def report_at_line(self, counter: str, problem: str, column: int | None = None) -> None:
        place = f"{self._file}, line {self.line}"
        if column is not None:
            place += f", column {column + 1} ({quoted(self._layout.names[column])})"
        self._report(counter, f"{place}: {problem}")

    def _read_cell_by_cell(self, lines: list[str]) -> Iterator[Chunk]:
        rows: list[_Row] = []
        for line in lines:
            self.line += 1
            try:
                row = self._row(line)
            except BadRowError as error:
                self.report_at_line(
                    "skipped_rows", f"skipped, as {error.args[0]}.", *error.args[1:]
                )
                yield from self._flush(rows)
                self._lost = True
                continue
            except TableEnds:
                self.report_at_line("skipped_rows", "another table starts, so the rest is skipped.")
                self.has_ended = True
                break
            except SlopelineError as error:
                yield from self._flush(rows)
                raise SlopelineError(f"{self._file}, line {self.line}: {error}") from None
            if row is None:
                continue
            while self._empty_rows:
                self._empty_rows -= 1
                rows.append((None, [math.nan] * len(self._channels)))
                if len(rows) >= self._most_rows:
                    yield from self._flush(rows)
            rows.append(row)
            if len(rows) >= self._most_rows:
                yield from self._flush(rows)
        yield from self._flush(rows)

    def _row(self, line: str) -> _Row | None:
        cells = self._layout.cells(line)
        if cells is None or not any(cells):
            # With no timestamps, an empty row is a missing sample, if more data follows it.
            is_row = cells is not None or (self._one_column and not line.strip())
            self._empty_rows += is_row and self._is_counted
            return None
        t = None
        if self._clock and (t := self._clock.read_row(cells)) is None:
            stamp = " ".join(cells[part.column] for part in self._clock.parts)
            raise BadRowError(_bad_stamp(stamp.strip()), self._clock.column)
        marks = self._layout.marks
        values = []
        for column in self._channels:
            value = read_value(cells[column], marks[column])
            if value is None and self._is_counted and self._has_numbers_for_text(cells):
                raise BadRowError("its words and numbers are not where a sample has them")
            if value is None:
                problem = f"{quoted(cells[column])} is not a number, so it counts as missing."
                self.report_at_line("bad_cells", problem, column)
            values.append(math.nan if value is None else value)
        return t, values

    def _has_numbers_for_text(self, cells: list[str]) -> bool:
        pairs = zip(self._layout.kinds, cells, strict=True)
        return any(usual is Kind.TEXT and kind_of(cell) is Kind.NUMBER for usual, cell in pairs)

    def _flush(self, rows: list[_Row]) -> Iterator[Chunk]:
        if rows:
            stamps, values = zip(*rows, strict=True)
            rows.clear()
            has_large_ints = any(type(value) is int for row in values for value in row)
            t = np.array(stamps, np.int64) if self._clock else None
            yield self._chunk(t, np.array(values, object if has_large_ints else np.float64))

    def _chunk(self, t: NDArray[np.int64] | None, values: NDArray[Any]) -> Chunk:
        lost, self._lost = self._lost, False
        return Chunk(t, values, lost)

    def _is_cut_off(self, tail: str) -> bool:
        layout, clock = self._layout, self._clock
        if not isinstance(layout, Delimited) or tail.endswith((layout.delimiter[0], '"', " ")):
            return False
        if layout.is_short(tail):
            return True
        rows = []
        for line in (*self._recent, tail):
            cells = None
            with suppress(BadRowError, SlopelineError, TableEnds):
                cells = layout.cells(line)
            rows.append(cells)
        last = min(layout.width, len(layout.names)) - 1
        stamps = [part.column for part in clock.parts] if clock else []
        if rows[-1] is None or last not in (*self._channels, *stamps):
            return False
        *above, cell = [row[last] for row in rows if row]
        if clock and last in stamps and clock.tick_ns is None:
            return len(cell) < min(map(len, filter(None, above)), default=0)
        numbers = [n for c in above if (n := plain_number(c, layout.marks[last]))]
        if re.fullmatch(r"[-+\d.,]+[eE][-+]?", cell):
            return True
        number = plain_number(cell, layout.marks[last])
        return number is not None and is_cut_off(number, numbers)


def _bad_stamp(cell: str) -> str:
    return f"{quoted(cell)} is not a time within range" if cell else "it has no time"


def _are_blank(lines: list[str]) -> bool:
    return not lines[0].strip(BLANK) and not "".join(lines).strip(BLANK)
