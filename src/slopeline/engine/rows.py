"""Operations that need only the present row: picking channels, and scaling them."""

from collections.abc import Callable
from math import inf, nan

from slopeline.engine.native import copy_columns, doubles, holds_floats, new_frame, new_table
from slopeline.engine.operation import Operation, values_of
from slopeline.errors import Report
from slopeline.frame import Floats, Frame, Stream, blank


class Select(Operation):
    """Gives these columns as the stream `output`. The column -1 is a channel with no values.

    `on_rows` is told how many rows each frame has.
    """

    _columns: list[int]
    _output: Stream
    _has_absent: bool
    _on_rows: Callable[[int], None] | None

    def __init__(
        self, columns: list[int], output: Stream, on_rows: Callable[[int], None] | None = None
    ) -> None:
        self._on_rows = on_rows
        self._columns, self._output, self._has_absent = columns, output, -1 in columns

    def feed(self, frame: Frame) -> list[Frame]:
        rows, count = len(frame.t), len(self._columns)
        if self._on_rows is not None:
            self._on_rows(rows)
        if self._has_absent:
            data = blank(rows, self._output)
        else:
            data = new_table(rows, count, holds_floats(frame.data))
        for place in range(count):
            column: int = self._columns[place]
            if column >= 0:
                copy_columns(frame.data, column, 1, data, place)
        return [new_frame(frame.t, data, self._output, frame.gap, frame.lost, frame.marks)]


class Relabel(Operation):
    """Gives the same numbers as the stream `output`, in which they have other names or weights."""

    _output: Stream

    def __init__(self, output: Stream) -> None:
        self._output = output

    def feed(self, frame: Frame) -> list[Frame]:
        return [new_frame(frame.t, frame.data, self._output, frame.gap, frame.lost, frame.marks)]


class Scale(Operation):
    """Gives `gain * x + offset` for each channel, in floating point."""

    _gain: Floats
    _offset: Floats
    _output: Stream
    _report: Report

    def __init__(self, gain: Floats, offset: Floats, output: Stream, report: Report) -> None:
        self._gain, self._offset, self._output, self._report = gain, offset, output, report

    def feed(self, frame: Frame) -> list[Frame]:
        rows, channels = len(frame.t), len(self._gain)
        huge: int = 0
        values, data = values_of(frame), new_table(rows, channels, True)
        x, out = doubles(values, rows * channels), doubles(data, rows * channels)
        gain, offset = doubles(self._gain, channels), doubles(self._offset, channels)
        for row in range(rows):
            for c in range(channels):
                value = x[row * channels + c] * gain[c] + offset[c]
                huge += abs(value) == inf
                out[row * channels + c] = nan if abs(value) == inf else value
        if huge:
            self._report("out_of_range", "a result too large for a float is missing.", huge)
        return [new_frame(frame.t, data, self._output, frame.gap, frame.lost, frame.marks)]
