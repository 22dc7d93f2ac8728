"""Changing a filter's settings between two samples.

The new filter is warmed up on the input that the old one last saw, and so are the filters that
read it directly. Everything further on gets each row once, and is told of the change by a gap.
Retunable blocks give one row for each row, so a row's number is the same all along the chain.
"""

import asyncio
from collections import deque
from collections.abc import Iterator

import numpy as np

from slopeline.block import Block
from slopeline.engine import Inlet, later
from slopeline.frame import Frame, Ints, after_loss
from slopeline.runtime.wiring import WiredBlock, blamed, lead_of

_MEMORY = 16_400  # rows; a chain with more taps than this gives missing values after a change


class Retunable:
    """Stands in front of a block, and remembers its latest input."""

    def __init__(self, wired: WiredBlock) -> None:
        self.wired = wired
        self._frames: deque[Frame] = deque()
        self._first = 0  # the number of the first row remembered
        self._rows = 0
        self._ended = False

    def guard_targets(self) -> None:
        """Call this once the block is wired."""
        targets = self.wired.targets
        targets[:] = [t if isinstance(t, Retunable) else _Once(t) for t in targets]

    def feed(self, frame: Frame) -> None:
        self._frames.append(frame)
        self._rows += len(frame.t)
        while self._rows - (oldest := len(self._frames[0].t)) >= _MEMORY:
            self._frames.popleft()
            self._first, self._rows = self._first + oldest, self._rows - oldest
        self.wired.feed(frame)

    def end(self) -> None:
        self._ended = True
        self.wired.end()

    def gates(self) -> set[asyncio.Event]:
        return self.wired.gates()

    def retune(self, block: Block) -> None:
        """Put `block` in the old one's place. If it refuses the input, nothing changes."""
        if self._ended:
            return
        first = self._first
        for stage, fresh, seen, given in list(self._rehearse(block, _merged(self._frames))):
            stage._take_over(fresh, first, seen, given)

    def _rehearse(
        self, block: Block, frames: list[Frame]
    ) -> Iterator[tuple["Retunable", Block, list[Frame], list[Frame]]]:
        with blamed(block):
            results = (block.process(frame) or () for frame in frames)
            given = [f for out in results for f in ([out] if isinstance(out, Frame) else out)]
        given = [later(frame, lead_of(block)) for frame in given if len(frame.t)]
        yield self, block, frames, given
        for target in self.wired.targets:
            if isinstance(target, Retunable):
                old = target.wired.block
                yield from target._rehearse(type(old)(old.name, old.settings), given)

    def _take_over(self, block: Block, first: int, seen: list[Frame], given: list[Frame]) -> None:
        wired = self.wired
        wired.samples = first + sum(map(len, given))
        times = np.concatenate([np.zeros(0, np.int64), *(frame.t for frame in seen)])
        wired.replace_block(block, times[sum(map(len, given)) :])
        self._frames, self._first, self._rows = deque(seen), first, sum(map(len, seen))
        for target in wired.targets:
            if isinstance(target, _Once):
                target.replay(first, given)


class _Once:
    """Passes each row on the first time that it comes."""

    def __init__(self, target: Inlet) -> None:
        self._target = target
        self._next = 0  # the number of the next row to come
        self._passed = 0
        self._changed = False

    def replay(self, first: int, frames: list[Frame]) -> None:
        self._next, self._changed = first, self._passed > 0
        for frame in frames:
            self.feed(frame)

    def feed(self, frame: Frame) -> None:
        repeated = self._passed - self._next
        self._next += len(frame.t)
        if self._next <= self._passed:
            return
        if self._changed:
            frame = after_loss(frame[repeated:])
        self._passed, self._changed = self._next, False
        self._target.feed(frame)

    def end(self) -> None:
        self._target.end()

    def gates(self) -> set[asyncio.Event]:
        return self._target.gates()


def _merged(frames: deque[Frame]) -> list[Frame]:
    """Return the same rows in as few frames as can be, so that the rehearsal is quick."""
    runs: list[list[Frame]] = []
    for frame in frames:
        if not runs or frame.gap or frame.stream is not runs[-1][0].stream:
            runs.append([])
        runs[-1].append(frame)
    return [
        Frame(
            np.concatenate([frame.t for frame in run]),
            np.concatenate([frame.data for frame in run]),
            run[0].stream,
            run[0].gap,
            run[0].lost,
            _all_marks(run),
        )
        for run in runs
    ]


def _all_marks(run: list[Frame]) -> Ints | None:
    marks = [frame.marks for frame in run if frame.marks is not None]
    return np.concatenate(marks) if marks else None
