"""Finds the columns of a DataFrame or Series that pandas' `to_hdf` wrote, in either format.

The format `table` keeps its names in pickles. They are never unpickled: `pickletools` only lists
their strings and numbers, and runs nothing.
"""

import pickletools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.arrays.leaf import (
    ArrayPath,
    LazyArray,
    Metadata,
    as_text,
    field_of,
)
from slopeline.formats.tables.arrays.packing import Attributes, number_of, text_of
from slopeline.formats.tables.arrays.table import with_missing
from slopeline.formats.tables.arrays.tree import ArrayTree
from slopeline.formats.tables.binary.hdf5.datasets import attributes_of, is_readable
from slopeline.formats.tables.layout import MAX_COLUMNS
from slopeline.formats.tables.reader import check_size
from slopeline.ingest.units import TIME_UNITS

_DATES = re.compile(r"(?:datetime|timedelta)64(?:\[(s|ms|us|ns))?")
_NOT_A_TIME = np.iinfo(np.int64).min
_LITERALS = {"UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE"}
_OBJECT = "\0"  # stands for any object in a pickle

Block = tuple[list[str], Any, str]  # names, their values or None if unreadable, and their type


def is_frame(attributes: Attributes) -> bool:
    return text_of(attributes, "pandas_type") in ("frame", "series", "frame_table", "series_table")


def add(tree: ArrayTree, place: ArrayPath, group: Any, opener: Callable[[Any], Any]) -> None:
    """Add each column under its name. An index with no name is `index`, and no channel."""
    frame = _Frame(group, opener)
    for names, values, kind in frame.blocks():
        dates = _DATES.match(kind)
        tick = TIME_UNITS[dates[1] or "ns"] if dates else 0
        for k, name in enumerate(names):
            if values is None or (*values.shape, 1)[1] != len(names):
                tree.skipped.append(".".join((*place, name)))
            else:
                about = Metadata(tick=tick, is_index=not name)
                tree.add((*place, name or "index"), _column(values, k, bool(tick)), about)


class _Frame:
    def __init__(self, group: Any, opener: Callable[[Any], Any]) -> None:
        self._group, self._open, self._about = group, opener, attributes_of(group)

    def blocks(self) -> Iterator[Block]:
        kind = text_of(self._about, "pandas_type")
        if kind.endswith("table"):
            yield from self._table()
        elif kind == "series":
            yield from self._index("index")
            yield self._values([_name(self._about) or "values"], "values")
        else:
            yield from self._index("axis1")
            for k in range(min(int(number_of(self._about, "nblocks", 0)), MAX_COLUMNS)):
                yield self._values(self._labels(k), f"block{k}_values")

    def _labels(self, block: int) -> list[str]:
        """Return the names of a block's columns. Labels of mixed types are pickled, and unused."""
        levels = [values for _, values, _ in self._index(f"block{block}_items")]
        if any(level is None or level.dtype.kind == "O" for level in levels):
            values, _ = self._dataset(f"block{block}_values")
            width = min((*values.shape, 1)[1], MAX_COLUMNS) if values else 0
            return [f"block{block}_values.{k}" for k in range(width)]
        labels = zip(*(level[(slice(MAX_COLUMNS),)] for level in levels), strict=True)
        return [".".join(filter(None, map(as_text, own))) for own in labels]

    def _table(self) -> Iterator[Block]:
        table, about = self._dataset("table")
        for field in table.dtype.names if table else ():
            values = field_of(table, field)
            if field == "index":
                info = _literals(self._about, "info")
                name = info[info.index("index_name") + 1] if "index_name" in info[:-1] else ""
                yield [name], values, text_of(about, "index_kind")
                continue
            # A column has several labels under a header of several levels.
            width, labels = (*values.shape, 1)[1], _literals(about, f"{field}_kind")
            levels, rest = divmod(len(labels), width)
            if rest or not levels or _OBJECT in labels:
                labels, levels = [f"{field}.{k}" for k in range(width)], 1
            parts = (labels[k * levels : (k + 1) * levels] for k in range(width))
            names = [".".join(filter(None, own)) or field for own in parts]
            is_code = text_of(about, f"{field}_meta") == "category"
            yield names, None if is_code else values, text_of(about, f"{field}_dtype")

    def _index(self, key: str) -> Iterator[Block]:
        """Yield each level of an index. One of several is stored as its values, and codes."""
        if text_of(self._about, f"{key}_variety") != "multi":
            values, about = self._dataset(key)
            yield [_name(about)], values, text_of(about, "kind")
            return
        for k in range(min(int(number_of(self._about, f"{key}_nlevels", 0)), 32)):
            level, about = self._dataset(f"{key}_level{k}")
            codes, _ = self._dataset(f"{key}_label{k}")
            yield [_name(about)], _looked_up(level, codes), text_of(about, "kind")

    def _values(self, names: list[str], key: str) -> Block:
        values, about = self._dataset(key)
        is_pickled = text_of(about, "PSEUDOATOM") == "object"
        return names, None if is_pickled else values, text_of(about, "value_type")

    def _dataset(self, key: str) -> tuple[Any, Attributes]:
        import h5py

        if not isinstance(self._group.get(key, getlink=True), h5py.HardLink):
            raise ValueError(f"the pandas table {self._group.name} has no {key}")
        item = self._group[key]
        return self._open(item) if is_readable(item) else None, attributes_of(item)


def _column(values: Any, k: int, is_date: bool) -> LazyArray:
    def get(index: tuple[slice, ...]) -> NDArray[Any]:
        rows = index or (slice(None),)
        column = values[rows if len(values.shape) == 1 else (*rows, slice(k, k + 1))].ravel()
        return with_missing(column, column == _NOT_A_TIME) if is_date else column

    return LazyArray(values.dtype, values.shape[:1], get)


def _looked_up(level: Any, codes: Any) -> LazyArray:
    """Return the values that the codes pick. A code of -1 is a missing value."""
    check_size(level.shape[0] * level.dtype.itemsize, "an index")
    known = level[()]

    def get(index: tuple[slice, ...]) -> NDArray[Any]:
        own = codes[index]
        is_number = known.dtype.kind in "iuf"
        return (
            with_missing(known[own], own < 0) if is_number else np.where(own < 0, b"", known[own])
        )

    return LazyArray(level.dtype, codes.shape, get)


def _name(attributes: Attributes) -> str:
    name = text_of(attributes, "name")
    return "" if name == "N." else name  # which is None, pickled


def _literals(attributes: Attributes, key: str) -> list[str]:
    """List the strings and numbers in a pickle of protocol 0, in order. None is empty."""
    found: list[str] = []
    numbered: dict[Any, str] = {}
    last, pickled = "", attributes.get(key, np.array(b"")).item()
    with suppress(ValueError):
        for code, value, _ in pickletools.genops(pickled if isinstance(pickled, bytes) else b""):
            if code.name in _LITERALS:
                found.append("" if value is None else str(value))
            elif code.name == "GLOBAL":
                found.append(_OBJECT)
            elif code.name == "PUT" and last in _LITERALS:
                numbered[value] = found[-1]
            elif code.name == "GET" and value in numbered:
                found.append(numbered[value])
            last = code.name
    return found
