"""Describes one array in a file that holds many."""

import math
from collections.abc import Callable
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


@dataclass(eq=False)
class Leaf:
    """An array that may still be on disk."""

    place: ArrayPath
    shape: tuple[int, ...]
    get: Callable[[tuple[slice, ...]], NDArray[Any]]
    is_date: bool = False
    unit: str = ""
    axis: int = field(init=False)

    def __post_init__(self) -> None:
        ends = 0, len(self.shape) - 1
        self.axis = max(ends, key=self.shape.__getitem__)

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
        return first.astype(np.float64) if first.dtype.kind in "iufMm" else np.empty(0)

    def columns(self, rows: slice) -> Columns:
        block = np.asarray(self.get((*[slice(None)] * self.axis, rows)))
        return list(np.moveaxis(block, self.axis, 0).reshape(-1, self.width).T)
