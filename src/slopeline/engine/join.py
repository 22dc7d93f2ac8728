"""Putting streams side by side while their rows have the same times. `sync` does the rest."""

from collections import deque
from typing import Any

from slopeline.engine.graph import Inlet, feed_to
from slopeline.engine.native import (
    NO_GAP,
    copy_columns,
    longs,
    new_frame,
    new_table,
)
from slopeline.engine.operation import values_of
from slopeline.frame import SAMPLED, Frame, Gap, Ints, Stream, after_loss, mark

NEVER = -(1 << 63)  # a time before all others
_FEW_ROWS = 4096  # that may wait without coming near any limit of a join


class Input:
    """One of the streams, and its frames that wait for the others."""

    name: str
    """It leads the names of the channels, unless it is empty."""
    title: str
    frames: deque[Frame]
    rows: int
    stream: Stream | None
    last: int
    """The time of the last row that has left."""
    ended: bool
    was_reset: bool
    """True from when its clock goes back until it is in step with the others again."""
    paused: bool
    """True if the others must not wait for its next frame."""
    _interrupted: bool

    def __init__(self, name: str, title: str = "") -> None:
        self.name, self.title, self.frames, self.rows = name, title or name, deque(), 0
        self.stream, self.last = None, NEVER
        self.ended = self.was_reset = self.paused = self._interrupted = False

    @property
    def head(self) -> int:
        """The time of the first row that waits."""
        return self.frames[0].t.item(0)

    def put(self, frame: Frame) -> None:
        if self._interrupted:
            frame, self._interrupted = after_loss(frame), False
        self.frames.append(frame)
        self.rows += len(frame.t)

    def interrupt(self) -> None:
        """Note that the rows that were taken last are lost."""
        if self.frames:
            self.frames[0] = after_loss(self.frames[0])
        else:
            self._interrupted = True

    def take(self, rows: int) -> Frame:
        """Take up to so many rows of the first frame."""
        frame: Frame = self.frames.popleft()
        if rows < len(frame.t):
            self.frames.appendleft(frame[rows:])
            frame = frame[:rows]
        count = len(frame.t)
        self.rows -= count
        self.stream, self.last = frame.stream, longs(frame.t, count)[count - 1]
        return frame

    def starts_anew(self) -> bool:
        """Tell whether its next row must be the first of a frame."""
        frame: Frame = self.frames[0]
        return bool(frame.gap) or frame.stream is not self.stream


class Joiner:
    """Joins the first frames of its inputs, where those have the same times."""

    inputs: list[Input]
    done: int
    """The time up to which the inputs are merged."""
    given: int
    """The time of the last row, be it one out of turn."""
    lone_rows: int
    """The latest rows in a row that each had only one input, though all were running."""
    described: int
    """For how many inputs the last `describe` holds; 0 if it must be called again."""
    _output: Stream
    _columns: int
    _parts: int
    _in_floats: bool

    def __init__(self, inputs: list[Input]) -> None:
        self.inputs, self.done, self.given = inputs, NEVER, NEVER
        self.lone_rows = self.described = 0

    def describe(self) -> Stream:
        """Return the joined stream, for rows in which every input has a sample."""
        raise NotImplementedError

    def can_give(self) -> bool:
        """Tell whether rows wait, and every input that has none is paused."""
        return _can_give(self.inputs)

    def next_in_step(self) -> Frame | None:
        """Join the inputs' first frames, if they have the same times and those come next."""
        return self._next_in_step()

    def _next_in_step(self) -> Frame | None:
        return self._take_in_step() if self._are_in_step() else None

    def _are_in_step(self) -> bool:
        """Tell whether all the inputs' first frames have the same times, and those come next."""
        each: Input = self.inputs[0]
        if not each.rows:
            return False
        first: Frame = each.frames[0]
        for each in self.inputs:
            if not each.rows:
                return False
            frame: Frame = each.frames[0]
            if frame.t is not first.t and not _are_equal(frame.t, first.t):
                return False
        return longs(first.t, 1)[0] > self.done

    def _take_in_step(self) -> Frame:
        """Take the first frame of each input. They must have the same times."""
        frames, changed = [], self.described != len(self.inputs)
        each: Input
        for each in self.inputs:
            before = each.stream
            frames.append(each.take(each.rows))
            changed = changed or each.stream is not before
        if changed:
            self._adopt(self.describe())
        frame: Frame = frames[0]
        rows, gap, lost, column = len(frame.t), frame.gap, frame.lost, 0
        data = new_table(rows, self._columns, self._in_floats)
        for frame in frames:
            own = values_of(frame) if self._in_floats else frame.data
            count: int = own.shape[1]
            copy_columns(own, 0, count, data, column)
            column += count
            if frame.gap is not gap or frame.lost != lost:
                gap, lost = max(gap, frame.gap), lost if frame.lost == lost else 0
        marks = self._validity(frames, rows) if self._parts else None
        self.done, self.lone_rows = longs(frame.t, rows)[rows - 1], 0
        return self._checked(new_frame(frame.t, data, self._output, gap, lost if gap else 0, marks))

    def checked(self, frame: Frame) -> Frame:
        """Mark a gap if the rows as a whole go back in time. Each part's own run goes on."""
        return self._checked(frame)

    def _checked(self, frame: Frame) -> Frame:
        rows = len(frame.t)
        t = longs(frame.t, rows)
        if t[0] <= self.given and not frame.gap:
            frame.gap = Gap.LOSS
        self.given = t[rows - 1]
        return frame

    def _adopt(self, stream: Stream) -> None:
        self._output, self._columns, self._parts = stream, len(stream.channels), len(stream.parts)
        self._in_floats, self.described = not stream.scale, len(self.inputs)

    def _validity(self, frames: list[Frame], rows: int) -> Ints:
        marks, place = new_table(rows, self._parts, False), 0
        for frame in frames:
            own = marks_of(frame)
            count: int = own.shape[1]
            copy_columns(own, 0, count, marks, place)
            place += count
        return marks


