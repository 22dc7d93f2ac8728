"""Finds the layout of delimited text: its delimiter, its header and its first row of data."""

import re
from bisect import bisect
from collections import Counter
from itertools import groupby, pairwise, takewhile
from statistics import median_low

import numpy as np

from slopeline.errors import SettingError, SlopelineError
from slopeline.formats.tables.cells import DATA, DecimalMark, Kind, kind_of
from slopeline.formats.tables.layout import (
    COMMENT,
    MAX_COLUMNS,
    BadRowError,
    Layout,
    column_kind,
    too_many_columns,
)
from slopeline.formats.tables.names import unique_names
from slopeline.formats.tables.text.delimiters import (
    DELIMITERS,
    TAB_RUNS,
    find_delimiter,
    join_quoted,
    split,
)
from slopeline.formats.tables.text.head_row import HeadRow
from slopeline.formats.tables.text.header import NO_HEADER, Header
from slopeline.formats.tables.text.markers import marker_starts
from slopeline.formats.tables.text.readings import FEWEST_ROWS, refuse_decimal_commas
from slopeline.ingest.time_names import names_time, time_rank

_MAX_SETTING_ROWS = 30  # rows that have a setting beside them


class TableEnds(Exception):
    """Another table starts, below the one whose header the user has named."""


