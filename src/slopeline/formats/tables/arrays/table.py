"""Reads a table of arrays, and finds its time and channels by the same rules as for text."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import EXACT_FLOATS, DecimalMark, read_value
from slopeline.formats.tables.layout import HEAD_ROWS, MAX_COLUMNS, Layout, too_many_columns
from slopeline.formats.tables.names import unique_names
from slopeline.formats.tables.reader import EMPTY_CHUNK, Chunk, Reader, Request, reading
from slopeline.formats.tables.selection import Selection
from slopeline.formats.tables.time.stated import Setting, stated_rate
from slopeline.frame import SECOND, Ints

Columns = list[NDArray[Any]]  # of equal length
Blocks = Callable[[int, Sequence[int]], Iterator[Columns]]
"""Takes a number of rows and rising column numbers. Yields those columns in such blocks."""

_HEAD_CELLS = 1 << 16


@dataclass
class Arrays:
    names: list[str]
    rows: int
    blocks: Blocks
    settings: Sequence[Setting] = ()
    units: dict[str, str] = field(default_factory=dict)
    header: list[str] | None = None
    """The names in which to look for the time, if not `names`. Empty for a bare matrix."""
    notes: Sequence[str] = ()
    resumes: Sequence[tuple[int, float]] = ()
    """Each row that follows a pause, with its time in sample periods from the first row."""
    ticks: dict[str, int] = field(default_factory=dict)
    """The nanoseconds in the unit of each column that the file declares to be a time."""
    not_channels: tuple[str, ...] = ()


def sliced(rows: int, columns: Callable[[slice, Sequence[int]], Columns]) -> Blocks:
    return lambda size, wanted: (
        columns(slice(a, min(a + size, rows)), wanted) for a in range(0, rows, size)
    )


def with_missing(values: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    """Put NaN where `missing` is set. Integers that a float would round become objects."""
    if not missing.any():
        return values
    is_large = values.dtype.kind in "iu" and (np.abs(1.0 * values[~missing]) >= EXACT_FLOATS).any()
    return np.where(missing, np.nan, values.astype(object) if is_large else values)


def skipped_note(kind: str, names: Sequence[str]) -> list[str]:
    listed = ", ".join(repr(name[:60]) for name in names[:8]) + ", ..." * (len(names) > 8)
    return [f"{kind} are skipped: {listed}."] if names else []


class ArrayTable(Reader):
    """Reads the first rows of every column, and then only the columns that were chosen."""

    def __init__(self, arrays: Arrays, file: str, kind: str, request: Request) -> None:
        super().__init__()
        if len(arrays.names) > MAX_COLUMNS:
            raise too_many_columns(file)
        self._file, self._kind, self._report, self._rows = file, kind, request.report, arrays.rows
        self._arrays = arrays
        self._layout = _layout(arrays, self._head())
        self._selection = Selection(self._layout, file, request)
        self._selection.describe(self)
        stated = stated_rate(arrays.settings)
        start = stated.start or 0 if stated and not request.rate else 0
        self._start = round(start * self.axis.stretch)
        self._step = SECOND / (request.rate or self.rate or 1)
        self._resumes = np.array([(0, 0), *arrays.resumes], np.float64)

    def __iter__(self) -> Iterator[Chunk]:
        selection, done, lost = self._selection, 0, False
        for warning in selection.warnings:
            self._report("doubtful_layout", f"{self._file}: {warning}")
        parts = selection.clock.parts if selection.clock else []
        wanted = sorted({*selection.read, *(part.column for part in parts)})
        for columns in self._blocks(min(8192, 2**20 // (len(wanted) + 1)), wanted):
            block, count = dict(zip(wanted, columns, strict=True)), len(columns[0])
            values = _stacked([self._numbers(block[k], k) for k in selection.read])
            t, timed = self._times(block, done, count)
            self.progress = min((done + count) / self._rows, 1.0)
            edges = np.flatnonzero(np.diff(timed, prepend=False, append=False)).tolist()
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                own = None if t is None else t[start:stop]
                yield from selection.finish(Chunk(own, values[start:stop], lost or start > 0))
            for row in np.flatnonzero(~timed).tolist():
                problem = "skipped, as it has no time within range."
                self._report("skipped_rows", f"{self._file}, row {done + row + 1}: {problem}")
            done, lost = done + count, not timed[-1]
            if selection.is_split or not edges:
                yield EMPTY_CHUNK

    def _blocks(self, size: int, wanted: Sequence[int]) -> Iterator[Columns]:
        with reading(self._file, self._kind):
            blocks = self._arrays.blocks(size, wanted)
            yield from filter(lambda block: block and len(block[0]), blocks)

    def _head(self) -> Columns:
        width, blocks, count = len(self._arrays.names), [], 0
        rows = min(HEAD_ROWS, max(_HEAD_CELLS // max(width, 1), 64))
        for block in self._blocks(rows, range(width)):
            blocks.append(block)
            if (count := count + len(block[0])) >= rows:
                break
        if not blocks:
            raise SettingError("path", f"{self._file} has no rows. Check the step that wrote it.")
        return [np.concatenate(parts)[:rows] for parts in zip(*blocks, strict=True)]

    def _times(
        self, block: dict[int, NDArray[Any]], done: int, count: int
    ) -> tuple[Ints | None, NDArray[np.bool_]]:
        if not (clock := self._selection.clock):
            return self._stated_times(done + np.arange(count)), np.ones(count, np.bool_)
        parts = [_dates_to_ns(block[part.column]) for part in clock.parts]
        if all(part.dtype.kind in "iuf" for part in parts):
            return clock.of_numbers(parts)
        places = [part.column for part in clock.parts]
        rows = zip(*map(_cells, parts), strict=True)
        stamps = [clock.read_row(dict(zip(places, row, strict=True))) for row in rows]
        timed = np.array([t is not None for t in stamps])
        return np.array([t or 0 for t in stamps], np.int64), timed

    def _stated_times(self, rows: Ints) -> Ints | None:
        """Return the rows' times in ns, or None if the rate alone gives them."""
        if self._selection.is_split or (not self._start and len(self._resumes) == 1):
            return None
        first, steps = self._resumes[self._resumes[:, 0].searchsorted(rows, "right") - 1].T
        t: Ints = self._start + np.rint((rows - first + steps) * self._step).astype(np.int64)
        return t

    def _numbers(self, column: NDArray[Any], index: int) -> NDArray[Any]:
        if (column := _dates_to_ns(column)).dtype.kind in "biuf":
            return column
        values = [read_value(cell, self._layout.marks[index]) for cell in _cells(column)]
        if None in values:
            name = self._layout.names[index]
            self._report("bad_cells", f"{self._file}: text in {name!r} counts as missing.")
        return np.array([np.nan if value is None else value for value in values], object)


