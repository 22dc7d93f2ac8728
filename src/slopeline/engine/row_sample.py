"""Copies a run of rows on their way through an operation, to be judged later."""

from math import nan

import numpy as np

from slopeline.engine.native import copy_columns, rows_of
from slopeline.engine.operation import Operation, values_of
from slopeline.frame import Floats, Frame, Stream


class Rows:
    """The first columns of a number of rows, as floats."""

    values: Floats
    count: int
    stream: Stream

    def __init__(self, rows: int, columns: int) -> None:
        self.values, self.count, self.stream = np.full((rows, columns), nan), 0, Stream(())

    def add(self, frame: Frame) -> None:
        if (rows := min(len(frame.t), len(self.values) - self.count)) > 0:
            columns: int = min(frame.data.shape[1], self.values.shape[1])
            target = rows_of(self.values, self.count, self.count + rows)
            copy_columns(rows_of(values_of(frame), 0, rows), 0, columns, target, 0)
            self.count, self.stream = self.count + rows, frame.stream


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
