"""The one buffer in which operations keep their latest input."""

from typing import Any

from numpy.typing import NDArray

from slopeline.engine.native import copy_rows, holds_floats, new_table, new_times, rows_of
from slopeline.frame import Ints

_LEAST_ROOM = 4096  # values


class History:
    """Keeps the rows of the latest `append`, and `kept` rows before them, in one piece of memory.

    It starts with the rows that it is given. When it is full it moves to new memory, so a view of
    its rows stays valid.
    """

    t: Ints
    data: NDArray[Any]
    """Counts or floats: a row for each time."""
    end: int
    """The index after the newest row."""
    kept: int
    _channels: int

    def __init__(self, t: Ints, data: NDArray[Any]) -> None:
        self.t, self.data = t, data
        self.end = self.kept = len(t)
        self._channels = data.shape[1]

    def extend(self, rows: int) -> int:
        """Add unfilled rows, and return the index of the first."""
        if self.end + rows > len(self.t):
            size = self.kept + max(self.kept, rows, _LEAST_ROOM // self._channels)
            t, data = new_times(size), new_table(size, self._channels, holds_floats(self.data))
            copy_rows(self.times(self.kept), t, 0)
            copy_rows(self.rows(self.kept), data, 0)
            self.t, self.data, self.end = t, data, self.kept
        self.end += rows
        return self.end - rows

    def append(self, t: Ints, data: NDArray[Any]) -> None:
        first = self.extend(len(t))
        copy_rows(t, self.t, first)
        copy_rows(data, self.data, first)

    def times(self, count: int) -> Ints:
        """Return a view of the latest times."""
        return rows_of(self.t, self.end - count, self.end)

    def rows(self, count: int) -> NDArray[Any]:
        """Return a view of the latest rows."""
        return rows_of(self.data, self.end - count, self.end)
