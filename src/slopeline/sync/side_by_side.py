"""Frames of several streams as the columns of one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from slopeline.engine import NEVER, Input, Joiner, marks_of
from slopeline.frame import Frame, Gap, Ints, Part, Stream, blank


class SideBySide(Joiner):
    """With `in_parts`, the result tells which rows are whose samples."""

    def __init__(self, inputs: Sequence[Input], in_parts: bool) -> None:
        super().__init__(list(inputs))
        self._in_parts = in_parts
        self._state: list[tuple[Stream | None, bool, bool]] = []
        self._stream = Stream(())

    def describe(self) -> Stream:
        return self._joined()

    def scattered(self, t: Ints, taken: Mapping[Input, tuple[Frame, Ints]]) -> Frame:
        """Make rows at the times `t` from frames that were taken, each with the rows it fills."""
        stream, self.described = self._joined(taken), 0
        data = blank(len(t), stream)
        marks = np.zeros((len(t), len(stream.parts)), np.int64) if stream.parts else None
        column = part = 0
        for each in self.inputs:
            if each.stream is None:
                continue
            columns = slice(column, column := column + len(each.stream.channels))
            parts = slice(part, part := part + (len(each.stream.parts) or 1))
            if each in taken:
                frame, rows = taken[each]
                data[rows, columns] = frame.data if stream.scale else frame.values
                if marks is not None:
                    marks[rows, parts] = marks_of(frame)
        first = [frame for frame, rows in taken.values() if rows[0] == 0]
        gap = max((frame.gap for frame in first), default=Gap.NONE)
        return Frame(
            t, data, stream, gap, _lost(first) if len(first) == len(self.inputs) else 0, marks
        )

    def _joined(self, taken: Mapping[Input, object] | None = None) -> Stream:
        state = []
        for each in self.inputs:
            if each.stream is None and each.frames:
                each.stream = each.frames[0].stream
            gone = each.paused and not each.frames and not (taken is None or each in taken)
            state.append((each.stream, gone, each.ended and each.stream is None))
        if state != self._state:
            self._state = state
            started = [
                (i, s, gone) for i, (s, gone, _) in zip(self.inputs, state, strict=True) if s
            ]
            self._stream = replace(
                _joined(started, self._in_parts),
                incomplete=any(s.incomplete if s else not empty for s, _, empty in state),
            )
        return self._stream


def _joined(inputs: list[tuple[Input, Stream, bool]], in_parts: bool) -> Stream:
    streams = [stream.labelled(each.name) for each, stream, _ in inputs]
    channels: list[str] = []
    parts = []
    for stream, (_, _, paused) in zip(streams, inputs, strict=True):
        whole = Part(tuple(range(len(stream.channels))), stream.step, stream.uniform)
        for part in stream.parts or [whole]:
            columns = tuple(len(channels) + column for column in part.columns)
            parts.append(replace(part, columns=columns, paused=part.paused or paused))
        channels += stream.channels
    steps = {stream.step for stream in streams}
    step = min(steps - {0.0}, default=0.0)
    uniform = len(steps) == 1 and all(stream.uniform for stream in streams)
    if in_parts or any(stream.parts for stream in streams):
        uniform = uniform and _share_a_grid([each for each, _, _ in inputs], step)
    else:
        parts = []
    joined = Stream(tuple(channels), step if uniform else float(round(step)), uniform)
    if streams and all(stream.scale for stream in streams):
        scale = tuple(value for stream in streams for value in stream.scale or ())
        joined = replace(joined, scale=scale, bits=max(stream.bits for stream in streams))
    return replace(joined, parts=tuple(parts))


def _share_a_grid(inputs: list[Input], step: float) -> bool:
    """Tell whether feeds sample together. Those that take turns have rows at twice their rate."""
    times = [each.head if each.last == NEVER and each.frames else each.last for each in inputs]
    return all((time - times[0] + 1.5) % step <= 3 for time in times)


def _lost(frames: list[Frame]) -> int:
    """Count the samples lost before frames that start together, if they agree on that."""
    counts = {frame.lost for frame in frames}
    return counts.pop() if len(counts) == 1 else 0
