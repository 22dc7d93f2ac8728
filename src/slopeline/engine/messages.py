"""A message's way from a socket to a source's adapter, and from a sink to its socket.

These are the first and last steps of a live sample, so they are compiled. Whatever is rare, or can
wait until the result has been sent, is left to the callbacks of `transport/` and of the source.
"""

from collections.abc import Callable
from typing import Any, Protocol

from slopeline import core
from slopeline.core.twin import Template
from slopeline.engine.input_stage import Adapter

_BATCH_BYTES = 256 << 10  # after which other tasks get their turn
_MOST_EVENTS = 32  # at once; epoll gives any others the next turn
_JSON_MAP = 0x7B  # its first byte
_MSGPACK_MAP = 0x80  # the same, plus a size below 16


class ReadCallback:
    """Calls `read` for an event loop, unless `paused` is done, and gives its result to `then`."""

    paused: Any
    """A future, which is given any error."""
    _read: Callable[[], bool]
    _then: Callable[[bool], None]

    def __init__(self, read: Callable[[], bool], then: Callable[[bool], None]) -> None:
        self._read, self._then = read, then

    def __call__(self) -> None:
        self._run()

    def _run(self) -> None:
        if not self.paused.done():
            try:
                self._then(self._read())
            except Exception as error:
                self.paused.set_exception(error)


def run_callbacks(
    poll: Callable[[float, int], list[tuple[int, int]]],
    seconds: float,
    callbacks: dict[object, ReadCallback],
) -> bool:
    """Wait as `epoll.poll` does, and run each ready descriptor's callback.

    Returns whether some that has none is ready too.
    """
    others: bool = False
    for event in poll(seconds, _MOST_EVENTS):
        callback: ReadCallback | None = callbacks.get(event[0])
        if callback is None:
            others = True
        else:
            callback._run()
    return others


class Receiver:
    """Takes the messages that are waiting, up to `budget` at once.

    `receive` raises `again` if there is none. `payload_of` gets each that may begin with a topic.
    """

    budget: int
    taken: int
    """The size of the latest batch."""
    handle: Callable[[list[bytes]], bool | None]
    _receive: Callable[[], bytes]
    _again: type[Exception]
    _payload_of: Callable[[bytes], bytes]

    def __init__(
        self,
        receive: Callable[[], bytes],
        again: type[Exception],
        payload_of: Callable[[bytes], bytes],
        budget: int,
    ) -> None:
        self._receive, self._again, self._payload_of = receive, again, payload_of
        self.budget, self.taken = budget, 0

    def waiting(self) -> list[bytes]:
        payloads: list[bytes] = []
        size: int = 0
        try:
            while len(payloads) < self.budget and size < _BATCH_BYTES:
                part = self._receive()
                first: int = part[0] if len(part) else 0
                # Asking whether more follows costs more than receiving. No topic starts like a map.
                if first != _JSON_MAP and first & ~15 != _MSGPACK_MAP:
                    part = self._payload_of(part)
                payloads.append(part)
                size += len(part)
        except self._again:
            pass
        return payloads

    def read(self) -> bool:
        """Give a batch to `handle`. Returns False once that has returned True."""
        payloads = self.waiting()
        self.taken = len(payloads)
        return not (self.taken and self.handle(payloads))


class Counter(Protocol):
    due: int | None
    """The `seq` that the next sample should have."""


class TemplateReader:
    """Gives an adapter the batches that fit a `template`, and `read_slowly` all the others."""

    template: Template | None
    channels: tuple[str, ...]
    seq: Counter | None
    """The feed's counter, if the template has one."""
    _adapter: Adapter
    _read_slowly: Callable[[list[bytes]], None]

    def __init__(self, adapter: Adapter, read_slowly: Callable[[list[bytes]], None]) -> None:
        self._adapter, self._read_slowly = adapter, read_slowly
        self.template, self.channels, self.seq = None, (), None

    def receive(self, payloads: list[bytes]) -> None:
        due: Any = 0 if self.seq is None else self.seq.due or 0
        samples = None if self.template is None else core.unpack(self.template, payloads, due)
        if samples is None:
            self._read_slowly(payloads)
            return
        if self.seq is not None:
            self.seq.due = due + len(payloads)
        self._adapter._take(self.channels, samples[0], samples[1], False)


class Sender:
    """Sends at once unless it `is_behind`. Otherwise it gives the payload to `queue`.

    `send` takes a frame and flags, and raises `again` if there is no room. A `topic` is sent first,
    and is a frame and its flags.
    """

    is_behind: bool
    _send: Callable[[bytes, int], object]
    _flags: Any
    _topic: tuple[bytes, int] | None
    _again: type[Exception]
    _queue: Callable[[bytes, int], None]

    def __init__(
        self,
        send: Callable[[bytes, int], object],
        flags: int,
        topic: tuple[bytes, int] | None,
        again: type[Exception],
        queue: Callable[[bytes, int], None],
    ) -> None:
        self._send, self._flags, self._topic, self._again = send, flags, topic, again
        self._queue, self.is_behind = queue, False

    def send(self, payload: bytes, rows: int) -> None:
        if self.is_behind or not self.tries(payload):
            self._queue(payload, rows)

    def tries(self, payload: bytes) -> bool:
        """Send a payload if there is room, and return whether there was."""
        try:
            if self._topic is not None:
                self._send(self._topic[0], self._topic[1])
            self._send(payload, self._flags)
        except self._again:
            return False
        return True
