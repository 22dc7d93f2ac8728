"""Lost samples as rows of missing values, so that a window can go on across them."""

from collections import deque

import numpy as np

from slopeline.frame import Frame, Gap, blank


class StandIns:
    """Adds a row for each lost sample on the way into a window, and takes it out again after.

    A window gives one row for each, in order, so a row's number finds it again.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._last: int | None = None  # the time of the latest sample
        self._taken = self._given = 0  # rows, stand-ins included
        self._added: deque[tuple[int, int, Gap]] = deque()  # the first row, how many, and why
        self._mark = Gap.NONE, 0  # for the next output to carry

    def passed(self, frame: Frame) -> None:
        """These rows went through the window at once, with no stand-in among them."""
        self._last = frame.t.item(-1)

    def add(self, frame: Frame) -> list[Frame]:
        lost, last, frames = frame.lost, self._last, [frame]
        if 0 < lost <= self._most and last is not None and (span := frame.t.item(0) - last) > lost:
            t = last + np.rint(np.arange(1, lost + 1) * (span / (lost + 1))).astype(np.int64)
            self._added.append((self._taken, lost, frame.gap))
            self._taken += lost
            frames = [Frame(t, blank(lost, frame.stream), frame.stream)]
            frames.append(Frame(frame.t, frame.data, frame.stream))
        self._taken += len(frame.t)
        self._last = frame.t.item(-1)
        return frames

    def remove(self, frames: list[Frame]) -> list[Frame]:
        if not self._added and not self._mark[0]:
            self._given += sum(map(len, frames))
            return frames
        out: list[Frame] = []
        for frame in frames:
            while len(frame.t):
                rows = self._next_rows(frame, out)
                self._given += rows
                frame = frame[rows:]
        return out

    def _next_rows(self, frame: Frame, out: list[Frame]) -> int:
        """Pass on or leave out the first rows of `frame`, and say how many those were."""
        rows = len(frame.t)
        if self._added:
            first, lost, gap = self._added[0]
            if self._given >= first:
                rows = min(rows, first + lost - self._given)
                if self._given + rows == first + lost:
                    self._added.popleft()
                # A window that restarted just here has put its own gap on a stand-in.
                broken = frame.gap or (self._mark[0] and not self._mark[1])
                self._mark = (Gap.LOSS, 0) if broken else (gap, lost)
                return rows
            rows = min(rows, first - self._given)
        mark = (frame.gap, 0) if frame.gap else self._mark
        out.append(Frame(frame.t[:rows], frame.data[:rows], frame.stream, *mark))
        self._mark = Gap.NONE, 0
        return rows
