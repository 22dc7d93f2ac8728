"""The two ends of a ZeroMQ edge between blocks.

The writer sends frames, then an end mark that it repeats until it is closed; the reader
acknowledges that mark. Each message has the writer's `life`, an id that is new at each start, so
that either end can be restarted.
"""

import asyncio
import os
from contextlib import ExitStack
from typing import Any

import msgpack
import zmq

from slopeline.block.endpoint import EndpointSettings
from slopeline.engine import Outlet, Stopwatch
from slopeline.errors import Report, SlopelineError, log
from slopeline.formats.messages.frames import FrameDecoder, FrameEncoder
from slopeline.frame import Frame
from slopeline.runtime.layout import EdgePlan
from slopeline.runtime.shedding import AgeLimit
from slopeline.runtime.tasks import unless
from slopeline.system import monotonic, monotonic_ns
from slopeline.transport import sockets
from slopeline.transport.backlog import OVERLOAD_CURE, Backlog
from slopeline.transport.link import Link
from slopeline.transport.outbox import Outbox

_IN_FLIGHT = 32  # messages that ZeroMQ may hold at each end; the rest wait in the backlog
_MESSAGE_BYTES = 64 << 10  # of values in one, which bounds what a stop must wait for
_REPEAT_END = 0.1  # seconds
_REMOTE_GRACE = 1.0  # seconds that the end of a stream waits for a host that does not answer


class _End:
    """Call `open`, then `run`, and `close` whatever happens."""

    def __init__(self, context: zmq.Context[sockets.Socket], plan: EdgePlan) -> None:
        self.plan = plan
        self._opened = ExitStack()
        if plan.remote:  # each allow-list needs a context to itself
            context = zmq.Context()
            self._opened.callback(context.term)
        self._socket = sockets.new_socket(context, zmq.DEALER)
        self._socket.hwm = _IN_FLIGHT
        self._opened.callback(self._socket.close)

    def _link_to_other_host(self, report: Report) -> None:
        assert self.plan.remote
        if not self.plan.policy.lossless:  # a lossless edge must keep what is on its way
            sockets.drop_dead_peers(self._socket)
            self._socket.immediate = True
        link = Link(self._socket, EndpointSettings.model_validate(self.plan.remote), report)
        self._opened.callback(link.close)

    def close(self) -> None:
        self._opened.close()


