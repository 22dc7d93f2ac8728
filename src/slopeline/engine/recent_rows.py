"""The long history from which a self-tuning filter is fitted."""

from math import nan

import numpy as np

from slopeline.engine.history import History
from slopeline.engine.native import longs
from slopeline.frame import Floats, Ints

_BREAK = 8  # empty rows that stand for a gap of unknown length; no fit bridges so many


class RecentRows:
    """A long history on a clock that never jumps. Before the first row, all values are missing."""

    history: History
    run: int
    """The rows since the start, or since the last gap of unknown length."""
    _step: float
    _count: int  # of all rows so far
    _has_offset: bool
    _offset: int  # from the stream's clock to this one

    def __init__(self, channels: int, kept: int, step: float) -> None:
        t = np.rint(np.arange(-kept, 0) * step).astype(np.int64)
        self.history, self._step = History(t, np.full((kept, channels), nan)), step
        self.run = self._count = self._offset = 0
        self._has_offset = False

    def add(self, t: Ints, values: Floats) -> None:
        history, count = self.history, len(t)
        if not self._has_offset:
            self._offset = history.times(1).item() + round(self._step) - t.item(0)
            self._has_offset = True
        history.append(t, values)
        times = longs(history.t, history.end)
        for row in range(history.end - count, history.end):
            times[row] += self._offset
        self.run, self._count = self.run + count, self._count + count

    def retract(self, rows: int) -> None:
        """Take back the latest rows."""
        self.history.end -= rows
        self.run, self._count = self.run - rows, self._count - rows

    def interrupt(self, next_time: int, lost: int) -> None:
        """Leave a gap here, of `lost` rows if that is above 0."""
        if not self._has_offset:
            return
        last, offset = self.history.times(1).item(), self._offset
        span = next_time + offset - last
        is_known, self._offset = 0 < lost < span, 0
        rows, step = (lost, span / (lost + 1)) if is_known else (_BREAK, self._step)
        t = last + np.rint(np.arange(1, rows + 1) * step).astype(np.int64)
        self.add(t, np.full((rows, self.history.data.shape[1]), nan))
        self._offset, self._has_offset, self.run = offset, is_known, self.run if is_known else 0

    def remembered(self) -> tuple[Ints, Floats]:
        rows = min(self._count, self.history.kept)
        return self.history.times(rows), self.history.rows(rows)
