"""Filtering each part of a joined stream on its own samples, and joining the results again."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from slopeline.engine import Input, longest_silence
from slopeline.errors import Report
from slopeline.frame import SAMPLED, SECOND, Frame, Gap, Part, Stream, read_mark, rearranged
from slopeline.sync.align import Aligner
from slopeline.sync.side_by_side import SideBySide

_MAX_ROWS = 1 << 16  # that wait for a part which has stopped, before its filter is flushed

Names = tuple[str, ...]
Frames = Frame | Iterable[Frame] | None


class PartFilter(Protocol):
    def process(self, frame: Frame) -> Frames: ...

    def finish(self) -> Frames: ...


class _Branch:
    """One part's filter, and those of its results that wait for the other parts'."""

    def __init__(self, new_filter: Callable[[], PartFilter]) -> None:
        self.results = Input("")
        self.stream = Stream(())
        self.last = 0  # the time of its latest sample
        self.pending = 0  # rows in, less rows out
        self._new_filter = new_filter
        self._filter: PartFilter | None = None
        self._flushed = False
        self._gap = Gap.NONE, 0  # for its next sample to carry

    def feed(self, frame: Frame, place: int) -> None:
        assert frame.marks is not None
        marks = frame.marks[:, place]
        if (gap := read_mark(marks.item(0)))[0]:
            self._gap = (Gap.LOSS, 0) if self._gap[0] else gap
        if not len(rows := np.flatnonzero(marks & SAMPLED)):
            return
        if self._flushed and not self._gap[0]:
            self._gap = Gap.LOSS, 0
        data = frame.data.take(rows, axis=0).take(frame.stream.parts[place].columns, axis=1)
        own = Frame(frame.t[rows], data, self.stream, *self._gap)
        self._filter = self._filter or self._new_filter()
        self._gap, self._flushed, self.results.paused = (Gap.NONE, 0), False, False
        self.last, self.pending = own.t.item(-1), self.pending + len(rows)
        self._keep(self._filter.process(own))

    def flush(self) -> None:
        if self._filter:
            self._keep(self._filter.finish())
            self._filter, self._flushed, self.pending = None, True, 0
        self.results.paused = True

    def _keep(self, results: Frames) -> None:
        for frame in [results] if isinstance(results, Frame) else results or ():
            if len(frame.t):
                self.results.put(frame)
                self.pending -= len(frame.t)


class ByPart:
    """Runs a new filter for each part.

    `outputs` names the results for some channels, and is told whether they are only one part's.
    Unless it `retimes`, a filter gives a row for each row, so the results go back where their
    samples stood. Otherwise they are merged by time.
    """

    def __init__(
        self,
        new_filter: Callable[[], PartFilter],
        outputs: Callable[[Names, bool], Names],
        retimes: bool,
        report: Report,
    ) -> None:
        self._new_filter = new_filter
        self._outputs = outputs
        self._aligner = Aligner([], report, in_parts=True, lossless=True, shared_resets=False)
        self._retimes = retimes
        self._joiner = self._aligner if retimes else SideBySide([], in_parts=True)
        self._stream = Stream(())
        self._branches: dict[Names, _Branch] = {}
        self._places: dict[_Branch, int] = {}  # of each branch's part in the stream
        self._waiting: deque[tuple[Frame, dict[_Branch, int]]] = deque()  # input, for its rows
        self._rows = 0  # in those
        self._arranged: tuple[Stream, Stream, list[int], Stream] | None = None

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.stream is not self._stream:
            self._adopt(frame.stream)
        for branch, place in self._places.items():
            branch.feed(frame, place)
            if frame.stream.parts[place].paused and (branch.pending or self._retimes):
                branch.flush()
        if not self._retimes:
            self._waiting.append((frame, self._places))
            self._rows += len(frame.t)
        out = self._drain()
        if max(self._rows, *(each.rows for each in self._joiner.inputs), 0) > _MAX_ROWS:
            for branch in self._places:
                silence = abs(frame.t.item(-1) - branch.last) / SECOND
                if silence > longest_silence(branch.stream.step) and (
                    branch.pending or self._retimes
                ):
                    branch.flush()
            out += self._drain()
        return out

    def flush(self) -> list[Frame]:
        for branch in self._places:
            branch.flush()
        return self._drain()

    def _adopt(self, stream: Stream) -> None:
        branches, self._stream, self._places = {}, stream, {}
        for place, part in enumerate(stream.parts):
            own = _own_stream(stream, part)
            if own.channels and self._outputs(own.channels, True):
                branch = branches[own.channels] = (
                    self._branches.get(own.channels) or self._new_branch()
                )
                branch.stream = branch.stream if own == branch.stream else own
                self._places[branch] = place
        for names in self._branches.keys() - branches.keys():
            self._branches[names].flush()
            self._branches[names].results.ended = True
        self._branches = branches

    def _new_branch(self) -> _Branch:
        branch = _Branch(self._new_filter)
        self._joiner.inputs.append(branch.results)
        return branch

    def _drain(self) -> list[Frame]:
        if self._retimes:
            out = [self._arrange(frame, self._stream) for frame in self._aligner.drain()]
        else:
            out = list(self._refill())
        self._joiner.inputs = [i for i in self._joiner.inputs if i.frames or not i.ended]
        return out

    def _refill(self) -> Iterator[Frame]:
        """Yield the rows of the input, as far as every part's results for them are there."""
        while self._waiting:
            frame, places = self._waiting[0]
            assert frame.marks is not None
            sampled = frame.marks & SAMPLED
            owners = {branch.results: np.flatnonzero(sampled[:, k]) for branch, k in places.items()}
            stop = len(frame.t)
            for results, rows in owners.items():
                ready = len(results.frames[0].t) if results.frames else 0
                if ready < len(rows):
                    stop = min(stop, rows.item(ready))
                if ready and len(rows) and rows[0] and results.starts_anew():
                    stop = min(stop, rows.item(0))
            if not stop:
                return
            owners = {results: rows[rows < stop] for results, rows in owners.items()}
            taken = {r: (r.take(len(rows)), rows) for r, rows in owners.items() if len(rows)}
            out = self._joiner.scattered(frame.t[:stop], taken)
            out.gap = max(out.gap, frame.gap)
            self._waiting.popleft()
            self._rows -= stop
            if stop < len(frame.t):
                self._waiting.appendleft((frame[stop:], places))
            yield self._arrange(out, frame.stream)

    def _arrange(self, frame: Frame, given: Stream) -> Frame:
        """Put the results in the order that one filter would give them for the stream `given`."""
        known = self._arranged
        if not known or known[0] is not frame.stream or known[1] is not given:
            names = self._outputs(given.channels, False)
            place = {name: column for column, name in enumerate(frame.channels)}
            columns = [place.get(name, -1) for name in names]
            stream = replace(frame.stream.picked(columns, names), incomplete=given.incomplete)
            if not self._retimes:
                stream = replace(stream, step=given.step, uniform=given.uniform)
            known = self._arranged = frame.stream, given, columns, stream
        return rearranged(frame, *known[2:])


def _own_stream(stream: Stream, part: Part) -> Stream:
    channels = tuple(stream.channels[column] for column in part.columns)
    scale = stream.scale and tuple(stream.scale[column] for column in part.columns)
    return Stream(channels, part.step, part.uniform, scale, stream.bits)
