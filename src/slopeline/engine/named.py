"""Between arrays and Python's own numbers. For one sample, NumPy would take far longer."""

from collections.abc import Mapping, Sequence
from math import nan
from typing import Any

from slopeline.engine.native import doubles, longs, new_table, new_times
from slopeline.engine.operation import values_of
from slopeline.frame import SAMPLED, Floats, Frame, Ints, Stream

_EXACT = 2.0**53  # floats hold every integer up to here


def row_of(sample: Mapping[str, Any], channels: tuple[str, ...]) -> Floats | None:
    """Return a table of one row, if the sample has just these channels, each a plain number."""
    count = len(channels)
    if not count or len(sample) != count:
        return None
    row = new_table(1, count, True)
    values = doubles(row, count)
    for column in range(count):
        value: Any = sample.get(channels[column])
        if not _is_plain(value):
            return None
        values[column] = value
    return row


def table_of(rows: Sequence[Sequence[Any]], columns: int) -> Floats | None:
    """Return the rows as a table, if each has so many plain numbers."""
    table = new_table(len(rows), columns, True)
    values = doubles(table, len(rows) * columns)
    at: int = 0
    for row in rows:
        if len(row) != columns:
            return None
        for value in row:
            if not _is_plain(value):
                return None
            values[at] = value
            at += 1
    return table


def times_of(stamps: list[int]) -> Ints:
    t = new_times(len(stamps))
    times = longs(t, len(stamps))
    for row in range(len(stamps)):
        times[row] = stamps[row]
    return t


def rises_within(t: Ints, limit: int) -> bool:
    """Tell whether some times rise strictly, and stay nearer to 0 than `limit`."""
    rows = len(t)
    times = longs(t, rows)
    for row in range(1, rows):
        if times[row] <= times[row - 1]:
            return False
    return -limit < times[0] and times[rows - 1] < limit


def _is_plain(value: Any) -> bool:
    """Tell whether a float holds this value exactly."""
    return isinstance(value, float) or (type(value) is int and -_EXACT < value < _EXACT)


class Newest:
    """Keeps the newest value of each channel of a block, under the name `<block>.<channel>`."""

    values: dict[str, float]
    time: int
    """Of the newest row, in nanoseconds."""
    _name: str
    _stream: Stream
    _keys: list[str]

    def __init__(self, name: str) -> None:
        self.values, self.time, self._name, self._stream = {}, 0, name, Stream(())

    def feed(self, frame: Frame) -> None:
        if frame.stream is not self._stream:
            self._stream, self._keys = (
                frame.stream,
                list(frame.stream.labelled(self._name).channels),
            )
            self.values = {key: self.values.get(key, nan) for key in self._keys}
        rows, count, table, values = len(frame.t), len(self._keys), values_of(frame), self.values
        x, self.time = doubles(table, rows * count), longs(frame.t, rows)[rows - 1]
        if frame.marks is None:
            for column in range(count):
                values[self._keys[column]] = x[(rows - 1) * count + column]
            return
        for place, part in enumerate(frame.stream.parts):
            sampled = (frame.marks[:, place] & SAMPLED).nonzero()[0]
            for own in part.columns if len(sampled) or part.paused else ():
                values[self._keys[own]] = table.item(sampled[-1], own) if len(sampled) else nan

    def end(self) -> None:
        """Do nothing: the values stay."""

    def gates(self) -> set[Any]:
        return set()


def newest_values(outputs: list[Newest]) -> dict[str, float]:
    """Return the values of all these outputs in a new dict."""
    first: Newest = outputs[0]
    values = first.values.copy()
    for place in range(1, len(outputs)):
        values.update(outputs[place].values)
    return values