def _are_equal(t: Ints, other: Ints) -> bool:
    if len(t) == len(other) == 1:
        return longs(t, 1)[0] == longs(other, 1)[0]
    return t.tobytes() == other.tobytes()


def _can_give(inputs: list[Input]) -> bool:
    waiting: bool = False
    each: Input
    for each in inputs:
        if not (each.rows or each.paused):
            return False
        waiting = waiting or each.rows > 0
    return waiting


def marks_of(frame: Frame) -> Ints:
    """Return a frame's validity mask. One that has no parts is a single part."""
    if frame.marks is not None:
        return frame.marks
    rows = len(frame.t)
    marks = new_table(rows, 1, False)
    codes = longs(marks, rows)
    for row in range(rows):
        codes[row] = SAMPLED
    if frame.gap is not NO_GAP:
        codes[0] |= mark(frame.gap, frame.lost)
    return marks


class JoinInlet:
    """Where one input of a join goes in. A subclass sees to rows that are out of step."""

    input: Input
    silence: float
    """The seconds for which it has kept the others waiting."""
    is_watched: bool
    """Set while `advance` must be called for every frame."""
    _joiner: Joiner
    _target: Inlet

    def __init__(self, input: Input, joiner: Joiner, target: Inlet) -> None:
        self.input, self._joiner, self._target = input, joiner, target
        self.silence, self.is_watched = 0.0, False

    def feed(self, frame: Frame) -> None:
        self.input.put(frame)
        self.silence = 0.0
        if not (self.is_watched or self.input.paused or self.input.rows > _FEW_ROWS):
            while (joined := self._joiner._next_in_step()) is not None:
                self._target.feed(joined)
            if not _can_give(self._joiner.inputs):
                return
        self.advance(frame)

    def advance(self, frame: Frame) -> None:
        """Give what can be given now that this frame has come, and limit what waits."""
        raise NotImplementedError


class Labeller:
    """A join of one input: it has only the channels to name."""

    _name: str
    _target: Inlet
    _input: Stream
    _output: Stream

    def __init__(self, name: str, target: Inlet) -> None:
        self._name, self._target = name, target
        self._input = self._output = Stream(())

    def feed(self, frame: Frame) -> None:
        if frame.stream is not self._input:
            self._input, self._output = frame.stream, frame.stream.labelled(self._name)
        gap, lost, marks = frame.gap, frame.lost, frame.marks
        feed_to(self._target, new_frame(frame.t, frame.data, self._output, gap, lost, marks))

    def end(self) -> None:
        self._target.end()

    def gates(self) -> set[Any]:
        return self._target.gates()
