"""Chooses a table's time columns and channels, in any format."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import (
    DecimalMark,
    Kind,
    is_ambiguous,
    kind_of,
    plain_number,
    quoted,
)
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.mixed_signals import mixed_signals
from slopeline.formats.tables.names import find_column, unique_names
from slopeline.formats.tables.reader import Chunk, Reader, Request
from slopeline.formats.tables.signals import Splitter, is_merged
from slopeline.formats.tables.time.finder import TimeFinder
from slopeline.formats.tables.time.header_stamps import topic_clocks
from slopeline.formats.tables.time.side_clocks import SideClocks
from slopeline.formats.tables.time.stamps import TimeColumn
from slopeline.ingest.time_names import is_bare_unit


class Selection:
    """A reader parses the columns `read`, times them by `clock`, and calls `finish`."""

    def __init__(self, layout: Layout, file: str, request: Request) -> None:
        self._file = file
        merged = is_merged(layout)
        found = TimeFinder(layout, file, request, merged)
        self.choices = [*layout.choices, found.choice]
        self.clock, self._rate = found.clock, found.even_rate
        stretch, self._report = request.stretch or Fraction(1), request.report
        self._axis = replace(found.axis, stretch=stretch)
        tick = found.clock.tick_ns if found.clock else None
        self._tick_ns = tick and abs(tick * stretch)
        self.warnings = [*layout.warnings, *found.warnings]
        clocks: dict[int, TimeColumn] = {}
        stamps: set[int] = set()
        copies: set[int] = set()
        if found.clock and request.time is request.axis is None:  # a named one is for all channels
            side = SideClocks(layout, file, found.clock)
            clocks = side.clocks | (topic_clocks(layout, file, found.clock) if merged else {})
            copies = side.copies
            stamps = {part.column for own in clocks.values() for part in own.parts} - copies
            stamps |= {k for k in copies if is_bare_unit(layout.units[k])}
            self.warnings += side.warnings
        if request.columns is None:
            channels = self._every_channel(layout, found.not_channels | stamps)
            self._names = tuple(layout.names[column] for column in channels)
        else:
            channels = self._chosen_channels(layout, request.columns)
        self._check_marks(layout, channels + ([found.clock.column] if found.clock else []))
        clocks = {column: clocks[column] for column in channels if column in clocks}
        others = any(c != found.clock and c.column not in copies for c in clocks.values())
        if others:
            self._rate = None  # it was found for the first clock alone
        self.warnings += mixed_signals(layout, None if clocks else found.clock, channels)
        if clocks and not merged and found.clock:  # a row may have no time in the first column
            clocks, self.clock = dict.fromkeys(channels, found.clock) | clocks, None
        self.clock = self.clock and self.clock.stretched(stretch)
        self._clocks = clocks = {k: clock.stretched(stretch) for k, clock in clocks.items()}
        self._rate = self._rate and float(Fraction(str(self._rate)) / abs(stretch))
        self._all_names = layout.names
        self.is_split = bool(clocks) or bool(merged and found.clock)
        self._counter = None if self.is_split else _counter(layout, found.not_channels)
        self._points = [point for point in layout.points if set(point) & set(channels)]
        helpers = [part.column for clock in clocks.values() for part in clock.parts]
        helpers += [column for point in self._points for column in point]
        helpers += [] if self._counter is None else [self._counter]
        self.read = list(dict.fromkeys(channels + helpers))
        self._place = {column: k for k, column in enumerate(self.read)}
        self._splitter = None
        if self.is_split:
            self._splitter = Splitter(layout, channels, self.read, clocks, merged)
            self.choices += ["Each signal is taken on its own rows."] * (merged or others)
            if others:
                self.choices.append("Signals that have a time column of their own go by that.")
        if self._points:
            self.choices.append("A marker at 0, 0, 0 counts as missing.")

    def describe(self, reader: Reader) -> None:
        reader.names, reader.tick_ns, reader.rate = self._names, self._tick_ns, self._rate
        reader.axis = self._axis
        reader.choices += self.choices
        if self._splitter and not self._splitter.is_one_signal:
            reader.signals = self._splitter.signals

    def finish(self, chunk: Chunk) -> Iterator[Chunk]:
        for point in self._points:
            places = [self._place[column] for column in point]
            chunk.values[np.ix_((chunk.values[:, places] == 0).all(axis=1), places)] = np.nan
        if self._splitter:
            self._report_untimed(chunk)
            yield from self._splitter.split(chunk)
        else:
            seq = None if self._counter is None else chunk.values[:, self._place[self._counter]]
            values = np.ascontiguousarray(chunk.values[:, : len(self._names)])
            yield replace(chunk, values=values, seq=seq)

    def _report_untimed(self, chunk: Chunk) -> None:
        """Report each channel that has values where its own time column has none."""
        filled = chunk.values == chunk.values
        for column, clock in self._clocks.items():
            if (filled[:, self._place[column]] > filled[:, self._place[clock.column]]).any():
                name, time = (quoted(self._all_names[k]) for k in (column, clock.column))
                problem = f"values of {name} are skipped where {time} is empty."
                self._report("skipped_rows", f"{self._file}: {problem}")

    def _every_channel(self, layout: Layout, taken: set[int]) -> list[int]:
        others = [k for k in range(len(layout.names)) if k not in taken]
        others = [k for k in others if layout.names[k] not in layout.not_channels]
        if any(layout.header):  # a column with no name and no values is only spacing
            others = [k for k in others if layout.header[k] or layout.kinds[k] is not Kind.MISSING]
        if text := [k for k in others if layout.kinds[k] in (Kind.TEXT, Kind.DATE)]:
            listed = ", ".join(quoted(layout.names[k]) for k in text[:12])
            self.choices.append(f"Text columns are skipped: {listed}{', ...' * (len(text) > 12)}.")
        if others[:1] == [0] and _is_row_index(layout):
            self.choices.append("The first column is skipped: it has no name and counts rows.")
            others.pop(0)
        if channels := sorted(set(others) - set(text)):
            return channels
        cells = (cell for k in text for cell in layout.column(k))
        example = next((cell for cell in cells if kind_of(cell) in (Kind.TEXT, Kind.DATE)), None)
        raise SettingError(
            "path",
            f"{self._file} has no column of numbers besides the time"
            f"{f', only text such as {quoted(example)}' if example else ''}. "
            "Save each channel as a column of plain numbers.",
        )

    def _chosen_channels(self, layout: Layout, columns: Sequence[str]) -> list[int]:
        if not columns:
            raise SettingError("columns", "is empty. Name a column, or leave it out to read all.")
        channels: list[int] = []
        self._names = ()
        plain = unique_names(layout.plain_header)
        for wanted in columns:
            if wanted in plain and wanted not in layout.names:
                column = plain.index(wanted)
                self._names += (wanted,)
            else:
                column = find_column("columns", wanted, layout.names, self._file)
                self._names += (layout.names[column],)
            name, cells = quoted(layout.names[column]), layout.column(column)
            if column in channels:
                raise SettingError("columns", f"names {name} twice. Name it once.")
            if layout.kinds[column] in (Kind.TEXT, Kind.DATE) and not any(
                kind_of(cell) is Kind.NUMBER for cell in cells
            ):
                raise SettingError(
                    "columns",
                    f"column {name} of {self._file} holds text such as "
                    f"{quoted(max(cells, key=bool))}. Name columns of numbers.",
                )
            channels.append(column)
        return channels

    def _check_marks(self, layout: Layout, columns: list[int]) -> None:
        """Refuse 1,234 where nothing shows what its comma means."""
        commas = False
        for column in columns:
            marks = layout.marks[column]
            cells = [c for c in layout.column(column) if "," in c and kind_of(c) is Kind.NUMBER]
            commas |= bool(cells) and marks is not DecimalMark.POINT
            if unclear := [cell for cell in cells if plain_number(cell, marks) is None]:
                raise SettingError(
                    "path",
                    f"{quoted(unclear[0])} in column {quoted(layout.names[column])} of "
                    f"{self._file} is ambiguous: its comma may mark decimals or thousands. "
                    "Save the numbers with a decimal point and no thousands separator.",
                )
        if commas:
            self.choices.append("Numbers have decimal commas.")
        if layout.default_marks is DecimalMark.EITHER:  # with semicolons, 1.234 may mean either
            for column in columns:
                cells = [cell for cell in layout.column(column) if "." in cell]
                if cells and all(map(is_ambiguous, cells)):
                    number = plain_number(cells[0], layout.marks[column])
                    self.choices.append(f"{quoted(cells[0])} is read as {float(number or 0):g}.")
                    break


def _counter(layout: Layout, taken: set[int]) -> int | None:
    """Return the column `seq` if it counts samples. It could also be a trial's number."""
    if "seq" not in layout.names or (column := layout.names.index("seq")) in taken:
        return None
    cells = [cell.removesuffix(".0") for cell in layout.column(column)]
    counts = [int(cell) for cell in cells if cell.isascii() and cell.isdigit() and len(cell) < 20]
    by_one = sum(b - a == 1 for a, b in pairwise(counts))
    return column if 2 * by_one > len(cells) - 1 > 0 else None


def _is_row_index(layout: Layout) -> bool:
    """Tell whether the first column is the index that pandas and R write."""
    nameless = any(layout.header) and not layout.header[0]
    return nameless and all(cell.isdigit() for cell in layout.column(0))
