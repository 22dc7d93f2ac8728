"""A subscriber that never blocks its publisher, and tracks the age of its newest sample."""

import time
from typing import Literal

import zmq

from slopeline.engine import longest_silence
from slopeline.formats.messages import MAX_MESSAGE
from slopeline.tools.scope.history import History
from slopeline.transport import sockets

State = Literal["waiting", "live", "stale"]

_READ_FOR = 0.2  # seconds at a time, so that the window stays responsive
_MAX_BEHIND = 2.0  # seconds


class Feed:
    def __init__(self, endpoint: str, topic: str, history: History) -> None:
        self.endpoint = endpoint
        self.history = history
        self.skips = 0
        """How often it has fallen behind, and dropped what was waiting."""
        self._topic = topic
        self._context: zmq.Context[sockets.Socket] = zmq.Context()
        self._received_at = self._caught_up_at = time.monotonic()
        self._subscribe()

    @property
    def silence(self) -> float:
        return time.monotonic() - self._received_at

    @property
    def state(self) -> State:
        if self.history.latest is None:
            return "waiting"
        timeout = longest_silence(self.history.latest.usual_step)
        return "stale" if self.silence > timeout else "live"

    def read(self) -> None:
        """Read the waiting messages. If they come faster than that, skip to the newest."""
        began, samples = time.monotonic(), self.history.samples
        while time.monotonic() - began < _READ_FOR and self._socket.poll(0):
            self.history.take(sockets.receive_waiting(self._socket, maps=True))
        now = time.monotonic()
        if self.history.samples > samples:
            self._received_at = now
        if now - began < _READ_FOR or not self._socket.poll(0):
            self._caught_up_at = now
        elif now - self._caught_up_at > _MAX_BEHIND:
            self._socket.close()  # the one way to empty its queue at no cost
            self._subscribe()
            self.skips, self._caught_up_at = self.skips + 1, now

    def close(self) -> None:
        self._context.destroy(0)

    def _subscribe(self) -> None:
        self._socket = sockets.new_socket(self._context, zmq.SUB)
        # No limit, as a run on a file would wait for a subscriber whose queue is full.
        self._socket.rcvhwm = 0
        self._socket.maxmsgsize = MAX_MESSAGE
        self._socket.subscribe(self._topic)
        sockets.drop_dead_peers(self._socket)
        sockets.connect(self._socket, self.endpoint)
