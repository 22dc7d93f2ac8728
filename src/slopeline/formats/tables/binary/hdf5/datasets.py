"""Reads an HDF5 dataset, with NaN in place of the parts that were never written."""

import math
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.formats.tables.arrays.leaf import LazyArray
from slopeline.formats.tables.arrays.packing import Attributes
from slopeline.formats.tables.arrays.table import with_missing
from slopeline.formats.tables.cells import quoted
from slopeline.formats.tables.reader import Report, check_size

Mask = NDArray[np.bool_]


def attributes_of(item: Any) -> Attributes:
    """Return the attributes that are numbers or text. A pickled one stays bytes."""
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):
            if item.attrs.get_id(key).shape is not None:
                value = np.asarray(item.attrs[key])
                if value.dtype.kind in "biufSU" or all(type(x) is str for x in value.flat):
                    found[key] = value
    return found


def is_readable(item: Any) -> bool:
    """Tell whether a dataset has values, and reading them would open no other file."""
    if item.shape is None or item.external or item.is_virtual:
        return False
    return bool(item.id.get_storage_size() or not item.size)


class Dataset:
    """A dataset as an array of `shape`, which may be larger than its own.

    HDF5 stores only the chunks that were written to, and reads the others as a fill value.
    """

    def __init__(self, item: Any, shape: tuple[int, ...], file: str, report: Report) -> None:
        self.dtype, self.shape = item.dtype, shape
        self._item, self._file, self._report = item, file, report
        self._is_checked = self._has_reported = False

    @cached_property
    def _stored(self) -> NDArray[np.int64] | None:
        """The position of each stored chunk, counted in chunks. None if all are stored."""
        item, starts = self._item, []
        if not (item.chunks and item.size):
            return None
        if (count := item.id.get_num_chunks()) >= math.prod(self._grid):
            return None
        if hasattr(item.id, "chunk_iter"):
            item.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
        else:
            starts = [item.id.get_chunk_info(k).chunk_offset for k in range(count)]
        return np.asarray(np.reshape(starts, (-1, item.ndim)) // np.array(item.chunks), np.int64)

    @property
    def _grid(self) -> list[int]:
        return [-(-n // size) for n, size in zip(self.shape, self._item.chunks, strict=True)]

    @property
    def written(self) -> tuple[int, ...]:
        """The shape up to the end of the last stored chunk."""
        if self._stored is None:
            return ()
        ends = (self._stored.max(axis=0) + 1) * self._item.chunks
        return tuple(np.minimum(ends, self.shape).tolist())

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return self._read(_source(self._item), self.dtype, index)

    def fields(self, name: str) -> LazyArray:
        dtype = self.dtype[name]
        source = _source(self._item, name)
        return LazyArray(dtype, self.shape, lambda index: self._read(source, dtype.base, index))

    def _read(self, source: Any, dtype: np.dtype[Any], index: tuple[slice, ...]) -> NDArray[Any]:
        self._check()
        if not self.shape or (self._stored is None and self.shape == self._item.shape):
            return np.asarray(source[index])
        spans, values = _spans(index, self.shape), np.asarray(source[index])
        lacking = [(0, len(span) - n) for span, n in zip(spans, values.shape, strict=False)]
        inner = [(0, 0)] * (values.ndim - len(spans))
        missing = np.pad(np.zeros(values.shape, np.bool_), lacking + inner, constant_values=True)
        values = np.pad(values, lacking + inner)
        if dtype.kind not in "biuf":
            return values
        if (unwritten := self._unwritten(source, spans)).any():
            missing |= unwritten.reshape(unwritten.shape + (1,) * len(inner))
            if not self._has_reported and "_FillValue" not in self._item.attrs:
                self._has_reported = True
                problem = f"parts of {quoted(self._item.name)} were never written, and are missing."
                self._report("bad_cells", f"{self._file}: {problem}")
        return with_missing(values, missing)

    def _unwritten(self, source: Any, spans: list[range]) -> Mask:
        """Mark the elements of chunks that are not stored, and the zeros that run into those.

        A writer that stops inside a chunk leaves the rest of it at zero.
        """
        if self._stored is None:
            return np.zeros(list(map(len, spans)), np.bool_)
        chunks = self._item.chunks
        axis = int(np.argmax(self.shape))
        own, size, wide = spans[axis], chunks[axis], list(spans)
        wide[axis] = range(max(own.start - size, 0), min(own.stop + size, self.shape[axis]))
        places = np.ix_(*(np.array(span) // n for span, n in zip(wide, chunks, strict=True)))
        stored = np.ravel_multi_index(tuple(self._stored.T), self._grid, mode="clip")
        holes: Mask = ~np.isin(np.ravel_multi_index(places, self._grid), stored)
        if holes.any() and not holes.all():
            values = np.asarray(source[tuple(slice(span.start, span.stop) for span in wide)])
            is_value = np.zeros(holes.shape, np.bool_)
            nonzero = (values != 0).any(axis=tuple(range(holes.ndim, values.ndim)))
            is_value[tuple(map(slice, nonzero.shape))] = nonzero
            flipped = _after(np.flip(holes, axis), np.flip(is_value, axis), axis)
            holes = _after(holes, is_value, axis) | np.flip(flipped, axis)
        return np.asarray(holes.take(np.array(own) - wide[axis].start, axis))

    def _check(self) -> None:
        """Refuse chunks that are too large, or that need a filter which is not installed."""
        from h5py import h5z

        if self._is_checked:
            return
        item, settings = self._item, self._item.id.get_create_plist()
        check_size(math.prod(item.chunks or ()) * item.dtype.itemsize, f"a chunk of {self._file}")
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5z.filter_avail(code):
                if not find_spec("hdf5plugin"):
                    problem = f"{self._file} is compressed with a filter that h5py lacks."
                    raise SettingError("path", f"{problem} Run: pip install hdf5plugin")
                import_module("hdf5plugin")
        self._is_checked = True


def _source(item: Any, field: str | None = None) -> Any:
    """Return a dataset or its field. Bit fields, PyTables' booleans, are read unconverted."""
    from h5py import h5s, h5t

    kind, dtype = item.id.get_type(), item.dtype[field] if field else item.dtype
    own = kind.get_member_type(item.dtype.names.index(field)) if field else kind
    element = own.get_super() if own.get_class() == h5t.ARRAY else own
    if element.get_class() != h5t.BITFIELD or element.get_size() > 1:
        return item.fields(field) if field else item
    if field:
        kind = h5t.create(h5t.COMPOUND, own.get_size())
        kind.insert(field.encode(), 0, own)

    def get(index: tuple[slice, ...]) -> NDArray[Any]:
        spans, space = _spans(index, item.shape), item.id.get_space()
        shape = tuple(map(len, spans))
        values = np.zeros(shape, dtype)
        if shape:
            space.select_hyperslab(tuple(span.start for span in spans), shape)
        item.id.read(h5s.create_simple(shape), space, values, kind)
        return values

    return LazyArray(dtype, item.shape, get)


def _spans(index: tuple[slice, ...], shape: tuple[int, ...]) -> list[range]:
    whole = (*index, *[slice(None)] * len(shape))
    return [range(*part.indices(n)) for part, n in zip(whole, shape, strict=False)]


def _after(holes: Mask, is_value: Mask, axis: int) -> Mask:
    """Mark each element that follows a hole along `axis`, with no value between."""
    count = np.cumsum(np.ones(holes.shape, np.int64), axis)
    last_hole = np.maximum.accumulate(count * holes, axis)
    return np.asarray(last_hole > np.maximum.accumulate(count * (is_value & ~holes), axis))
