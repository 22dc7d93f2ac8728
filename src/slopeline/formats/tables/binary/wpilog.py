"""Reads the numbers, arrays and structs in WPILib's data log (.wpilog)."""

import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from slopeline.extras import require
from slopeline.formats.tables.arrays.groups import Group, read_groups
from slopeline.formats.tables.arrays.table import Columns, skipped_note, with_missing
from slopeline.formats.tables.layout import MAX_COLUMNS
from slopeline.formats.tables.reader import Reader, Request, check_size, reading

_KIND = "a WPILog"
_MICROSECOND = 1000  # ns
_WIDEST = MAX_COLUMNS // 4  # numbers in a record; more are a picture
_NUMBERS = {"double": "<f8", "float": "<f4", "int64": "<i8", "int": "<i8"}  # an entry's types
_MEMBERS = {"bool": "?", "char": "S1", "double": "<f8", "float": "<f4"}  # a struct's
_MEMBERS |= {"float32": "<f4", "float64": "<f8"}
_MEMBERS |= {f"{u}int{8 * n}": f"<{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_MEMBER = re.compile(r"(?:(?:enum\s*)?\{[^}]*\}\s*)?(\w+)\s+(\w+)\s*(?:\[\s*(\d+)\s*\])?")

Field = tuple[str, np.dtype[Any], int]  # the end of a channel's name, its type, and its offset


@dataclass
class _Entry:
    times: "array[int]" = field(default_factory=lambda: array("q"))
    ends: "array[int]" = field(default_factory=lambda: array("q", [0]))  # of records, in `content`
    content: bytearray = field(default_factory=bytearray)


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("wpilog", "wpiutil")
    check_size(path.stat().st_size, file)
    groups, skipped = [], []
    with reading(file, _KIND):
        content = path.read_bytes()
        whole = memoryview(content)[: _whole_size(content)]
        entries = _entries(whole)
        structs = _Structs(entries)
        for (name, kind), entry in entries.items():
            if kind != "structschema" and entry.times:
                try:
                    groups.append(_group(name, kind, entry, structs))
                except (LookupError, ValueError, RecursionError):
                    skipped.append(name)
        if len(whole) < len(content):
            request.report("skipped_rows", f"{file} is cut off, so its last samples are lost.")
    reader = read_groups(groups, file, _KIND, "topic", request)
    reader.choices += skipped_note("Entries that cannot be decoded", skipped)
    return reader


def _entries(content: memoryview) -> dict[tuple[str, str], _Entry]:
    """Gather the records of each entry that may hold numbers, by its name and type."""
    from wpiutil.log import DataLogReader

    log = DataLogReader(content)
    if not log.isValid():
        raise ValueError("its header is damaged")
    entries: dict[tuple[str, str], _Entry] = {}
    active: dict[int, _Entry] = {}  # by a number that is free again once the entry has finished
    for record in log:
        if entry := active.get(record.getEntry()):
            entry.times.append(record.getTimestamp())
            entry.content += record.getRaw()
            entry.ends.append(len(entry.content))
        elif record.isStart():
            start = record.getStartData()
            active.pop(start.entry, None)
            is_number = start.type.removesuffix("[]") in _NUMBERS
            if start.entry and (is_number or start.type.startswith(("struct", "proto:"))):
                active[start.entry] = entries.setdefault((start.name, start.type), _Entry())
        elif record.isFinish():
            active.pop(record.getFinishEntry(), None)
    return entries


def _group(name: str, kind: str, entry: _Entry, structs: "_Structs") -> Group:
    times, ends = np.frombuffer(entry.times, np.int64), np.frombuffer(entry.ends, np.int64)
    starts, sizes, element = ends[:-1], np.diff(ends), kind.removesuffix("[]")
    dtype = np.dtype(_NUMBERS[element]) if element in _NUMBERS else structs.dtype(element)
    is_list = element != kind
    if is_list:
        dtype = np.dtype((dtype, (int(sizes.max()) // dtype.itemsize,)))
        is_whole = sizes % dtype.base.itemsize == 0
    else:
        is_whole = sizes == dtype.itemsize
    if dtype.itemsize > 8 * _WIDEST or not is_whole.any():
        raise ValueError("it is too wide, or its size is not that of its type")
    fields = list(_fields("", dtype, 0))

    def column(own: Field, rows: slice) -> Any:
        _, number, offset = own
        is_there = is_whole[rows] & (offset + number.itemsize <= sizes[rows])
        # This views the records as a number at each byte, and copies the wanted ones.
        count = len(entry.content) - number.itemsize + 1
        view = np.ndarray(count, number, entry.content, strides=1)
        return with_missing(view[(starts[rows] + offset) * is_there], ~is_there)

    def columns(rows: slice, wanted: Sequence[int]) -> Columns:
        return [column(fields[k - 1], rows) if k else times[rows] for k in wanted]

    names = ["timestamp", *(name + ending for ending, _, _ in fields)]
    return Group(name, names, len(times), columns, _MICROSECOND)


def _fields(name: str, dtype: np.dtype[Any], offset: int) -> Iterator[Field]:
    """Yield each number in a type that may have members and elements."""
    if dtype.fields:
        for member, (own, start, *_) in dtype.fields.items():
            yield from _fields(f"{name}.{member}", own, offset + start)
    elif dtype.shape:
        for k in range(dtype.shape[0]):
            yield from _fields(f"{name}.{k}", dtype.base, offset + k * dtype.base.itemsize)
    elif dtype.kind in "iuf":
        yield name, dtype, offset


class _Structs:
    """The log's packed structs. A schema is like "Translation2d translation; double q[4]"."""

    def __init__(self, entries: dict[tuple[str, str], _Entry]) -> None:
        self._schemas: dict[str, str] = {}
        self._known: dict[str, np.dtype[Any]] = {}
        for (name, kind), entry in entries.items():
            if kind == "structschema" and entry.times:
                with suppress(UnicodeDecodeError):
                    schema = entry.content[entry.ends[-2] :].decode()
                    self._schemas[name.rpartition(".schema/")[2]] = schema

    def dtype(self, kind: str) -> np.dtype[Any]:
        """Raises KeyError with no schema, and ValueError for a bad one or one with bit fields."""
        if kind not in self._known:
            members = []
            for text in filter(None, map(str.strip, self._schemas[kind].split(";"))):
                if not (match := _MEMBER.fullmatch(text[:4096])):
                    raise ValueError(text)
                own = _MEMBERS.get(match[1]) or self.dtype(f"struct:{match[1]}")
                members.append((match[2], own, (int(match[3]),) if match[3] else ()))
            if not 0 < np.dtype(members).itemsize <= 8 * _WIDEST:
                raise ValueError(kind)
            self._known[kind] = np.dtype(members)
        return self._known[kind]


def _whole_size(content: bytes) -> int:
    """Return the bytes up to the last whole record. At a partial one, the library repeats itself.

    A record's first byte holds the lengths of its entry's number, its size and its timestamp.
    """
    size = len(content)
    whole = end = 12 + int.from_bytes(content[8:12], "little")
    while end < size:
        whole, lengths = end, content[end]
        start = end + 2 + (lengths & 3)
        stop = start + 1 + (lengths >> 2 & 3)
        end = stop + 1 + (lengths >> 4 & 7) + int.from_bytes(content[start:stop], "little")
    return size if end == size else whole
