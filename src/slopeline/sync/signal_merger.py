"""A source's channels that were sampled apart, as one stream in which each keeps its own rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from slopeline.engine import Input
from slopeline.errors import Report
from slopeline.formats.tables.reader import Chunk, Signal
from slopeline.frame import SAMPLED, Frame, Stream, rearranged
from slopeline.ingest.source_adapter import SourceAdapter
from slopeline.sync.align import Aligner

_MAX_ROWS = 1 << 16  # that wait for a signal which has stopped, or has yet to start


class Arrangement:
    """Gives a frame all of these channels, in this order, be they there yet or not."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._known: tuple[Stream, list[int], Stream] | None = None

    def __call__(self, frame: Frame) -> Frame:
        if not self._known or self._known[0] is not frame.stream:
            place = {name: column for column, name in enumerate(frame.channels)}
            columns = [place.get(name, -1) for name in self._names]
            stream = replace(frame.stream.picked(columns, self._names), incomplete=False)
            self._known = frame.stream, columns, stream
        return rearranged(frame, *self._known[1:])


class SignalMerger:
    """Each signal has a clock of its own. Their frames are then joined by time."""

    def __init__(
        self,
        names: Sequence[str],
        signals: Sequence[Signal],
        adapter: SourceAdapter,
        report: Report,
    ) -> None:
        self._names, self._adapter = names, adapter
        self._aligner = Aligner([], report, in_parts=True, lossless=True, shared_resets=True)
        self._inputs: dict[Signal, tuple[Input, SourceAdapter]] = {}
        self._fed: set[Signal] = set()  # since the last drain
        self._arrange = Arrangement(names)
        for signal in signals:
            self._add(signal)

    def put(self, chunk: Chunk) -> None:
        assert chunk.signal is not None
        if chunk.signal not in self._inputs:
            self._add(chunk.signal)
        waiting, adapter = self._inputs[chunk.signal]
        if chunk.after_loss:
            adapter.interrupt(0)
        adapter.take(tuple(self._names[k] for k in chunk.signal), chunk.t, chunk.values)
        waiting.paused = False
        self._fed.add(chunk.signal)

    def drain(self) -> list[Frame]:
        frames = list(self._aligner.drain())
        if max(each.rows for each in self._aligner.inputs) > _MAX_ROWS:
            for signal, (waiting, _) in self._inputs.items():
                waiting.paused |= not (waiting.frames or signal in self._fed)
            frames += self._aligner.drain()
        self._fed.clear()
        return list(map(self._arrange, _joined_up(frames)))

    def finish(self) -> list[Frame]:
        for waiting, adapter in self._inputs.values():
            adapter.finish()
            waiting.paused = waiting.ended = True
        return self.drain()

    def _add(self, signal: Signal) -> None:
        waiting = Input("", self._names[signal[0]])
        self._aligner.inputs.append(waiting)
        self._inputs[signal] = waiting, self._adapter.branch(waiting.put, held=True)


def _joined_up(frames: list[Frame]) -> Iterator[Frame]:
    """Join frames into as few as possible, since each costs work for every signal."""
    runs: list[list[Frame]] = []
    for frame in frames:
        assert frame.marks is not None
        has_gap = frame.gap or (frame.marks[0] > SAMPLED).any()
        if has_gap or not runs or frame.stream is not runs[-1][0].stream:
            runs.append([])
        runs[-1].append(frame)
    for run in runs:
        arrays = zip(*((frame.t, frame.data, frame.marks) for frame in run), strict=True)
        t, data, marks = map(np.concatenate, arrays)
        yield Frame(t, data, run[0].stream, run[0].gap, run[0].lost, marks)
