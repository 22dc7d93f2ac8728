"""Describes one array in a file that holds many."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.arrays.table import Columns
from slopeline.formats.tables.layout import HEAD_ROWS
from slopeline.frame import Floats
from slopeline.ingest.time_names import time_rank, words_in

ArrayPath = tuple[str, ...]  # the names of its groups, and then its own


@dataclass(frozen=True)
class Metadata:
    """What a file's format says about an array."""

    unit: str = ""
    tick: int = 0  # the nanoseconds in its unit, if it is declared to be a time
    dimensions: tuple[str, ...] = ()  # a name for each axis; arrays that share one go together
    written: tuple[int, ...] = ()  # the part of its shape that was written, if not all
    is_series: bool = False  # it is declared to be a signal, with time along its first axis
    is_index: bool = False  # it only labels the rows, and is no channel


@dataclass(frozen=True)
class LazyArray:
    """An array whose values are read by `get`, which takes a tuple of slices."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    get: Callable[[tuple[slice, ...]], NDArray[Any]]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return self.get(index)


def as_text(value: Any) -> str:
    """Return a single number or string, which may be inside an array, as text."""
    value = np.asarray(value).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def field_of(array: Any, name: str) -> LazyArray:
    """Return one field of a structured array. An HDF5 dataset then reads no other field."""
    dtype, depth = array.dtype[name], len(array.shape)

    def get(index: tuple[slice, ...]) -> NDArray[Any]:
        outer, inner = index[:depth], index[depth:]
        values = array.fields(name)[outer] if hasattr(array, "fields") else array[outer][name]
        return np.asarray(np.asarray(values)[(*[slice(None)] * depth, *inner)])

    return LazyArray(dtype.base, array.shape + dtype.shape, get)


@dataclass(eq=False)
class Leaf:
    """An array that may still be on disk."""

    place: ArrayPath
    shape: tuple[int, ...]
    get: Callable[[tuple[slice, ...]], NDArray[Any]]
    is_date: bool = False
    about: Metadata = Metadata()
    axis: int = field(init=False)

    def __post_init__(self) -> None:
        self.axis = max(self.axes, key=self.shape.__getitem__)

    @property
    def axes(self) -> Sequence[int]:
        """The axes along which time may run."""
        if self.about.is_series:
            return [0]
        return range(len(self.shape)) if self.about.dimensions else [0, len(self.shape) - 1]

    @property
    def name(self) -> str:
        return "".join(self.place[-1:])

    @property
    def rows(self) -> int:
        return self.shape[self.axis]

    @property
    def width(self) -> int:
        return math.prod(self.shape) // self.rows

    @property
    def is_time(self) -> bool:
        return self.width == 1 and (
            self.is_date or time_rank(self.name) in range(5) or self.is_t_prefixed
        )

    @cached_property
    def is_t_prefixed(self) -> bool:
        """Whether it rises and has a name like `t_imu` or `tout`, as a temperature may too."""
        is_named = "t" in words_in(self.name) or self.name == "tout"
        return self.width == 1 and is_named and self.is_increasing

    @property
    def is_increasing(self) -> bool:
        head = self.head
        return bool((head[1:] >= head[:-1]).all() and self._rises > 0.95 * (len(head) - 1) > 0)

    @property
    def trends_upward(self) -> bool:
        return self._rises > 2 * int(np.count_nonzero(self.head[1:] < self.head[:-1]))

    @property
    def _rises(self) -> int:
        return int(np.count_nonzero(self.head[1:] > self.head[:-1]))

    @cached_property
    def head(self) -> Floats:
        """Return the first numbers of the first column, or none if it holds text."""
        first = self.columns(slice(0, HEAD_ROWS))[0]
        return first.astype(np.float64) if first.dtype.kind in "iufMmO" else np.empty(0)

    def columns(self, rows: slice) -> Columns:
        block = np.asarray(self.get((*[slice(None)] * self.axis, rows)))
        return list(np.moveaxis(block, self.axis, 0).reshape(-1, self.width).T)
