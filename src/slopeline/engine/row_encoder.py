"""Writing a message for each row, by filling the numbers into a pattern."""

from collections.abc import Callable

from slopeline.engine.operation import Operation, values_of
from slopeline.frame import Floats, Frame, Ints, Stream

LayOut = Callable[[tuple[str, ...]], tuple[bytes, Ints]]
"""From the channels to a pattern and its places, as `Pack` takes them."""
Pack = Callable[[bytes, Ints, int, Ints, Floats], list[bytes]]
"""`core.pack` or `core.pack_json`."""


class RowEncoder(Operation):
    """Each message has the time in seconds and in nanoseconds, a running number, and the values.

    As an operation, it gives each to `send`, with its count of rows.
    """

    send: Callable[[bytes, int], None]
    seq: int
    _lay_out: LayOut
    _pack: Pack
    _stream: Stream
    _pattern: bytes
    _places: Ints

    def __init__(self, lay_out: LayOut, pack: Pack) -> None:
        self._lay_out, self._pack, self._stream, self.seq = lay_out, pack, Stream(()), 0

    def feed(self, frame: Frame) -> list[Frame]:
        for message in self.encode(frame):
            self.send(message, 1)
        return []

    def encode(self, frame: Frame) -> list[bytes]:
        if frame.stream is not self._stream:
            self._stream = frame.stream
            self._pattern, self._places = self._lay_out(frame.stream.channels)
        first, self.seq = self.seq, self.seq + len(frame.t)
        return self._pack(self._pattern, self._places, first, frame.t, values_of(frame))
