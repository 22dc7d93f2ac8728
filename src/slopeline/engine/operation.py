"""What every filter of the engine offers."""

from itertools import pairwise

from slopeline import core
from slopeline.engine.native import NO_GAP, holds_floats, new_frame, rows_of
from slopeline.frame import Floats, Frame, after_loss


class Operation:
    """Turns frames into frames, with the same result however the input is cut."""

    def feed(self, frame: Frame) -> list[Frame]:
        raise NotImplementedError

    def flush(self) -> list[Frame]:
        """End the stream, and give the rows that were waiting for later samples."""
        return []


class Series(Operation):
    """Runs one operation on the output of another."""

    _first: Operation
    _second: Operation

    def __init__(self, first: Operation, second: Operation) -> None:
        self._first, self._second = first, second

    def feed(self, frame: Frame) -> list[Frame]:
        return [out for part in self._first.feed(frame) for out in self._second.feed(part)]

    def flush(self) -> list[Frame]:
        held = [out for part in self._first.flush() for out in self._second.feed(part)]
        return held + self._second.flush()


def values_of(frame: Frame) -> Floats:
    """Return a frame's values as floats. They may be its own array, which must not be changed."""
    if holds_floats(frame.data):
        return frame.data
    return core.floats(frame.data, frame.stream.scales)


def piece_of(frame: Frame, start: int, stop: int) -> Frame:
    """Return some rows of a frame that has no marks. Only the first row can follow a gap."""
    if not start and stop == len(frame.t):
        return frame
    t, data = rows_of(frame.t, start, stop), rows_of(frame.data, start, stop)
    if start:
        return new_frame(t, data, frame.stream, NO_GAP, 0)
    return new_frame(t, data, frame.stream, frame.gap, frame.lost)


def cut_before(frame: Frame, rows: list[int]) -> list[Frame]:
    """Split a frame before these rows, and put a gap of unknown length there."""
    bounds = pairwise([*sorted({0, *rows}), len(frame.t)])
    pieces = [(start, piece_of(frame, start, stop)) for start, stop in bounds]
    return [after_loss(piece) if start in rows else piece for start, piece in pieces]
