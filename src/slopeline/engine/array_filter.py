"""An input stage and one filter, from arrays to arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.engine.fir import Fir
from slopeline.engine.input_stage import InputStage
from slopeline.engine.native import is_table
from slopeline.engine.operation import Operation, values_of
from slopeline.frame import Floats, Frame, Ints


class ArrayFilter:
    """Gives a row of floats for each row that the filter has completed."""

    _input: InputStage
    _operation: Operation
    _channels: int
    _frames: list[Frame] | None  # of the latest result, if it had any
    _rows: int

    def __init__(self, input: InputStage, operation: Operation) -> None:
        self._input, self._operation, self._channels = input, operation, len(input.channels)
        self._frames, self._rows = [], 0

    def feed(self, values: NDArray[Any], t: Ints | None) -> Floats:
        """Take a table of rows, with times in nanoseconds or else at the set rate."""
        frames: list[Frame] = []
        for frame in self._input.feed(t, values):
            frames += self._operation.feed(frame)
        return self._result(frames)

    def feed_floats(self, values: object) -> Floats | None:
        """Take rows at the set rate if they are a table of floats, and otherwise return None.

        Where it can, it uses the inner loop that keeps the counts in doubles throughout.
        """
        if not is_table(values, self._channels):
            return None
        table: Any = values
        rows, quantiser = len(table), self._input.quantiser
        if (
            quantiser is not None
            and isinstance(self._operation, Fir)
            and self._input.can_skip(rows)
        ):
            fir: Fir = self._operation
            if (out := fir.window.feed_floats(table, quantiser.resolution)) is not None:
                self._input.skip(rows)
                self._frames, self._rows = None, rows
                return out
        return self.feed(table, None)

    def flush(self) -> Floats:
        self._input.finish()
        return self._result(self._operation.flush())

    def times(self) -> Ints:
        """Return the times that the rows of the latest result refer to."""
        if self._frames is None:
            return self._input.counted_times(self._rows)
        return np.concatenate([np.zeros(0, np.int64), *[frame.t for frame in self._frames]])

    def _result(self, frames: list[Frame]) -> Floats:
        self._frames = frames
        if len(frames) == 1:
            return values_of(frames[0])
        return np.concatenate([np.zeros((0, self._channels)), *map(values_of, frames)])
