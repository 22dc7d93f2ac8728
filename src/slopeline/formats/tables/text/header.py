"""Finds the column names, units and settings in the lines above the data."""

import re
from itertools import pairwise

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import Kind, quoted
from slopeline.formats.tables.layout import COMMENT
from slopeline.formats.tables.text.delimiters import DELIMITERS, split
from slopeline.formats.tables.text.head_row import HeadRow
from slopeline.formats.tables.text.markers import last_axis, marker_starts
from slopeline.formats.tables.text.readings import (
    Reading,
    by_delimiter,
    earlier_table,
    is_unit,
    is_units,
    times_in,
    two_readings,
)
from slopeline.formats.tables.text.stacked import MisplacedError, stacked_names
from slopeline.formats.tables.time.stated import Setting, settings_in
from slopeline.ingest.time_names import is_bare_unit, names_time

NO_HEADER = -1

_SPACED_NAME = re.compile(r"[^\s,]+(?: ?[(\[][^()\[\]]{0,40}[)\]])?")
_REMARK = re.compile(r"comment|remark|note|event|label|mark|annotation|tag|flag|status", re.I)
_LIST = re.compile(r"[A-Z]+_NAMES")
_MOST_ROWS = 7  # in a header


class Header:
    """Parses the `rows` above `first`. `shape` is each column's kind; `first_line` numbers
    `lines[0]`."""

    def __init__(
        self,
        rows: list[HeadRow],
        first: int,
        lines: list[str],
        delimiter: str,
        shape: list[Kind],
        file: str,
        first_line: int,
    ) -> None:
        self._lines, self._delimiter, self._shape = lines, delimiter, shape
        self._file, self._first_line = file, first_line
        self._above, self._data = rows[:first], [row for row in rows[first:] if row.data_cells]
        self._used = [k for k, kind in enumerate(shape) if kind is not Kind.MISSING]
        self._line_step = min((b.index - a.index for a, b in pairwise(rows)), default=1)
        self._width = len(shape)
        self._filled = 1 + self._used[-1]
        self.names = self.units = [""] * self._width
        self.plain: list[str] = []
        self.start: int | None = None
        """The line after the header, if that is not the first row of data."""
        self.choices: list[str] = []
        self.warnings: list[str] = []
        self.settings = self._settings(self._above)
        markers = marker_starts(self._above)
        self._axes = markers[0] if markers else None

    def find(self, given: int | None, has_delimiter: bool) -> None:
        """Take the names from the line with the index `given`, or guess it and check the guess."""
        above, self._is_guess = self._above, not has_delimiter
        if given is None:
            if self._axes and self._delimiter in ",\t;|" and last_axis(self._axes) >= self._width:
                raise self._count_error(self._axes)
            self._find(above)
        elif given == NO_HEADER:
            self._use_no_header([])
        elif row := next((row for row in above if row.index == given and row.filled), None):
            names = self._as_names(row) or row.cells + [""] * (self._width - len(row.cells))
            self._use_header(row, names, above)
        else:
            line = given + self._first_line
            raise SettingError("header_row", f"line {line} of {self._file} is empty. Count from 1.")

    def _settings(self, above: list[HeadRow]) -> list[Setting]:
        """Extract the keys that have a number after or under them, which are not column names."""
        found = [s for row in above for s in settings_in(self._lines[row.index], self._delimiter)]
        for row, below in pairwise(above):
            pairs = enumerate(zip(row.kinds, below.kinds, strict=False))
            for k in [k for k, kinds in pairs if kinds == (Kind.TEXT, Kind.NUMBER)]:
                found += [(row.cells[k], below.cells[k])] * (not row.data_cells)
                if (
                    k >= self._filled
                    and below.kinds[0] is Kind.TEXT
                    and not _LIST.fullmatch(row.cells[0])
                ):
                    _erase(row, k)
                    _erase(below, k)
        for row in above:
            for k in [k for k in row.filled if k >= self._filled and "=" in row.cells[k]]:
                _erase(row, k)
        if any(row.cells[0].casefold() == "frame" for row in above):
            alone = [row for row in above if row.filled == [0] and row.data_cells]
            found += [("rate", row.cells[0]) for row in alone]
        return found

    def _find(self, above: list[HeadRow]) -> None:
        found = []  # the nearest first
        for row in [row for row in above[::-1] if not row.is_only_data][:30]:
            if row.is_header_for(self._shape) and (names := self._as_names(row)):
                found.append((row, names))
        # A title names one column at most, and a comment must name a time or touch the data.
        fewest = 1 if self._filled <= 2 else 2
        found = [
            (row, names)
            for row, names in found
            if sum(map(bool, names)) >= fewest
            and (not row.comment or row is above[-1] or names_time(names))
        ]
        listed = next((row for row in above if _LIST.fullmatch(row.cells[0])), None)
        if listed and not any(
            row.index > listed.index and all(names[k] for k in self._used) for row, names in found
        ):
            self._use_name_list(listed)
        elif found:
            found = [
                one for one in found if not any(self._ends_above(one[0], *two) for two in found)
            ]
            found = [low for low, high in pairwise(found) if not self._explains(low, high)] + found[
                -1:
            ]
            row, names = min(found, key=lambda candidate: self._rank(*candidate))
            self._refuse_rivals(row, names, found)
            self._use_header(row, names, above)
            if row.index + self._first_line > 1:
                self.choices.append(f"The header is on line {row.index + self._first_line}.")
        else:
            self._use_no_header(above)

    def _ends_above(self, row: HeadRow, lower: HeadRow, names: list[str]) -> bool:
        """Tell whether `row` has values of its own, above a complete header `lower`."""
        between = [other for other in self._above if row.index < other.index < lower.index]
        has_values = any(r.data_cells and not r.is_header_for(self._shape) for r in between)
        return has_values and self._is_complete(names) and not is_units(names)

    def _explains(self, low: tuple[HeadRow, list[str]], high: tuple[HeadRow, list[str]]) -> bool:
        """Tell whether `low` has the units of the names just above it, though not only units."""
        has_units = any(len(name) > 1 and is_unit(name) for name in low[1])
        is_named = self._is_complete(high[1]) and min(times_in(high[1], self._data), default=9) < 4
        is_next = low[0].index - high[0].index == self._line_step and not high[0].comment
        return has_units and is_named and is_next and not any(map(is_unit, filter(None, high[1])))

    def _rank(self, row: HeadRow, names: list[str]) -> tuple[bool, ...]:
        """Return a sort key that is lowest for the likeliest header row."""
        named = sum(bool(names[k]) for k in self._used)
        title = 2 * named <= len(self._used) and bool(names[0])
        timeless = not (times_in(names, self._data) or names[0].casefold() == "frame")
        return is_units(names), title, row.comment, row.data_cells > 0, timeless

    def _refuse_rivals(
        self, row: HeadRow, names: list[str], found: list[tuple[HeadRow, list[str]]]
    ) -> None:
        """Refuse the header `row` if another reading accounts for the file as well."""
        first, ours = self._data[0], self._reading(row, names, self._data[0])
        table = earlier_table([other for other in self._above if other.index < row.index])
        if table and table.cells != row.cells:
            below = next(r for r in self._above if r.index > table.index and r.data_cells)
            theirs = self._reading(table, table.cells, below)
            raise two_readings(self._file, "it has two tables", theirs, ours)
        spare = [name for name in names[self._width :] if name and not _REMARK.search(name)]
        if spare and min(times_in(names, self._data, len(spare)), default=9) < 4:
            doubt = f"the header has {len(names)} names, but the rows have {self._width} cells"
            theirs = "Or delete its first names", names[len(spare) :], first.cells
            raise two_readings(self._file, doubt, ours, theirs)
        is_sure = min(times_in(names, self._data), default=0) < 4
        for other, others in found:
            if other.index <= row.index or other.comment or other.data_cells or is_units(others):
                continue
            count = sum(row.index < r.index <= other.index for r in self._above)
            is_apart = other.index - row.index > self._line_step * count
            are_names = 2 * sum(is_unit(others[k]) for k in self._used) <= len(self._used) - 1
            if are_names and self._is_complete(others) and (is_apart or not is_sure):
                theirs = self._reading(other, others, first)
                raise two_readings(self._file, "two lines could be its header", ours, theirs)

    def _reading(self, row: HeadRow, names: list[str], data: HeadRow) -> Reading:
        return f"With --header-row {row.index + self._first_line}", names, data.cells

    def _use_header(self, row: HeadRow, names: list[str], above: list[HeadRow]) -> None:
        self.names, self.start, place = names, row.index + 1, above.index(row)
        below = []
        for other in above[place + 1 :]:
            if other.data_cells and not other.is_header_for(self._shape):
                break  # a damaged row of data, which will be reported
            self.start = other.index + 1
            if other.is_header_for(self._shape) and not _is_rule(other):
                cells = self._padded(self._as_names(other) or other.cells)
                below += [cells] * (not other.comment or is_units(cells))
        if not row.comment and self._delimiter != " " and len(names) > 1:
            try:
                self._stack(above[:place], row, below)
            except MisplacedError:
                raise self._error(
                    row,
                    "the names of the markers do not match their numbered axes. Put each name "
                    "over its X.",
                ) from None
        self.units = below[0] if below else [""] * len(names)
        if spare := [name for name in names[self._width :] if name and not _REMARK.search(name)]:
            self.warnings.append(
                f"the header has {len(names)} names, but the rows have {self._width} cells, so "
                f"{quoted(spare[0])} gets none. Check that the names before it are in their places."
            )

    def _stack(self, above: list[HeadRow], lowest: HeadRow, below: list[list[str]]) -> None:
        """Merge a multi-row header into one row of names, and remove the used rows from `below`."""
        stack, extent = [self.names], len(self.names)
        if self._is_complete(self.names):  # then words beyond its end are no groups of columns
            extent = 1 + max(k for k, name in enumerate(self.names) if name)
        for other in reversed(above[-_MOST_ROWS:]):
            is_setting = other.kinds[0] is Kind.NUMBER or other.filled == [0]
            # Keys and values, unless the row is as wide as the next and touches it.
            is_apart = (
                lowest.index - other.index > self._line_step or len(other.cells) < self._filled
            )
            is_setting |= is_apart and bool(other.cells[0]) and other.data_cells > 0
            lowest = other
            if other.comment or is_setting or other.filled[-1] >= extent:
                break
            stack.insert(0, self._padded(other.cells))
        only_units = is_bare_unit(self.names[0]) and all(map(is_unit, self.names[1:]))
        if only_units and not names_time([row[0] for row in stack[:-1]]):
            return  # nothing else says which column is the time
        has_groups = any(b in ("", a) for a, b in pairwise(self.names[: self._filled]))
        joined = stacked_names(stack[:-1], self.names)
        if not joined and has_groups and below and not is_units(below[0]):
            joined = stacked_names(stack, below[0])
            del below[: bool(joined)]
        if joined:
            self.plain, self.names = self.names, joined
        if self.plain and below and not self.names[0] and not any(below[0][1:]):
            self.names[0] = below.pop(0)[0]  # as pandas names its index

    def _is_complete(self, names: list[str]) -> bool:
        """Tell whether each column that holds anything has a name of its own."""
        return len({names[k] for k in self._used} - {""}) == len(self._used)

    def _padded(self, cells: list[str]) -> list[str]:
        return (cells + [""] * len(self.names))[: len(self.names)]

    def _as_names(self, row: HeadRow) -> list[str] | None:
        """Return a name for each column, or None if `row` cannot be split that way."""
        cells, line = row.cells, self._lines[row.index]
        if self._delimiter != " " and row.filled and row.filled[-1] >= self._filled:
            names = list(filter(None, cells))
            is_shifted = not all(cells[1 : row.filled[-1]])
            if is_shifted and self._delimiter == "\t" and len(names) == self._filled:
                return names + [""] * (self._width - len(names))  # tabs that only line names up
            if is_shifted and row.filled[-1] >= self._width and not all(cells[1 : self._filled]):
                return None
        while len(cells) > self._width and not cells[-1]:
            cells = cells[:-1]
        if len(cells) == self._width and self._delimiter != " ":
            return None if self._width == 1 and re.search(r"\S[\t|]+\S", line) else cells
        if self._delimiter != " " and len(cells) > 1:
            if self._filled <= len(cells) < self._width:
                return cells + [""] * (self._width - len(cells))
            # Some instruments end the header with a column for remarks, and omit it from rows.
            if len(cells) > self._width > 1 and not row.comment and names_time(cells):
                return cells
        if comment := COMMENT.match(line):
            line = re.sub(r"(?i)^\s*(columns?|fields|format):", "", line[comment.end() :])
        elif self._delimiter != " ":
            return None
        ways = [split(line, ","), split(line, "\t"), split(line, " ")]
        if line.lstrip()[:1] not in ("'", '"'):  # a quoted name is never split
            ways += _SPACED_NAME.findall(line), re.split(r"\s{2,}", line.strip())
        for names in ways:
            if len(names) == self._width:
                return names
        if self._shape[:2] == [Kind.DATE] * 2 and len(cells) == self._width - 1:
            return ["date", *cells]  # one name stands over a day and a time, with a space between
        return None

    def _use_name_list(self, row: HeadRow) -> None:
        """Take the names from a line like MARKER_NAMES: one for each column, or for each three."""
        listed = list(filter(None, row.cells[1:]))
        triples = [f"{name}.{axis}" for name in listed for axis in "XYZ"]
        names = triples if row.cells[0].startswith("MARKER") else listed
        for lead in [], ["Frame", "Time"]:
            if self._filled <= len(lead) + len(names) <= self._width:
                self.names = self._padded(lead + names)
                self.plain = [""] * self._width
                self.choices.append(f"The names are on line {row.index + self._first_line}.")
                return
        self._use_no_header([])

    def _use_no_header(self, above: list[HeadRow]) -> None:
        for row in reversed(above):
            if row.comment or _is_rule(row) or (row.filled and is_units(row.cells)):
                continue
            if row.data_cells and row.kinds[0] is not Kind.TEXT:
                self.start = row.index  # a damaged row of data, which will be reported
                continue
            self._refuse_as_header(row)
            break
        self.choices.append("There is no header, so the columns are column1, column2 and so on.")

    def _refuse_as_header(self, row: HeadRow) -> None:
        """Raise if `row`, the last above the data, is a mismatched header and not a title."""
        if not row.is_header_for(self._shape):
            return
        line, data = (self._lines[each.index] for each in (row, self._data[0]))
        for other in ",\t;|" if self._is_guess and self._delimiter == " " else ():
            names = split(line, other)
            if len(names) == len(split(data, other)) > 1:
                ours = by_delimiter(" ", [], self._data[0].cells)
                theirs = by_delimiter(other, names, split(data, other))
                doubt = "its rows have two delimiters"
                raise two_readings(self._file, doubt, theirs, ours, key="delimiter")
        has_clock = names_time(row.cells) or row.cells[0].casefold() == "frame"
        if len(row.filled) > 1 and (has_clock or row is self._axes):
            raise self._count_error(row)
        for other in "\t;|".replace(self._delimiter[0], ""):
            names = split(line, other)
            if len(names) == len(split(data, other)) > 1 and names_time(names):
                raise self._error(
                    row,
                    f"the header has {len(names)} names between {DELIMITERS[other]}, but the "
                    f"cells under them hold several numbers, between "
                    f"{DELIMITERS.get(self._delimiter[0])}. Give each number a column and a name, "
                    "or set `delimiter` (--delimiter).",
                )

    def _count_error(self, row: HeadRow) -> SettingError:
        count = row.filled[-1] + 1 if row is self._axes else len(row.filled)
        return self._error(
            row,
            f"the header has {count} names{' in other places' * (count == self._filled)}, but the "
            f"rows have {self._filled} cells. Give each column one name, and don't let the "
            "delimiter stand inside names or numbers. Or set `header_row` (--header-row): to "
            f"{row.index + self._first_line} to take these names from the left, or to 0 for none.",
        )

    def _error(self, row: HeadRow, problem: str) -> SettingError:
        return SettingError("path", f"{self._file}, line {row.index + self._first_line}: {problem}")


def _erase(row: HeadRow, column: int) -> None:
    row.cells[column], row.kinds[column] = "", Kind.MISSING


def _is_rule(row: HeadRow) -> bool:
    return not "".join(row.cells).strip("-=_*+ ")
