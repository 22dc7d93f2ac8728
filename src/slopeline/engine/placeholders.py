"""Lost samples as rows of missing values, so that a filter can go on across them."""

import numpy as np

from slopeline.engine.native import NO_GAP, longs, new_frame
from slopeline.engine.operation import piece_of
from slopeline.frame import Frame, Gap, blank


class Placeholders:
    """Adds a row for each lost sample on the way into a filter, and takes it out again after.

    It does so for up to `most` in a row. A filter gives one row for each, in order, so a row's
    number finds it again.
    """

    _most: int
    _last: int  # the time of the latest sample
    _taken: int  # rows, placeholders included
    _given: int
    _added: list[tuple[int, int, Gap]]  # the first row, how many, and why
    _gap: Gap  # for the next output to carry,
    _lost: int  # with this count

    def __init__(self, most: int) -> None:
        self._most, self._added, self._gap = min(most, 1 << 30), [], NO_GAP
        self._last = self._taken = self._given = self._lost = 0

    def passes(self, frame: Frame) -> bool:
        """Take note of a frame if it needs no placeholders, and return whether that is so."""
        count = len(frame.t)
        t = longs(frame.t, count)
        lost: int = frame.lost
        if 0 < lost <= self._most and self._taken and t[0] - self._last > lost:
            return False
        self._taken, self._last = self._taken + count, t[count - 1]
        return True

    def add(self, frame: Frame) -> list[Frame]:
        if self.passes(frame):
            return [frame]
        lost, step = frame.lost, (frame.t.item(0) - self._last) / (frame.lost + 1)
        times = self._last + np.rint(np.arange(1, lost + 1) * step).astype(np.int64)
        self._added.append((self._taken, lost, frame.gap))
        self._taken += lost
        placeholders = new_frame(times, blank(lost, frame.stream), frame.stream)
        return [placeholders, *self.add(new_frame(frame.t, frame.data, frame.stream))]

    def remove(self, frames: list[Frame]) -> list[Frame]:
        frame: Frame
        if not self._added and self._gap is NO_GAP:
            for frame in frames:
                self._given += len(frame.t)
            return frames
        out: list[Frame] = []
        for frame in frames:
            while len(frame.t):
                rows = self._next_rows(frame, out)
                self._given += rows
                frame = piece_of(frame, rows, len(frame.t))
        return out

    def _next_rows(self, frame: Frame, out: list[Frame]) -> int:
        """Pass on or leave out the first rows of `frame`, and return how many those were."""
        rows: int = len(frame.t)
        if self._added:
            first, lost, gap = self._added[0]
            if self._given >= first:
                rows = min(rows, first + lost - self._given)
                if self._given + rows == first + lost:
                    del self._added[0]
                # A filter that restarted just here has put its own gap on a placeholder.
                broken = frame.gap or (self._gap and not self._lost)
                self._gap, self._lost = (Gap.LOSS, 0) if broken else (gap, lost)
                return rows
            rows = min(rows, first - self._given)
        gap, lost = (frame.gap, 0) if frame.gap else (self._gap, self._lost)
        out.append(new_frame(frame.t[:rows], frame.data[:rows], frame.stream, gap, lost))
        self._gap, self._lost = NO_GAP, 0
        return rows
