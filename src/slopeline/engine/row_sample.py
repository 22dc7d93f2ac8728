"""Copies a run of rows on their way through an operation, to be judged later."""

from math import nan

import numpy as np

from slopeline.engine.native import copy_columns, doubles, holds_floats, longs, rows_of
from slopeline.engine.operation import Operation, values_of
from slopeline.frame import MISSING, Floats, Frame, Stream


class Rows:
    """The first columns of a number of rows, as floats."""

    values: Floats
    count: int
    stream: Stream
    _width: int
    _columns: int  # that are filled
    _scales: Floats

    def __init__(self, rows: int, columns: int) -> None:
        self.values, self.count, self.stream = np.full((rows, columns), nan), 0, Stream(())
        self._width = columns

    def add(self, frame: Frame) -> None:
        rows = min(len(frame.t), len(self.values) - self.count)
        if rows and frame.stream is not self.stream:
            self.stream, self._columns = frame.stream, min(frame.data.shape[1], self._width)
            self._scales = np.array(frame.stream.scale or ())
        if rows == 1 and not holds_floats(frame.data):  # a live sample should wait for no array
            at, scales = self.count * self._width, doubles(self._scales, self._columns)
            counts, out = longs(frame.data, self._columns), doubles(self.values, at + self._width)
            for c in range(self._columns):
                out[at + c] = nan if counts[c] == MISSING else counts[c] * scales[c]
        elif rows:
            target = rows_of(self.values, self.count, self.count + rows)
            copy_columns(rows_of(values_of(frame), 0, rows), 0, self._columns, target, 0)
        self.count += rows


class RowSample(Operation):
    """Runs `operation`, and keeps the first rows of its input and of its output."""

    operation: Operation
    input: Rows
    output: Rows

    def __init__(self, operation: Operation, rows: int, columns: int) -> None:
        self.operation = operation
        self.input, self.output = Rows(rows, columns), Rows(rows, columns)

    def feed(self, frame: Frame) -> list[Frame]:
        results = self.operation.feed(frame)
        self.input.add(frame)
        for result in results:
            self.output.add(result)
        return results
