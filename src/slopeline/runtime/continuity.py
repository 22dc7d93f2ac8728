"""Seeing to it that a block's output has a gap wherever it does not follow on.

No block is trusted with that. One that keeps its input's times must account for every row that it
was given. Any other output, a source's included, is judged by its own times.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from slopeline.block import Block
from slopeline.block.standard import offers
from slopeline.frame import SECOND, Frame, Gap, Ints, Stream, after_loss, refilled

_WIDTH = 8  # bytes in a time
_MAX_PENDING = 1 << 22  # rows that a block may hold back; older ones count as lost
_MAX_GAPS = 1024  # that are remembered for a block that has yet to give a row after them
_CURE = "If it is meant to thin them out, give it a `rate`, or use `resample`."


class Continuity:
    def __init__(self, block: Block) -> None:
        self._block = block
        self._amends = False
        """Whether its output's stream needs a look, as it retimes or thins out a joined one."""
        self._retimes = False  # its output has times of its own, or thins them out to its `rate`
        self._pending = bytearray()
        """The times of the rows that have gone in and not yet come out."""
        self._first = 0  # the number of the first of those
        self._gaps: deque[tuple[int, Gap]] = deque()  # by that number; if it retimes, by time
        # A filter with a `max_gap` of its own has the last word on long steps.
        judges = getattr(block.settings, "max_gap", None)
        self._least_gap = Gap.LOSS if judges else Gap.LONG_STEP
        self._skipped = 0  # rows that were left out before the latest one
        self._last_in: int | None = None
        self._given = self._amended = Stream(())

    @property
    def is_settled(self) -> bool:
        """Whether a block that gives back the very rows that it is given needs no check."""
        return not (self._pending or self._amends)

    def expect(self, frame: Frame) -> None:
        """Note that the block was given this frame."""
        if self._retimes:
            start, before, self._last_in = frame.t.item(0), self._last_in, frame.t.item(-1)
            # A jump back shows in the output's own times.
            if frame.gap and (not self._block.rate or before is None or start > before):
                self._gaps.append((start, frame.gap))
                if len(self._gaps) > _MAX_GAPS:
                    del self._gaps[1]
            return
        if frame.gap >= self._least_gap:
            self._gaps.append((self._first + len(self._pending) // _WIDTH, frame.gap))
        self._pending += frame.t.tobytes()
        if len(self._pending) > _MAX_PENDING * _WIDTH:
            self._lose(_MAX_PENDING // 2)

    def check(self, frame: Frame, before: Frame | None) -> Iterable[Frame]:
        """Cut and mark an output frame at each gap. `before` is the one before it."""
        if self._amends or (frame.stream.parts and frame.marks is None):
            frame = self._amend(frame)
        if not self._retimes:
            unbroken = not self._gaps or self._gaps[0][0] >= self._first + len(frame.t)
            if unbroken and self._pending.startswith(frame.t.tobytes()):
                self._settle(len(frame.t))
                self._skipped = 0
                return (frame,)
            places = self._places(frame.t)
            thins = places is not None and places[-1] >= len(places)
            borrowed = self._borrows_parts(frame.stream)
            if places is not None and (borrowed or not (thins and self._block.rate)):
                if thins and borrowed and not self._amends:
                    self._amends, self._given = True, Stream(())
                    frame = self._amend(frame)
                return self._account_for(frame, places)
            times = np.frombuffer(bytes(self._pending) or frame.t.tobytes(), np.int64)
            by_time = ((times.take(n - self._first, mode="clip"), gap) for n, gap in self._gaps)
            self._gaps = deque((int(time), gap) for time, gap in by_time)
            self._amends = True
            self._retimes, self._last_in, self._given = True, times.item(-1), Stream(())
            self._pending.clear()
            frame = self._amend(frame)
        return self._judge_retimed(frame, before)

    def judge(self, frame: Frame, before: Frame | None) -> Iterable[Frame]:
        """Cut and mark a frame that has times of its own, wherever they fail to follow on."""
        stream, t = frame.stream, frame.t
        steps = np.diff(t, prepend=t[0] if before is None else before.t[-1])
        lost = np.where(steps > 0, 0, -1)
        if stream.uniform and not stream.parts:
            lost = np.rint(np.maximum(steps / stream.step, 0)).astype(np.int64) - 1
        if before is None or frame.gap:
            lost[0] = 0
        elif (stream.step, stream.uniform) != (before.stream.step, before.stream.uniform):
            lost[0] = 0 if steps[0] > 0 else -1
        if not len(rows := np.flatnonzero(lost)):
            return (frame,)
        at = f"{t[rows[0]] / SECOND:.6f} s"
        if count := sum(lost[lost > 0].tolist()):
            self._block.report("lost", f"its output lacks samples before {at}.", count)
        if count := int(np.count_nonzero(lost < 0)):
            self._block.report("gaps", f"its times do not follow on at {at}.", count)
        return _cut(frame, {row: (Gap.LOSS, max(lost.item(row), 0)) for row in rows.tolist()})

    def end(self) -> None:
        """Count whatever the block still holds as lost."""
        if self._pending and not self._block.rate:
            self._lose(len(self._pending) // _WIDTH)

    def resume(self, pending: Ints) -> None:
        """Note that another block has taken this one's place, and holds the rows of these times."""
        self._pending = bytearray(pending.tobytes())
        self._gaps.clear()

    def _amend(self, frame: Frame) -> Frame:
        """Correct the stream that a user's block has passed on from its input, if it must be."""
        if frame.stream is not self._given:
            self._given = self._amended = stream = frame.stream
            if self._retimes and self._changes_rate(stream):
                self._amended = replace(stream, step=SECOND / (self._block.rate or 1), parts=())
            elif frame.marks is None:
                self._amended = replace(stream, parts=())
            elif self._amends and not self._retimes:  # any part may lack rows, so only times tell
                parts = tuple(replace(part, uniform=False) for part in stream.parts)
                self._amended = replace(stream, parts=parts, uniform=False)
        return refilled(frame, frame.data, self._amended)

    def _borrows_parts(self, stream: Stream) -> bool:
        """Tell whether the parts are its input's, and so may claim rows that it has left out."""
        makes_own = offers(self._block).splits_parts
        return bool(stream.parts) and not (makes_own or self._changes_rate(stream))

    def _changes_rate(self, stream: Stream) -> bool:
        return bool(rate := self._block.rate) and abs(stream.rate / (rate or 1) - 1) > 1e-9

    def _places(self, t: Ints) -> Ints | None:
        """Find these times among the pending ones. None unless all are there, in order."""
        start = self._find(t[:1], 0)
        if start < 0 or (end := self._find(t[-1:], start)) < 0:
            return None
        run = np.frombuffer(self._pending[start * _WIDTH : (end + 1) * _WIDTH], np.int64)
        places = np.minimum(run.searchsorted(t), len(run) - 1)
        return start + places if (run[places] == t).all() and (t[1:] > t[:-1]).all() else None

    def _find(self, time: Ints, row: int) -> int:
        at = self._pending.find(time.tobytes(), row * _WIDTH)
        while at > 0 and at % _WIDTH:
            at = self._pending.find(time.tobytes(), at + 1)
        return at // _WIDTH

    def _account_for(self, frame: Frame, places: Ints) -> Iterable[Frame]:
        skipped = np.diff(places, prepend=-1) - 1
        broken = skipped > 0
        if count := int(skipped.sum()):
            at = f"{frame.t[broken.argmax()] / SECOND:.6f} s"
            self._block.report("lost", f"it left out samples before {at}. {_CURE}", count)
            if not frame.stream.uniform:  # a steady stride is only slower
                broken &= skipped != np.r_[self._skipped, skipped[:-1]]
        gaps = {row: (Gap.LOSS, skipped.item(row)) for row in np.flatnonzero(broken).tolist()}
        if frame.gap and 0 in gaps:
            gaps[0] = Gap.LOSS, 0
        while self._gaps and (place := self._gaps[0][0] - self._first) <= places[-1]:
            row, gap = int(places.searchsorted(place)), self._gaps.popleft()[1]
            if row in gaps or skipped[row]:
                gaps[row] = Gap.LOSS, 0
            elif row or not frame.gap:
                gaps[row] = gap, 0
        self._skipped = skipped.item(-1)
        self._settle(places.item(-1) + 1)
        return _cut(frame, gaps)

    def _judge_retimed(self, frame: Frame, before: Frame | None) -> Iterator[Frame]:
        """Put each gap of the input before the first row that is not earlier."""
        gaps = {}
        while self._gaps and not (self._block.rate and self._gaps[0][0] > frame.t.item(-1)):
            time, gap = self._gaps.popleft()
            row = int(frame.t.searchsorted(time)) if self._block.rate else 0
            if not (frame.gap or frame.stream.parts):
                gaps[row] = gap, 0
        for piece in _cut(frame, gaps):
            yield from self.judge(piece, before)
            before = piece

    def _settle(self, rows: int) -> None:
        del self._pending[: rows * _WIDTH]
        self._first += rows

    def _lose(self, rows: int) -> None:
        self._block.report("lost", f"it took samples and never passed them on. {_CURE}", rows)
        self._settle(rows)
        while self._gaps and self._gaps[0][0] < self._first:
            self._gaps.popleft()
        self._gaps.appendleft((self._first, Gap.LOSS))


def _cut(frame: Frame, gaps: dict[int, tuple[Gap, int]]) -> list[Frame]:
    """Split a frame before some rows. `gaps` has each one's kind of gap, and its lost samples."""
    pieces = []
    for start, stop in pairwise([*sorted({0, *gaps}), len(frame.t)]):
        piece = frame[start:stop]
        if start in gaps:
            piece = after_loss(piece, gaps[start][1])
            piece.gap = gaps[start][0]
        pieces.append(piece)
    return pieces
