"""Writes frames as Parquet, xlsx or MCAP. A file is complete only once it is closed."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from slopeline import __version__
from slopeline.errors import Report, SlopelineError
from slopeline.formats.mcap_rows import McapRows
from slopeline.formats.tables.axis import TIME
from slopeline.formats.tables.write.text import FixedColumns
from slopeline.frame import SECOND, Floats, Frame, Ints
from slopeline.ingest.units import EXACT_SECONDS

_GROUP_CELLS = 1 << 20  # in a row group of Parquet
_SHEET_ROWS = 1 << 20  # Excel's limit, with the header


class BinaryWriter(ABC):
    """The base of the binary writers. `scratch` is a folder for temporary files."""

    needs: tuple[str, str]  # the extra, and a module of it

    def __init__(self, file: BinaryIO, scratch: Path, report: Report) -> None:
        self._file, self._scratch, self._report = file, scratch, report
        self.columns = FixedColumns(report)
        self._begin()

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def _positions(self, t: Ints) -> Floats:
        """Convert nanoseconds to the axis's unit, rounded as parsing their digits would be."""
        if self.columns.axis.stretch != 1:
            return self.columns.axis.positions(t)
        whole, part = np.divmod(t, SECOND)
        return np.where(np.abs(t) < 2**53, t / SECOND, whole + part / SECOND)


class ParquetWriter(BinaryWriter):
    """Writes a missing value as null, and adds `t_ns` if a float cannot hold the times."""

    needs = "formats", "pyarrow"

    def _begin(self) -> None:
        self._writer: Any = None
        self._waiting: list[tuple[Ints, Floats]] = []
        self._cells = 0

    def write(self, frame: Frame) -> None:
        self._waiting.append((frame.t, values := self.columns.values(frame)))
        self._cells += values.size + 50  # a small frame takes room too
        if self._cells >= _GROUP_CELLS:
            self._write_group()

    def close(self) -> None:
        if self._waiting or not self._writer:
            self._write_group()
        self._writer.close()

    def _write_group(self) -> None:
        import pyarrow as pa
        import pyarrow.parquet

        waiting = self._waiting or [(np.empty(0, np.int64), np.empty((0, 0)))]
        t, values = map(np.concatenate, zip(*waiting, strict=True))
        self._waiting, self._cells = [], 0
        columns = {self.columns.axis.name: pa.array(self._positions(t))}
        for name, column in zip(self.columns.names, values.T, strict=True):
            columns[name] = pa.array(column, mask=np.isnan(column))
        is_large = self.columns.axis == TIME and np.abs(t).max(initial=0) > EXACT_SECONDS * SECOND
        if "t_ns" in self._writer.schema.names if self._writer else is_large:
            columns["t_ns"] = pa.array(t)
        table = pa.table(columns)
        self._writer = self._writer or pyarrow.parquet.ParquetWriter(self._file, table.schema)
        self._writer.write_table(table)


class XlsxWriter(BinaryWriter):
    """Writes each name as a text cell, so that it never runs as a formula."""

    needs = "formats", "xlsxwriter"

    def _begin(self) -> None:
        from xlsxwriter import Workbook

        options = {"constant_memory": True, "tmpdir": str(self._scratch), "use_zip64": True}
        self._book = Workbook(self._file, options)
        self._row = 0

    def write(self, frame: Frame) -> None:
        for row in np.column_stack([self._positions(frame.t), self.columns.values(frame)]).tolist():
            if not self._row:
                self._add_sheet()
            for column, value in enumerate(row):
                if value - value == 0:
                    self._sheet.write_number(self._row, column, value)
            self._row = (self._row + 1) % _SHEET_ROWS

    def close(self) -> None:
        from xlsxwriter.exceptions import FileCreateError

        try:
            self._book.close()
        except FileCreateError as error:
            raise error.args[0] from None

    def _add_sheet(self) -> None:
        if self._book.worksheets():
            self._report("sheets", "a sheet is full, so the rows go on in another.")
        self._sheet, self._row = self._book.add_worksheet(), 1
        for column, name in enumerate([self.columns.axis.name, *self.columns.names]):
            self._sheet.write_string(0, column, name)


class McapWriter(BinaryWriter):
    needs = "record", "mcap"

    def _begin(self) -> None:
        from mcap.writer import Writer

        self._writer: Any = Writer(self._file)
        self._writer.start(library=f"results of slopeline {__version__}")
        self._rows = McapRows(self._writer)

    def write(self, frame: Frame) -> None:
        if self.columns.axis != TIME:
            raise SlopelineError(
                "MCAP holds times in whole nanoseconds, and not this axis. Write .csv or .parquet."
            )
        self._rows.add("results", frame)

    def close(self) -> None:
        self._writer.finish()


WRITERS: dict[str, type[BinaryWriter]] = {
    "parquet": ParquetWriter,
    "xlsx": XlsxWriter,
    "mcap": McapWriter,
}