def _dates_to_ns(column: NDArray[Any]) -> NDArray[Any]:
    """Convert dates and durations to nanoseconds."""
    if column.dtype.kind not in "Mm":
        return column
    ticks = column.astype(f"{column.dtype.kind}8[ns]").astype(np.int64)
    return np.where(np.isnat(column), np.array(None), ticks) if np.isnat(column).any() else ticks


def _cells(column: NDArray[Any]) -> list[str]:
    if column.dtype.kind in "biuf":
        cells = (column.astype(np.uint8) if column.dtype.kind == "b" else column).astype(str)
        return list(np.where(column == column, cells, "").tolist())
    return [_text(value) for value in column.tolist()]


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value[:100].decode(errors="replace").strip()
    return "" if value is None or value != value else str(value)[:100].strip()


def _stacked(columns: Columns) -> NDArray[Any]:
    """Stack the columns as float64, or as objects if an integer would lose digits."""
    with np.errstate(all="ignore"):
        values = np.stack([column.astype(np.float64) for column in columns], axis=1)
    large = np.flatnonzero((np.abs(values) >= EXACT_FLOATS).any(axis=0)).tolist()
    inexact = [k for k in large if columns[k].dtype.kind in "iuO"]
    exact = values.astype(object) if inexact else values
    for k in inexact:
        exact[:, k] = columns[k].tolist()
    return exact


def _layout(arrays: Arrays, first: Columns) -> Layout:
    layout = Layout()
    layout.names = unique_names(arrays.names)
    layout.header = arrays.header or arrays.names
    layout.units = [arrays.units.get(name, "") for name in arrays.names]
    ticks = {k: arrays.ticks[name] for k, name in enumerate(arrays.names) if name in arrays.ticks}
    layout.ticks = ticks | {k: 1 for k, column in enumerate(first) if column.dtype.kind in "Mm"}
    layout.not_channels = arrays.not_channels
    cells = [_cells(_dates_to_ns(column)) for column in first]
    layout.sample = list(map(list, zip(*cells, strict=True)))
    layout.default_marks = DecimalMark.POINT
    layout.settings, layout.choices = arrays.settings, list(arrays.notes)
    return layout
