"""Writing a message for each row, by filling the numbers into a pattern."""

from collections.abc import Callable
from typing import Any

from slopeline import core
from slopeline.engine.native import doubles, isfinite, longs
from slopeline.engine.operation import Operation, values_of
from slopeline.frame import SECOND, Frame, Ints, Stream

Layout = tuple[bytes, Ints | None]
"""A pattern and its places, as `core.pack` takes them; or else a text with `%r` for each number."""


class _Null:
    def __repr__(self) -> str:
        return "null"


class RowEncoder(Operation):
    """Each message has the time in seconds and in nanoseconds, a running number, and the values.

    As an operation, it gives each to `send`, with its count of rows.
    """

    send: Callable[[bytes, int], None]
    seq: int
    _lay_out: Callable[[tuple[str, ...]], Layout]
    _stream: Stream
    _channels: int
    _pattern: bytes
    _places: Ints | None

    def __init__(self, lay_out: Callable[[tuple[str, ...]], Layout]) -> None:
        self._lay_out, self._stream, self.seq = lay_out, Stream(()), 0

    def feed(self, frame: Frame) -> list[Frame]:
        for message in self.encode(frame):
            self.send(message, 1)
        return []

    def encode(self, frame: Frame) -> list[bytes]:
        if frame.stream is not self._stream:
            self._stream, self._channels = frame.stream, len(frame.stream.channels)
            self._pattern, self._places = self._lay_out(frame.stream.channels)
        rows, first, values = len(frame.t), self.seq, values_of(frame)
        self.seq += rows
        if self._places is not None:
            return core.pack(self._pattern, self._places, first, frame.t, values)
        t, x, messages = longs(frame.t, rows), doubles(values, rows * self._channels), []
        for row in range(rows):
            time: Any = t[row]  # Python's own integers divide with a single rounding
            numbers = [time / SECOND, time, first + row]
            for at in range(row * self._channels, (row + 1) * self._channels):
                numbers.append(x[at] if isfinite(x[at]) else _Null())
            messages.append(self._pattern % tuple(numbers))
        return messages