class Delimited(Layout):
    """The layout of delimited `lines`, which follow `skipped` earlier lines of the file.

    `header` is the index of the line with the names, if the user has given it, or `NO_HEADER`.
    """

    def __init__(
        self, lines: list[str], file: str, delimiter: str | None, skipped: int, header: int | None
    ) -> None:
        self._file, self._is_named = file, header not in (None, NO_HEADER)
        lines = join_quoted(lines)
        self.delimiter = delimiter or find_delimiter(lines[max(header or 0, 0) :])
        self.default_marks = DecimalMark.EITHER if self.delimiter == ";" else DecimalMark.UNKNOWN
        spelled = DELIMITERS.get(self.delimiter)
        rows = self._rows(lines)
        if self.delimiter == "\t" and not delimiter and _is_lined_up(rows):
            self.delimiter, spelled = TAB_RUNS, "runs of tabs"
            rows = self._rows(lines)
        self._marker_starts: set[int] = set()  # a row may end before any of them
        self._full = 0
        if self.delimiter not in (" ", TAB_RUNS) and (markers := marker_starts(rows)):
            axes, self._marker_starts = markers
            self._full = axes.filled[-1] + 1
            for row in rows[rows.index(axes) + 1 :]:
                lacking = self._lacking(row.cells) * bool(row.data_cells)
                row.cells += [""] * lacking
                row.kinds += [Kind.MISSING] * lacking
        before = 0
        if header is not None and self._is_named:
            before = sum(row.index <= header for row in rows)
            rows[before:] = _one_table(rows[before:])
        first = before + self._find_data(rows[before:])
        found = Header(rows, first, lines, self.delimiter, self._column_kinds, file, skipped + 1)
        found.find(header, bool(delimiter))
        self.header, self.units, self.plain_header = found.names, found.units, found.plain
        self.settings, self.warnings = found.settings, found.warnings
        self.start = rows[first].index if found.start is None else found.start
        while not lines[self.start].strip():
            self.start += 1
        self.choices = [f"Cells are separated by {spelled}."] * (self.width > 1 and not delimiter)
        self.choices += found.choices
        if sum(map(bool, lines[: self.start])) > any(self.header):
            self.choices.append(f"The data starts on line {self.start + skipped + 1}.")
        self.preamble = lines[: self.start]
        self.sample = [r.cells for r in rows if r.index >= self.start and not r.comment]
        # Delimiters that end each line make no column.
        size, data = len(self.header), [*filter(self._is_data, rows[first:])] or rows[first:]
        while not self.header[size - 1] and not any(any(r.cells[size - 1 : size]) for r in data):
            size -= 1
        self.header, self.units = self.header[:size], self.units[:size]
        self.names = unique_names(self.header)
        self.plain_header = self.plain_header[:size]
        self._header_names = set(self.header)
        self._fewest = min(size, self.width)
        self.sample = [self._padded(cells) for cells in self.sample if self._fits(cells)]
        if self.sample and not any(self.header):
            self._take_side_settings()
        if not delimiter and self.delimiter == "," and header is None:
            above = [row for row in rows[:first] if not row.comment][-1:]
            has_one_name = any(len(row.cells) == 1 for row in above)
            if not any(self.header) or (has_one_name and not names_time(self.header)):
                refuse_decimal_commas(file, self.sample, has_one_name)
        self.points = self._find_points()
        if "field." in (*self.names, "")[1][:6]:  # as `rostopic echo -p` writes it
            stamps = (k for k, name in enumerate(self.names) if k == 0 or name.endswith(".stamp"))
            self.ticks = dict.fromkeys(stamps, 1)

    def cells(self, line: str) -> list[str] | None:
        if not line.strip() or COMMENT.match(line):
            return None
        cells = split(line, self.delimiter)
        if cells and cells[0] and (cells[0] in self._header_names or cells[0][0].isalpha()):
            self._refuse_header(cells)
        cells += [""] * self._lacking(cells)
        if any(cells) and not self._fits(cells):
            raise BadRowError(f"it has {len(cells)} cells, not {len(self.names)}")
        return self._padded(cells)

    def is_short(self, line: str) -> bool:
        return bool(line.strip()) and self._lacking(split(line, self.delimiter)) > 0

    def _lacking(self, cells: list[str]) -> int:
        """Return how many cells a row omits, if they belong to its last motion-capture markers."""
        count = len(cells) - (cells[-1:] == [""] and len(cells) not in self._marker_starts)
        return self._full - len(cells) if count in self._marker_starts else 0

    def _refuse_header(self, cells: list[str]) -> None:
        """Skip a repeated header, as in concatenated files, and refuse a different one."""
        names, header = list(filter(None, cells)), list(filter(None, self.header))
        if all(kind_of(name) is Kind.TEXT for name in names):
            if names == header:
                raise BadRowError("it repeats the header")
            if self._is_named and _is_header(cells):
                raise TableEnds
            if len(names) > 1 and len(names) == len(header):
                if self._header_names.issuperset(names):
                    raise SlopelineError(
                        "a second header has the columns in another order. Split the file there."
                    )
                if _is_header(names):
                    raise SlopelineError(
                        "a second header has other names. Split the file there, or choose a table "
                        "with `header_row` (--header-row)."
                    )

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) >= self._fewest and not any(cells[len(self.names) :])

    def _padded(self, cells: list[str]) -> list[str]:
        return cells[: len(self.names)] + [""] * (len(self.names) - len(cells))

    def _rows(self, lines: list[str]) -> list[HeadRow]:
        rows = [self._row(index, line) for index, line in enumerate(lines) if line.strip()]
        return [row for row in rows if any(row.cells) or row.comment]

    def _row(self, index: int, line: str) -> HeadRow:
        comment = COMMENT.match(line)
        cells = split(line[comment.end() :] if comment else line, self.delimiter) or [""]
        if any(cells[MAX_COLUMNS:]) and not comment:
            raise too_many_columns(self._file)
        del cells[MAX_COLUMNS:]
        return HeadRow(index, cells, [kind_of(cell) for cell in cells], bool(comment))

    def _find_data(self, rows: list[HeadRow]) -> int:
        """Learn the column kinds from the largest block of data, and return the first such row."""
        plain = [row for row in rows if not row.comment]
        blocks = [list(run) for data, run in groupby(plain, lambda r: r.data_cells > 0) if data]
        if not blocks:
            raise SettingError(
                "path",
                f"{self._file} has no rows of numbers{' in its first lines' * (len(rows) > 100)}. "
                "It should be CSV or JSON Lines, with one sample on each line. If it is, give "
                "`delimiter` (--delimiter), or `skip_rows` (--skip-rows) for a long preamble.",
            )
        block = max(reversed(blocks), key=lambda run: sum(row.weight for row in run))
        self.width = self._usual_width(block, plain)
        block = [row for row in block if len(row.cells) == self.width]
        has_footer = block[-1].kinds[0] is Kind.TEXT and block[0].kinds[0] in DATA
        columns = zip(*(row.kinds for row in block[: len(block) - has_footer]), strict=True)
        self._column_kinds = [column_kind(list(kinds)) for kinds in columns]
        alike = [k for k, row in enumerate(rows) if self._is_data(row)] or [rows.index(block[0])]
        header = self._last_header(rows[: rows.index(block[0]) + 1], alike)
        alike = [first for first in alike if first > header] or alike
        # A row with a single number belongs to a preamble, if a header comes after it.
        headers = [k for k in range(rows.index(block[0])) if len(rows[k].filled) > 1]
        last = max((k for k in headers if rows[k].is_header_for(self._column_kinds)), default=-1)
        usual = median_low(len(row.filled) for row in block)
        for k in alike:
            if k > last or len(rows[k].filled) >= min(usual, 2 + usual // 2):
                return k
        return alike[0]

    def _last_header(self, rows: list[HeadRow], alike: list[int]) -> int:
        """Return the place of the header above which numbers are only a preamble, or -1."""
        used = {k for k, kind in enumerate(self._column_kinds) if kind in DATA}
        headers = [
            k
            for k, row in enumerate(rows)
            if row.is_header_for(self._column_kinds)
            and Kind.DATE not in row.kinds
            and len(row.cells) > max(used, default=0)
            and 2 * len({row.cells[n] for n in used.intersection(row.filled)}) > len(used)
            and next((n for n in range(k + 1, len(rows)) if rows[n].data_cells), -1) in alike
        ]
        timed = [k for k in headers if rows[k].names_time]
        # A header that comes again, after many rows or after a time series is a fault in the data.
        sure = [k for k in timed if _is_header(rows[k].cells)]
        early = [k for k in sure or headers if bisect(alike, k) < FEWEST_ROWS] or timed[:1]
        early = [k for k in early if k in sure and k + 2 in alike][:1] or early
        return next((k for k in early if rows[k].cells == rows[early[-1]].cells), -1)

    @staticmethod
    def _usual_width(block: list[HeadRow], rows: list[HeadRow]) -> int:
        widths = Counter(len(row.cells) for row in block)
        above = rows[: rows.index(block[0])][-1:]
        # Trust the header's width over rows that are short or broken.
        if above and above[0].names_time and 4 * widths[len(above[0].cells)] >= len(block):
            return len(above[0].cells)
        return max(widths, key=lambda width: widths[width] * width)

    def _is_data(self, row: HeadRow) -> bool:
        if not row.data_cells or len(row.cells) < self.width or any(row.cells[self.width :]):
            return False
        pairs = zip(self._column_kinds, row.kinds, strict=False)
        return all(kind in (usual, Kind.MISSING) for usual, kind in pairs if usual in DATA)

    def _take_side_settings(self) -> None:
        """Take the settings that an oscilloscope writes beside the first rows of data."""
        filled = self.filled.sum(axis=0)
        short = (
            (filled <= _MAX_SETTING_ROWS)
            & (filled < len(self.sample))
            & ~self.filled[-3:].all(axis=0)
        )
        keys = [k for k in range(len(self.names) - 1) if short[k : k + 2].all()]
        keys = [k for k in keys if kind_of(self.sample[0][k]) is Kind.TEXT and not short.all()]
        if not keys or keys[0]:
            return
        self.plain_header, self.header = self.header, list(self.header)
        for key, end in pairwise([*keys, len(self.names)]):
            notes = {row[key]: row[key + 1] for row in self.sample[:_MAX_SETTING_ROWS]}
            self.settings = [*self.settings, *notes.items()]
            if len(data := [k for k in range(key, end) if not short[k]]) == 2:
                self.header[data[0]], self.header[data[1]] = "Time", notes.get("Source", "")
        self.names = unique_names(self.header)
        notes_and_times = short | (np.array(self.header) == "Time")
        self.not_channels = tuple(np.array(self.names)[notes_and_times].tolist())
        self.choices = [choice for choice in self.choices if "no header" not in choice]
        self.choices.append("The settings beside the first rows are skipped.")

    def _find_points(self) -> list[range]:
        """Return each marker's X, Y, Z columns, in formats that write 0, 0, 0 for an unseen one."""
        if not any(key in ("NO_OF_MARKERS", "NumMarkers") for key, _ in self.settings):
            return []
        axes = "".join(name[-1] if name[-2:-1] in (".", " ") else "-" for name in self.names)
        return [range(*match.span()) for match in re.finditer("XYZ", axes)]


def _is_header(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and any(time_rank(cell) in (0, 1, 2) for cell in cells)


def _one_table(rows: list[HeadRow]) -> list[HeadRow]:
    """Return the rows up to the header of another table."""
    first = next((k for k, row in enumerate(rows) if row.data_cells), 0)
    rest = takewhile(lambda r: r.data_cells or r.comment or not _is_header(r.cells), rows[first:])
    return [*rows[:first], *rest]


def _is_lined_up(rows: list[HeadRow]) -> bool:
    """Tell whether the data lines up with the header only if runs of tabs count as one."""
    data = [row.filled for row in rows[-200:] if row.data_cells == len(row.filled) > 1]
    if not data or all(filled[-1] < len(filled) for filled in data):
        return False
    count = median_low(map(len, data))
    words = [r for r in rows if not r.data_cells and len(r.filled) > 1 and not r.comment]
    header = next(
        (row.filled for row in words if row.names_time), words[-1].filled if words else []
    )
    if len(header) != count or 10 * sum(len(filled) != count for filled in data) > len(data):
        return False
    has_index = header[0] > 0 and data[0][0] == 0
    return not has_index and any(len(filled) == count and filled != header for filled in data)
