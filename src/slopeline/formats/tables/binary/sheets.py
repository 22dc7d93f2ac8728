"""Reads Excel's xlsx and xls. A sheet becomes lines, so the header rules of text apply."""

import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import date, time, timedelta
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

from slopeline.errors import SettingError
from slopeline.extras import require
from slopeline.formats.tables.cells import Kind, kind_of
from slopeline.formats.tables.layout import HEAD_ROWS
from slopeline.formats.tables.reader import Reader, Request, check_size, choose_topic, reading
from slopeline.formats.tables.text.lines import LineSource
from slopeline.formats.tables.text.sections import tables_in
from slopeline.formats.tables.text.table import TextTable

_KIND = "a spreadsheet"
_MAX_SIZE = 256 << 20  # unpacked
_MAX_CELLS = 1 << 24  # from A1 to a sheet's far corner, as the library holds empty ones too
_FEWEST_ROWS = 4  # with a number; a sheet with fewer holds notes
_CELL_NAME = re.compile(rb"""<(?:\w+:)?c\s[^<>]{0,200}?\br=["']([A-Za-z]+)(\d{1,12})""")

_STRING_START = re.compile(rb"<(?:\w+:)?si[\s/>]")
_STRING_CELL = re.compile(rb"""\st=["']s["'][^<>]{0,200}>\s*<(?:\w+:)?v>(\d+)""")
_LONG_TEXT = 128  # bytes


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "python_calamine")
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    check_size(path.stat().st_size, file, _MAX_SIZE)
    with reading(file, _KIND):
        if zipfile.is_zipfile(path):
            _check_unpacked(path, file)
        with path.open("rb") as stream:
            book = opened.enter_context(CalamineWorkbook.from_filelike(stream))
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        sheet = lru_cache(maxsize=1)(book.get_sheet_by_name)
        if request.topic is None and len(names) > 1:
            names = [n for n in names if _has_numbers(sheet(n))] or names
        name, section = _choose(request.topic, names, sheet, file)
        lines = _SheetLines(sheet(name), file)
    table = TextTable(lines, file, replace(request, topic=section), delimiter="\t")
    table.choices[:0] = [f"Reading the sheet {name!r}."] * (len(book.sheet_names) > 1)
    return table


def _choose(
    topic: str | None, names: list[str], sheet: Callable[[str], Any], file: str
) -> tuple[str, str | None]:
    """Choose a sheet, and a section if it has several. A topic may be `sheet/section`."""
    names = [name for name in names if name == (topic or "").partition("/")[0]] or names
    tables: dict[str, tuple[str, str | None]] = {}
    for name in names:
        titles = tables_in(iter(_SheetLines(sheet(name), file)))
        if len(titles) > 1:
            tables |= {f"{name}/{title}": (name, title) for title in titles}
        else:
            tables[name] = name, None
    wanted = (topic or "").casefold()
    titled = [key for key, (_, title) in tables.items() if title and title.casefold() == wanted]
    if topic not in tables and len(titled) == 1:
        return tables[titled[0]]
    noun = "sheet" if list(tables) == names else "section"
    return tables[choose_topic(None if topic in names else topic, tables, file, noun)]


def _check_unpacked(path: Path, file: str) -> None:
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        check_size(sum(part.file_size for part in parts), file, _MAX_SIZE)
        check_size(_shared_text_size(archive), file)
        for part in parts:
            rows, letters, text = 0, {b"A"}, b""
            with archive.open(part) as stream:  # which also finds a size that is understated
                while more := stream.read(1 << 20):
                    if cells := _CELL_NAME.findall(text := text[-256:] + more):
                        columns, numbers = zip(*cells, strict=True)
                        rows, letters = max(rows, *map(int, set(numbers))), {*letters, *columns}
            if rows * max(map(_column_number, letters)) > _MAX_CELLS:
                raise SettingError(
                    "path",
                    f"a sheet of {file} spans more than the limit of {_MAX_CELLS:,} cells. Delete "
                    "stray cells far from the data, or save it as CSV.",
                )


def _shared_text_size(archive: zipfile.ZipFile) -> int:
    """Return the bytes of long shared strings, as the library copies them into each cell."""
    names = archive.namelist()
    shared = next((name for name in names if name.lower().endswith("sharedstrings.xml")), None)
    strings = _STRING_START.split(archive.read(shared))[1:] if shared else []
    long = {b"%d" % k: len(text) for k, text in enumerate(strings) if len(text) > _LONG_TEXT}
    sheets = (archive.read(name) for name in names if long and "/worksheets/" in name)
    return sum(long.get(cell[1], 0) for sheet in sheets for cell in _STRING_CELL.finditer(sheet))


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**k for k, code in enumerate(reversed(letters[:9].upper())))


def _has_numbers(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(), HEAD_ROWS) if sheet.height else ()
    numbers = (any(kind_of(_text(cell)) is Kind.NUMBER for cell in row[:64]) for row in rows)
    return sum(numbers) >= _FEWEST_ROWS


class _SheetLines(LineSource):
    def __init__(self, sheet: Any, file: str) -> None:
        self._sheet, self._file = sheet, file
        self.size = sheet.end[0] + 1 if sheet.end else 0

    def __iter__(self) -> Iterator[list[str]]:
        self.position = 0
        with reading(self._file, _KIND):
            rows = self._sheet.iter_rows() if self.size else iter(())
            while batch := list(islice(rows, max(2**15 // (self._sheet.width or 1), 32))):
                self.position += len(batch)
                yield ["\t".join(map(_text, row)) for row in batch]


def _text(cell: Any) -> str:
    if type(cell) is float:
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta):
        hours, rest = divmod(cell.seconds, 3600)
        return f"{cell.days} days {hours}:{rest // 60:02}:{rest % 60:02}.{cell.microseconds:06}"
    if isinstance(cell, date | time):
        return cell.isoformat()
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
