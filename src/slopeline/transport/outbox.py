"""Sending without ever blocking the event loop."""

import asyncio
from collections.abc import Callable

import zmq

from slopeline.engine import Sender
from slopeline.transport.backlog import Backlog
from slopeline.transport.sockets import Socket

_NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_OVERHEAD = 150  # bytes that the objects of one queued message take


class Outbox:
    """Its `send` takes a payload and its count of rows. With no room, they wait in `backlog`.

    `on_event` is called whenever the socket may have something to read.
    """

    def __init__(
        self,
        socket: Socket,
        backlog: Backlog[bytes],
        topic: bytes | None = None,
        on_event: Callable[[], None] = lambda: None,
    ) -> None:
        self.backlog = backlog
        self._socket = socket
        send = super(zmq.Socket, socket).send  # skips a Python wrapper that adds nothing here
        leading = None if topic is None else (topic, _MORE)
        self._sender = Sender(send, _NOBLOCK, leading, zmq.Again, self._queue)
        self.send = self._sender.send
        self._on_event = on_event
        self._loop = asyncio.get_running_loop()
        self._retry: asyncio.TimerHandle | None = None
        self._loop.add_reader(socket.fileno(), self._flush)

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _queue(self, payload: bytes, rows: int) -> None:
        if self._sender.is_behind and not self.backlog.size:  # it has dropped all that it held
            self._sender.is_behind = False
            self.send(payload, rows)
            return
        self._sender.is_behind = True
        self.backlog.put(payload, len(payload) + _OVERHEAD, rows)
        if not self.backlog.lossless:  # a burst must not overflow while the reader has room
            self._send_backlog()
        self._retry_soon()

    def _flush(self) -> None:
        self._socket.get(zmq.EVENTS)  # re-arms the descriptor
        self._on_event()
        self.backlog.expire()
        self._send_backlog()
        if self.backlog.size:
            self._retry_soon()

    def _send_backlog(self) -> None:
        while self.backlog.size and self._sender.tries(self.backlog.first):
            self.backlog.take()
        self._sender.is_behind = self.backlog.size > 0

    def _retry_soon(self) -> None:
        """Look again shortly, as a send can swallow the event that says there is room."""
        if self._retry is None:
            self._retry = self._loop.call_later(0.002, self._on_retry)

    def _on_retry(self) -> None:
        self._retry = None
        self._flush()
