import asyncio
import contextlib
import math
from socket import socket as Connection
from typing import Literal

import zmq
from pydantic import Field

from slopeline.block import Sink
from slopeline.block.endpoint import EndpointSettings
from slopeline.block.standard import Standard
from slopeline.engine import Operation
from slopeline.errors import SettingError, log
from slopeline.formats.messages.flat import flat_encoder
from slopeline.formats.messages.frames import FrameEncoder
from slopeline.frame import Frame
from slopeline.system.sockets import holds_data
from slopeline.transport import sockets
from slopeline.transport.backlog import Backlog
from slopeline.transport.link import Link
from slopeline.transport.outbox import Outbox
from slopeline.transport.side_thread import SideThread

_RECONNECT = 0.25  # seconds within which a subscriber that is already running will reconnect
_LIVE_LINGER = 0.25  # seconds that the last messages of a live stream may take to leave
_KERNEL_BYTES = 32 << 10  # left to itself, the kernel holds seconds of a live stream
_USUAL_BYTES = {"msgpack": 256, "json": 256, "frames": 4096}  # of a message


class ZmqSink(Sink, Standard):
    """Sends samples over ZeroMQ, to a controller, to PlotJuggler or to another pipeline."""

    takes_late_channels = True

    class Settings(EndpointSettings):
        socket: Literal["pub", "push"] = Field("pub", description="The kind of ZeroMQ socket.")
        topic: str | None = Field(
            None, description="Leads each message. Default: the block's name."
        )
        format: Literal["msgpack", "json", "frames"] = Field(
            "msgpack", description="A flat map for each sample, or `frames` for whole chunks."
        )
        subscribers: int = Field(
            0, ge=0, description="Start the pipeline only when this many have subscribed."
        )

    settings: Settings

    def setup(self) -> None:
        if self.settings.subscribers and self.settings.socket == "push":
            raise SettingError(
                "subscribers", "a push socket waits for its reader anyway. Remove it."
            )
        self._frames = FrameEncoder() if self.settings.format == "frames" else None
        self._rows = flat_encoder(as_json=self.settings.format == "json")
        self._context: zmq.Context[sockets.Socket] | None = None
        self._outbox: Outbox | None = None
        self._link: Link | None = None
        self._subscriptions = 0
        self._subscribed = asyncio.Event()
        self._given_up = asyncio.Event()

    async def open(self) -> None:
        self._context = zmq.Context()
        publishes = self.settings.socket == "pub"
        socket = self._socket = sockets.new_socket(
            self._context, zmq.XPUB if publishes else zmq.PUSH
        )
        # A live publisher must not wait for any one subscriber, so each has its queue in ZeroMQ,
        # which counts messages. Any other sink's samples wait in its backlog.
        broadcasts = publishes and bool(self.settings.bind) and not self.lossless
        held = self.policy.queue_bytes if broadcasts else 256 << 10 if self.lossless else 64 << 10
        socket.sndhwm = min(max(held // _USUAL_BYTES[self.settings.format], 1), 1 << 30)
        if publishes:
            socket.xpub_verbose = True
            socket.xpub_nodrop = not broadcasts
        else:
            socket.immediate = True  # with no reader, samples wait where they can be counted
        if not self.lossless:
            socket.sndbuf = _KERNEL_BYTES
            socket.immediate = True
        max_wait = self.policy.max_wait if broadcasts else math.inf
        self._link = Link(socket, self.settings, self.report, max_wait)
        topic = self.name if self.settings.topic is None else self.settings.topic
        backlog: Backlog[bytes] = Backlog(self.policy, self.room, self.report)
        self._outbox = Outbox(socket, backlog, topic.encode(), self._count_subscriptions)
        self._rows.send = self._outbox.send
        if publishes:
            await self._await_subscribers()

    def process(self, frame: Frame) -> None:
        if self._frames:
            self._rows.send(self._frames.encode(frame), len(frame.t))
        else:
            self._rows.feed(frame)

    def sole_operation(self) -> Operation | None:
        return None if self._frames or type(self).process is not ZmqSink.process else self._rows

    async def run(self) -> None:
        assert self._outbox
        await self.ended.wait()
        with contextlib.suppress(asyncio.TimeoutError):
            patience = None if self.lossless else _LIVE_LINGER
            await asyncio.wait_for(self._outbox.backlog.empty.wait(), patience)
        self._outbox.backlog.give_up()
        await self._let_go(-1 if self.lossless else round(_LIVE_LINGER * 1000))

    def give_up(self) -> None:
        self._given_up.set()
        if self._outbox:
            self._outbox.backlog.give_up()

    async def close(self) -> None:
        await self._let_go(0)

    async def _let_go(self, linger: int) -> None:
        """Close the socket, and wait while ZeroMQ sends what it holds, unless told to give up."""
        context, self._context = self._context, None
        if context is None:
            return
        if self._outbox:
            self._outbox.close()
        self._socket.linger = 0 if self._given_up.is_set() else linger
        readers = [*self._link.connections().values()] if self._link and linger < 0 else []
        if self._link:
            self._link.close()
        self._socket.close()
        waits = [
            asyncio.create_task(job) for job in (_sent(context, readers), self._given_up.wait())
        ]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()
            for reader in readers:
                reader.close()

    async def _await_subscribers(self) -> None:
        """Wait for subscribers, as each misses what is sent before its subscription arrives."""
        if wanted := self.settings.subscribers:
            log.info("%s: waiting for %d to subscribe", self.name, wanted)
        # A file is over in a moment, so all who are connecting get their chance to join first.
        enough = wanted or (float("inf") if self.lossless else 1)
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(
                self._subscriptions_reach(enough), None if wanted else _RECONNECT
            )

    async def _subscriptions_reach(self, count: float) -> None:
        self._count_subscriptions()
        while self._subscriptions < count:
            await self._subscribed.wait()
            self._subscribed.clear()

    def _count_subscriptions(self) -> None:
        while self.settings.socket == "pub" and (news := sockets.receive_waiting(self._socket)):
            self._subscriptions += sum(message[:1] == b"\x01" for message in news)
            self._subscribed.set()


async def _sent(context: zmq.Context[sockets.Socket], readers: list[Connection]) -> None:
    thread = SideThread()
    ended = thread.call(context.term)
    thread.close()
    await ended
    # A ZeroMQ reader whose queue is full throws away what its kernel still holds when an ipc
    # connection closes. No linger prevents that, so these copies keep the connections open.
    while any(map(holds_data, readers)):
        await asyncio.sleep(0.005)
