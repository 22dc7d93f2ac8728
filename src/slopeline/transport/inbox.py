"""Messages from a library's own thread, on their way to the event loop."""

import asyncio
import socket
import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

from slopeline.transport.loop import Loop
from slopeline.transport.pump import pump

Message = TypeVar("Message")

OVERFLOW = (
    "messages came faster than the pipeline took them, and some were dropped unread. "
    "Send fewer, or give the source a `process` of its own."
)

_CAPACITY = 16 << 20  # bytes that may wait for the pipeline
_OVERHEAD = 100  # bytes that the objects of one message take
_BUDGET = 256  # messages at once, after which other tasks get their turn


class Inbox(Generic[Message]):
    """Any thread may `put` and `call`. When it is full, the oldest messages make room."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._items: deque[tuple[Message, int, int] | Callable[[], object]] = deque()
        self._size = self._dropped = 0
        self._rung = self._ended = False
        self._turn: threading.Lock | None = None
        self._take: Callable[[list[Message]], None] | None = None  # while `offer` may call it
        self._ear, self._bell = socket.socketpair()

    def put(self, message: Message, size: int, samples: int = 1) -> None:
        with self._lock:
            if self._size > _CAPACITY:
                self._dropped += sum(item[2] for item in self._items if isinstance(item, tuple))
                self._items, self._size = deque(filter(callable, self._items)), 0
            self._items.append((message, size + _OVERHEAD, samples))
            self._size += size + _OVERHEAD
        self._ring()

    def share(self, loop: asyncio.AbstractEventLoop) -> None:
        """Let the calling thread `offer` messages, if this loop allows that."""
        if isinstance(loop, Loop):
            self._loop, self._turn = loop, loop.share()

    def offer(self, message: Message) -> bool:
        """Hand a message on from this thread, which spares it the time that the loop takes to wake.

        Returns False, having done nothing, unless the loop sleeps and no other message waits.
        """
        if self._turn is None or not self._turn.acquire(False):
            return False
        try:
            if self._items or self._take is None:
                return False
            self._take([message])
            if not all(map(asyncio.Event.is_set, self._gates)):
                self._take = None
        except Exception as error:
            self.call(partial(_raise, error))
        finally:
            self._loop.hand_back()
        return True

    def call(self, function: Callable[[], object]) -> None:
        """Have the loop make a call, in its turn among the messages."""
        with self._lock:
            self._items.append(function)
        self._ring()

    def end(self) -> None:
        """Let `run` return, once it has handed on all that came before."""
        self.call(lambda: setattr(self, "_ended", True))

    async def run(
        self,
        take: Callable[[list[Message]], None],
        overflow: Callable[[int], None],
        gates: Sequence[asyncio.Event],
    ) -> None:
        def read() -> bool:
            messages, function, dropped = self._next()
            self._take = take
            if dropped:
                overflow(dropped)
            if messages:
                take(messages)
            if function:
                function()
            if not self._items:
                self._ear.recv(64)
                self._rung = False
                if self._items:  # it came just now, and found the bell rung
                    self._ring()
            return not self._ended

        self._take, self._gates = take, gates
        try:
            await pump(self._ear.fileno(), read, gates)
        finally:
            self._take = None

    def close(self) -> None:
        self._bell.close()
        self._ear.close()

    def _next(self) -> tuple[list[Message], Callable[[], object] | None, int]:
        messages: list[Message] = []
        with self._lock:
            dropped, self._dropped = self._dropped, 0
            while self._items and len(messages) < _BUDGET:
                if not isinstance(item := self._items.popleft(), tuple):
                    return messages, item, dropped
                messages.append(item[0])
                self._size -= item[1]
        return messages, None, dropped

    def _ring(self) -> None:
        if not self._rung:
            self._rung = True
            try:
                self._bell.send(b"!")
            except OSError:  # it has been closed
                return


def _raise(error: Exception) -> None:
    raise error
