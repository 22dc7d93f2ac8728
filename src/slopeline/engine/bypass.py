"""An inlet that keeps Python out of the way while a stream stays the same."""

from collections.abc import Callable
from typing import Any

from slopeline.engine.graph import Inlet
from slopeline.frame import Frame, Stream


class Bypass:
    """Gives the frames of one `stream` straight to each of `calls`, and any other to `inlet`."""

    inlet: Inlet
    stream: Stream | None
    calls: list[Callable[[Frame], None]]

    def __init__(self, inlet: Inlet) -> None:
        self.inlet, self.stream, self.calls = inlet, None, []

    def feed(self, frame: Frame) -> None:
        if frame.stream is not self.stream:
            self.inlet.feed(frame)
            return
        for call in self.calls:
            call(frame)

    def end(self) -> None:
        self.inlet.end()

    def gates(self) -> set[Any]:
        return self.inlet.gates()
