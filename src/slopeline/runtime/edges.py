"""The two ends of a ZeroMQ edge between blocks."""

import asyncio

import msgpack
import zmq

from slopeline.backlog import Backlog
from slopeline.frame import Frame, Report
from slopeline.runtime.cell import Outlet
from slopeline.runtime.latency import Stopwatch
from slopeline.runtime.layout import EdgePlan
from slopeline.wire import sockets
from slopeline.wire.frames import FrameDecoder, FrameEncoder
from slopeline.wire.outbox import Outbox

_IN_FLIGHT = 32  # messages that ZeroMQ may hold at each end; the rest wait where they are counted


class EdgeWriter:
    def __init__(
        self, context: zmq.Context[sockets.Socket], plan: EdgePlan, stopwatch: Stopwatch
    ) -> None:
        self._socket = sockets.new_socket(context, zmq.PUSH)
        self._socket.sndhwm = _IN_FLIGHT
        sockets.connect(self._socket, plan.endpoint)
        self._room = asyncio.Event()
        self._room.set()
        # The reader counts what is dropped here, from the jump in the sequence numbers.
        self._outbox = Outbox(self._socket, Backlog(plan.lossless, self._room, _say_nothing))
        self._encoder = FrameEncoder()
        self._stopwatch = stopwatch

    def feed(self, frame: Frame) -> None:
        self._outbox.send(self._encoder.encode(frame, born=self._stopwatch.born), len(frame.t))

    def end(self) -> None:
        self._outbox.send(msgpack.packb({"end": self._encoder.seq}), 0)

    def gates(self) -> set[asyncio.Event]:
        return {self._room}

    def close(self) -> None:
        self._outbox.close()
        self._socket.close()


class EdgeReader(Outlet):
    def __init__(
        self,
        context: zmq.Context[sockets.Socket],
        plan: EdgePlan,
        stopwatch: Stopwatch,
        report: Report,
    ) -> None:
        super().__init__()
        self._socket = sockets.new_socket(context, zmq.PULL)
        self._socket.rcvhwm = _IN_FLIGHT
        sockets.bind(self._socket, plan.endpoint)
        self._writer = plan.writer
        self._decoder = FrameDecoder(next_seq=0)
        self._stopwatch = stopwatch
        self._report = report

    async def run(self) -> None:
        await sockets.pump(self._socket, self._receive, list(self.gates()))
        self.end()

    def close(self) -> None:
        self._socket.close()

    def _receive(self, payloads: list[bytes]) -> bool:
        for payload in payloads:
            message = msgpack.unpackb(payload)
            if "end" in message:
                self._count_lost(message["end"] - self._decoder.next_seq)
                return True
            frame, lost = self._decoder.decode(message)
            self._count_lost(lost)
            self._stopwatch.time(self.emit, frame, message["born"])
        return False

    def _count_lost(self, count: int) -> None:
        if count > 0:
            self._report(
                "lost",
                f"it cannot keep up with {self._writer!r}, so the oldest samples were dropped. To "
                "hold the source back instead, set `overload: lossless`.",
                count,
            )


def _say_nothing(counter: str, message: str, count: int = 1) -> None:
    pass
