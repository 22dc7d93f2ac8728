"""Sending without ever blocking the event loop."""

import asyncio
from collections.abc import Callable

import zmq

from slopeline.transport.backlog import Backlog
from slopeline.transport.sockets import Socket

_NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_OVERHEAD = 150  # bytes that the objects of one queued message take


class Outbox:
    """Sends at once when the socket has room, and through `backlog` when it has not.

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
        self._send = super(zmq.Socket, socket).send  # skips a Python wrapper that adds nothing here
        self._topic = topic
        self._on_event = on_event
        self._loop = asyncio.get_running_loop()
        self._retry: asyncio.TimerHandle | None = None
        self._loop.add_reader(socket.fileno(), self._flush)

    def send(self, payload: bytes, rows: int) -> None:
        if self.backlog.size or not self._try(payload):
            self.backlog.put(payload, len(payload) + _OVERHEAD, rows)
            if not self.backlog.lossless:  # a burst must not overflow while the reader has room
                self._send_backlog()
            self._retry_soon()

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _try(self, payload: bytes) -> bool:
        try:
            if self._topic is not None:
                self._send(self._topic, _MORE)
            self._send(payload, _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _flush(self) -> None:
        self._socket.get(zmq.EVENTS)  # re-arms the descriptor
        self._on_event()
        self.backlog.expire()
        self._send_backlog()
        if self.backlog.size:
            self._retry_soon()

    def _send_backlog(self) -> None:
        while self.backlog.size and self._try(self.backlog.first):
            self.backlog.take()

    def _retry_soon(self) -> None:
        """Look again shortly, as a send can swallow the event that says there is room."""
        if self._retry is None:
            self._retry = self._loop.call_later(0.002, self._on_retry)

    def _on_retry(self) -> None:
        self._retry = None
        self._flush()