class EdgeWriter(_End):
    def open(self, stopwatch: Stopwatch, report: Report, stopping: asyncio.Event) -> None:
        self._stopwatch = stopwatch
        self._stopping = stopping
        self._encoder = FrameEncoder()
        self._life = f"{self.plan.name} {os.urandom(4).hex()}"
        self._room, self._ended, self._acknowledged = (
            asyncio.Event(),
            asyncio.Event(),
            asyncio.Event(),
        )
        self._room.set()
        if self.plan.remote:
            self._link_to_other_host(report)
        else:
            if self.plan.secret:
                self._socket.curve_secretkey = secret = self.plan.secret.encode()
                self._socket.curve_publickey = public = zmq.curve_public(secret)
                self._socket.curve_serverkey = public
                self._socket.connect_timeout = 50  # ms; Windows takes seconds to refuse a call
            sockets.connect(self._socket, self.plan.endpoint)
        # The reader counts what is dropped here, from the jump in the sequence numbers.
        backlog: Backlog[bytes] = Backlog(self.plan.policy, self._room, _no_report)
        self._outbox = Outbox(self._socket, backlog, on_event=self._read_acknowledgement)
        self._opened.callback(self._outbox.close)

    def feed(self, frame: Frame) -> None:
        if frame.data.nbytes > _MESSAGE_BYTES and (half := len(frame.t) // 2):
            self.feed(frame[:half])
            self.feed(frame[half:])
            return
        payload = self._encoder.encode(
            frame, born=self._stopwatch.born or monotonic_ns(), life=self._life
        )
        self._outbox.send(payload, len(frame.t))

    def end(self) -> None:
        self._ended.set()
        self._send_end(stopped=self._stopping.is_set())

    def gates(self) -> set[asyncio.Event]:
        return {self._room}

    async def run(self) -> None:
        """Return when the reader has acknowledged the end, or has timed out."""
        if not self.plan.remote:
            await self._acknowledged.wait()
            return
        finished = self._acknowledged if self.plan.policy.lossless else self._ended
        await unless(self._stopping, _wait(finished))
        self._outbox.backlog.stop_limiting()
        await self._ended.wait()
        try:
            await asyncio.wait_for(self._acknowledged.wait(), _REMOTE_GRACE)
        except asyncio.TimeoutError:
            where = (self.plan.remote or {})["connect"]
            log.warning(
                "%s: no answer from %s; samples may not have arrived.", self.plan.name, where
            )

    def _send_end(self, stopped: bool, again: bool = False) -> None:
        if self._socket.closed:
            return
        if not (again and self._outbox.backlog.size):
            mark = {"end": self._encoder.seq, "stopped": stopped, "life": self._life}
            self._outbox.send(msgpack.packb(mark), 0)
        self._read_acknowledgement()
        asyncio.get_running_loop().call_later(_REPEAT_END, self._send_end, stopped, True)

    def _read_acknowledgement(self) -> None:
        if self._ended.is_set() and self._life.encode() in sockets.receive_waiting(self._socket):
            self._acknowledged.set()


class EdgeReader(_End, Outlet):
    def __init__(self, context: zmq.Context[sockets.Socket], plan: EdgePlan) -> None:
        _End.__init__(self, context, plan)
        Outlet.__init__(self)
        self.ended = False
        self._decoder = FrameDecoder(next_seq=0)
        self._life: str | None = None
        self._former_life: str | None = None
        self._changed_at = 0.0  # when `_life` began
        self._counting = True
        self._after_restart = (
            False  # whether a restart's loss is still to be counted, from the times
        )

    @property
    def position(self) -> tuple[str | None, int | None]:
        """The writer's `life`, and the next sequence number."""
        return self._life, self._decoder.next_seq

    def resume(self, life: str | None, next_seq: int, count_outage: bool) -> None:
        """Continue from the `position` of a process that died."""
        self._life, self._decoder.next_seq = life, next_seq
        self._decoder.interrupted, self._counting = True, count_outage

    def open(self, stopwatch: Stopwatch, report: Report, stopping: asyncio.Event) -> None:
        self._stopwatch = stopwatch
        self._report = report
        self._stopping = stopping
        self.age_limit = AgeLimit(self.plan.policy.max_wait, same_clock=not self.plan.remote)
        if self.plan.remote:
            self._socket.linger = 100  # ms, for the answer to the end mark
            self._link_to_other_host(report)
        else:
            if self.plan.secret:  # only a caller who knows its public half can shake hands
                self._socket.curve_secretkey = self.plan.secret.encode()
                self._socket.curve_server = True
            sockets.bind(self._socket, self.plan.endpoint)

    async def run(self) -> None:
        reading = sockets.read_batches(self._socket, self._receive, list(self.gates()))
        # The stream from another host is like a source: a stop here ends it.
        await (unless(self._stopping, reading) if self.plan.remote else reading)
        self.ended = True
        self.end()

    def _receive(self, payloads: list[bytes]) -> bool:
        for payload in payloads:
            try:
                message = msgpack.unpackb(payload)
                if message["life"] != self._life and not self._switch_writer(message):
                    continue
                if "end" not in message:
                    self._take(message)
                elif self._take_end(message):
                    return True
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                if isinstance(error, SlopelineError) or not self.plan.remote:
                    raise
                # Without keys, anything at all may connect from the network.
                self._decoder.interrupted = True
                self._report(
                    "malformed", f"skipped a message that {self.plan.writer!r} never sent."
                )
        return False

    def _take(self, message: dict[str, Any]) -> None:
        if message["seq"] < (self._decoder.next_seq or 0):
            return  # left over from an earlier connection, and already counted as lost
        frame, lost = self._decoder.decode(message)
        if lost or self._after_restart:
            self._count_missing(frame, lost)
        if self.age_limit.is_past(message["born"], monotonic_ns()):
            self._lose(len(frame.t), f"it fell behind {self.plan.writer!r}. {OVERLOAD_CURE}")
            self.latest, self._decoder.interrupted = frame, True
            return
        self._counting = True
        # Another machine's monotonic clock means nothing here, so latency counts from arrival.
        self._stopwatch.time(self.emit, frame, 0 if self.plan.remote else message["born"])

    def _take_end(self, mark: dict[str, Any]) -> bool:
        self._counting = True
        self._lose(mark["end"] - (self._decoder.next_seq or 0), "the last ones never came.")
        self._decoder.next_seq, self._decoder.interrupted = mark["end"], True
        for _ in range(3):  # in turn to each connection, of which some may be dead
            if self._socket.poll(0, zmq.POLLOUT):
                self._socket.send(mark["life"].encode(), zmq.NOBLOCK)
        if mark["stopped"] and self.plan.remote and self.plan.live:
            return False  # its host may well be started again
        if mark["stopped"]:
            self._stopping.set()
        return True

    def _switch_writer(self, message: dict[str, Any]) -> bool:
        """Switch to a writer that has just started. False for a late message of the one before."""
        life = message["life"]
        if life == self._former_life and monotonic() - self._changed_at < 1:
            return False
        if (name := life.rpartition(" ")[0]) != self.plan.name:
            raise SlopelineError(
                f"the edge {self.plan.name!r} was sent {name!r}. Run one config on every host."
            )
        if self._life is not None:
            self._fail_if_not_live("its host started again")
            self._decoder.next_seq = 0
            self._decoder.interrupted = self._after_restart = True
            self.age_limit.reset()
        self._former_life, self._life, self._changed_at = self._life, life, monotonic()
        return True

    def _count_missing(self, frame: Frame, by_seq: int) -> None:
        """Count lost samples: by sequence number, or by the timestamps after a restart."""
        writer, last = self.plan.writer, self.latest
        if self._after_restart and last is not None and last.stream.step:
            steps = round((frame.t.item(0) - last.t.item(-1)) / last.stream.step)
            self._lose(max(steps - 1, by_seq), f"{writer!r} was restarted.")
        else:
            self._lose(by_seq, f"it was behind or cut off from {writer!r}. {OVERLOAD_CURE}")
        self._after_restart = False

    def _lose(self, count: int, why: str) -> None:
        if count > 0 and self._counting:
            self._fail_if_not_live(f"{count} samples went missing")
            self._report("lost", f"lost samples, as {why}", count)

    def _fail_if_not_live(self, problem: str) -> None:
        if not self.plan.live:
            raise SlopelineError(
                f"the edge {self.plan.name!r} must lose and repeat nothing, but {problem}. "
                "Start the run again on every host."
            )


async def _wait(event: asyncio.Event) -> None:
    await event.wait()


def _no_report(counter: str, message: str, count: int = 1) -> None:
    pass
