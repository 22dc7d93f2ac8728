"""Merging streams by sample time.

Each decision rests on the rows alone, and never on how they were cut into frames or on which input
brought its own first. Only `Input.paused` lets the time of arrival in.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain, islice, pairwise

import numpy as np

from slopeline.engine import NEVER, Input, longest_silence
from slopeline.errors import Report
from slopeline.frame import SECOND, Frame
from slopeline.sync.side_by_side import SideBySide

_MOST_OUTLIERS = 7  # rows in a run that lies far ahead; more show that its input really has jumped
_FOREVER = 1 << 63


class Aligner(SideBySide):
    """Gives a row for each time that any input has, once no input can still bring that time.

    A row that comes out of turn is given alone if this is `lossless` or its clock was reset, and
    is otherwise dropped.
    With `shared_resets`, an input whose clock has gone far back waits until the others' do too.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        report: Report,
        *,
        in_parts: bool,
        lossless: bool,
        shared_resets: bool,
    ) -> None:
        super().__init__(inputs, in_parts)
        self._report = report
        self._lossless = lossless
        self._shared_resets = shared_resets

    def drain(self) -> Iterator[Frame]:
        while self.can_give():
            if (joined := self.next_in_step()) is not None:
                yield joined
            elif (frames := self._next()) is not None:
                yield from map(self.checked, frames)
            else:
                return

    def _next(self) -> list[Frame] | None:
        """Return the next frames, or None if it takes more rows to tell what comes next."""
        busy = [each for each in self.inputs if each.frames]
        if all(each.head <= self.done for each in busy):  # every clock was reset
            self.done = NEVER
        going = [each for each in busy if each.head > self.done]
        first = min(each.head for each in going)
        until = min(each.frames[0].t.item(-1) for each in going)
        for each in busy:
            if each.head <= self.done:
                if first > (deadline := self._waits_until(each)):
                    each.was_reset |= each.head <= each.last
                    late = int(each.frames[0].t.searchsorted(self.done, "right"))
                    return [*self._out_of_turn(each, late, "came too late to be joined")]
                until = min(until, deadline)
            elif each.head > first and (each.starts_anew() or each.last == NEVER):
                if (outliers := self._outliers(each, first)) is None:
                    return None
                if outliers:
                    last, problem = each.last, "has a stamp too far ahead to be joined"
                    frames = [*self._out_of_turn(each, outliers, problem)]
                    each.last = last
                    return frames
                until = min(until, each.head - 1)
        return [self._merge(going, until)]

    def _waits_until(self, behind: Input) -> int:
        """Return how far the others may go on before an input behind them counts as late."""
        if (back := behind.last - behind.head) < 0:
            return NEVER
        patience = _patience(behind)  # its clock was reset, and theirs may be about to be
        if self._shared_resets and back > patience:
            return _FOREVER
        return behind.last + min(back, patience)

    def _outliers(self, ahead: Input, now: int) -> int | None:
        """Count its first rows whose times lie far in the future, from which it then returns."""
        if ahead.head - now <= _patience(ahead):
            return 0
        starts = (frame.t[: _MOST_OUTLIERS + 1].tolist() for frame in ahead.frames)
        times = list(islice(chain.from_iterable(starts), _MOST_OUTLIERS + 1))
        for count, (before, after) in enumerate(pairwise(times), 1):
            if after <= before:
                return count if self.done < after < ahead.head else 0
        return 0 if len(times) > _MOST_OUTLIERS or ahead.paused else None

    def _out_of_turn(self, each: Input, rows: int, problem: str) -> Iterator[Frame]:
        why = f"{each.title!r} {problem} with the other inputs. Check that their clocks agree."
        alone = self._lossless or each.was_reset
        self._report("out_of_turn" if alone else "lost", why, rows)
        while rows:
            rows -= len(frame := each.take(rows))
            if alone:
                yield self.scattered(frame.t, {each: (frame, np.arange(len(frame)))})
            else:
                each.interrupt()

    def _merge(self, going: list[Input], until: int) -> Frame:
        counts = [int(each.frames[0].t.searchsorted(until, "right")) for each in going]
        frames = {each: each.take(rows) for each, rows in zip(going, counts, strict=True) if rows}
        for each in frames:
            each.was_reset = False
        t = reduce(np.union1d, [frame.t for frame in frames.values()])
        lone = len(t) == sum(counts) and not any(each.paused for each in self.inputs)
        self.done, self.lone_rows = t.item(-1), self.lone_rows + len(t) if lone else 0
        return self.scattered(t, {each: (f, t.searchsorted(f.t)) for each, f in frames.items()})


class Interleaver(Aligner):
    """Gives whatever rows there are, in the order of their times, and waits for no input."""

    def __init__(self, report: Report) -> None:
        super().__init__([], report, in_parts=True, lossless=True, shared_resets=False)

    def follow_on(self, time: int) -> None:
        """Note that rows up to this time have gone out another way."""
        self.given = time

    def can_give(self) -> bool:
        return any(each.frames for each in self.inputs)

    def _next(self) -> list[Frame]:
        busy = [each for each in self.inputs if each.frames]
        first = min(each.head for each in busy)
        ends = [each.frames[0].t.item(-1) for each in busy]
        ends += [each.head - 1 for each in busy if each.head > first and each.starts_anew()]
        return [self._merge(busy, min(ends))]


def _patience(each: Input) -> int:
    return round(longest_silence(each.frames[0].stream.step) * SECOND)
