"""Monitors a socket's connections, and reports or reconnects where ZeroMQ would not."""

import asyncio
import contextlib
import math
import socket as os_socket
from pathlib import Path
from time import monotonic
from typing import Protocol

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from slopeline.errors import Report
from slopeline.formats.messages import MAX_MESSAGE
from slopeline.system.sockets import duplicate, holds_data, with_room
from slopeline.transport import keys, sockets

_POLL_PERIOD = 0.05  # seconds
_RECONNECT_DELAY = 1.0  # seconds between connects to a peer that has refused the handshake
_OPENED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANDSHAKE_OK = zmq.EVENT_HANDSHAKE_SUCCEEDED
_CUT_SHORT = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_HANDSHAKE_ENDED = _REFUSED | _HANDSHAKE_OK | _CUT_SHORT
_EVENTS = _OPENED | _HANDSHAKE_ENDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_HANDSHAKE_TIMEOUT = 2.0  # seconds, at most
_MOST_CLOSING = 64
_PARTNERS: dict[object, str] = {
    zmq.SUB: "PUB",
    zmq.PULL: "PUSH",
    zmq.XPUB: "SUB",
    zmq.PUB: "SUB",
    zmq.PUSH: "PULL",
}
_LIMIT = f"the limit of {MAX_MESSAGE >> 20} MiB"


class Endpoint(Protocol):
    """`block.endpoint.EndpointSettings` describes each."""

    bind: str | None
    connect: str | None
    key: Path | None
    peer_keys: list[Path]


class Link:
    """Binds or connects a socket, with its keys. `close` it before the socket.

    A socket with keys that binds needs a context to itself. `max_wait` is for a publisher: it
    disconnects a subscriber that has been behind for so many seconds, which is the only way to
    empty that one's queue. The subscriber reconnects by itself, and gets the newest samples.
    """

    def __init__(
        self, socket: sockets.Socket, settings: Endpoint, report: Report, max_wait: float = math.inf
    ) -> None:
        self._socket = socket
        self._settings = settings
        self._report = report
        self._max_wait = max_wait
        self._loop = asyncio.get_running_loop()
        self._authenticator: _Authenticator | None = None
        self._peers: dict[int, float] = {}  # by descriptor: when each last had room
        self._in_handshake: dict[int, float] = {}  # since when each has been in its handshake
        self._closing: list[os_socket.socket] = []  # shut down, but not yet acknowledged
        self._cut_short = 0  # handshakes in a row
        self._handshake_ok = False  # whether the latest handshake went through
        self._was_reached = False  # whether any handshake has succeeded
        self._reconnect_at = math.inf
        self._disconnects = 0
        self._timer: asyncio.TimerHandle | None = None
        self._monitor = _monitor(socket)
        try:
            self._attach()
        except BaseException:
            self.close()
            raise
        self._timer = self._loop.call_later(_POLL_PERIOD, self._poll)

    def disconnects(self) -> int:
        """Return how many established connections have ended so far."""
        self._read_events()
        return self._disconnects

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._authenticator:
            self._authenticator.close()
        self._socket.disable_monitor()
        self._monitor.close(0)
        for peer in self._closing:
            peer.close()

    def connections(self) -> dict[int, os_socket.socket]:
        """Duplicate each open connection, by ZeroMQ's descriptor. The caller closes them."""
        self._read_events()
        copies, known = {}, dict(self._peers)
        for descriptor in known:
            with contextlib.suppress(OSError):
                copies[descriptor] = duplicate(descriptor)
        self._read_events()  # ZeroMQ says so before it closes a descriptor for reuse
        for descriptor in [d for d in copies if self._peers.get(d) != known[d]]:
            copies.pop(descriptor).close()
        return copies

    def _attach(self) -> None:
        socket, settings = self._socket, self._settings
        socket.maxmsgsize = MAX_MESSAGE
        socket.connect_timeout = 1000  # ms; the system's own retries come ever more rarely
        if settings.key:
            socket.curve_publickey, socket.curve_secretkey = keys.read_pair(settings.key)
            peers = [keys.read_public(path) for path in settings.peer_keys]
            if settings.bind:
                self._authenticator = _Authenticator(socket, peers)
            else:
                socket.curve_serverkey = peers[0]
        if settings.bind:
            sockets.bind(socket, settings.bind)
        elif settings.connect:
            sockets.connect(socket, settings.connect)

    def _poll(self) -> None:
        assert self._timer
        stalled = self._loop.time() - self._timer.when()
        if stalled > _POLL_PERIOD:  # the event loop stalled, which is not the subscribers' fault
            self._peers = {descriptor: since + stalled for descriptor, since in self._peers.items()}
        self._timer = self._loop.call_later(_POLL_PERIOD, self._poll)
        overdue = monotonic() > self._reconnect_at
        self._read_events()
        if overdue and self._reconnect_at < math.inf:
            self._reconnect()
        if self._max_wait < math.inf and self._peers:
            self._drop_slow_subscribers()
        for peer in self._closing[:]:
            if len(self._closing) > _MOST_CLOSING or not holds_data(peer):
                self._closing.remove(peer)
                peer.close()

    def _read_events(self) -> None:
        while self._monitor.get(zmq.EVENTS) & int(zmq.POLLIN):  # type: ignore[operator]
            message = recv_monitor_message(self._monitor)
            event, value = message["event"], int(message["value"])
            if event & _OPENED:
                self._peers[value] = self._in_handshake[value] = monotonic()
                self._handshake_ok = False
            elif event & _HANDSHAKE_ENDED:
                self._on_handshake_end(event, value)
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._reconnect_at = math.inf
            else:
                self._peers.pop(value, None)
                # Only when the kinds of socket do not match does a handshake end with no event.
                if monotonic() - self._in_handshake.pop(value, -math.inf) < _HANDSHAKE_TIMEOUT:
                    self._report(
                        "refused", f"{self._peer} has the wrong kind of socket. {self._kind}"
                    )
                self._on_disconnected()

    def _on_handshake_end(self, event: int, reason: int) -> None:
        self._in_handshake.pop(
            next(reversed(self._in_handshake), -1), None
        )  # the event names no peer
        self._cut_short = self._cut_short + 1 if event & _CUT_SHORT else 0
        if event & _HANDSHAKE_OK:
            self._handshake_ok = self._was_reached = True
        elif event & _REFUSED and reason == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            self._report("refused", self._missing_key())
        elif event & _REFUSED:
            self._report("refused", self._refusal())
        elif self._settings.connect and self._cut_short > 1:  # once, it may have been restarting
            self._report("refused", f"{self._peer} hangs up at once. {self._kind_or_keys}")
        elif self._settings.bind and not (self._settings.key or self._was_reached):
            # The peer may be the first to notice a mismatch, and then never reconnects.
            self._report("refused", f"a caller hung up at once. {self._kind_or_keys}")

    @property
    def _peer(self) -> str:
        return self._settings.connect or "a caller"

    @property
    def _kind(self) -> str:
        if partner := _PARTNERS.get(self._socket.type):
            return f"It must be a ZeroMQ {partner} socket, or else change `socket` here."
        return "Check the address."

    @property
    def _kind_or_keys(self) -> str:
        """Both cures, as a peer that hangs up in the handshake does not say why."""
        if self._settings.key:
            return f"Check the keys at both ends. {self._kind}"
        return f"If it uses CURVE keys, set `key` and `peer_keys` here. {self._kind}"

    def _missing_key(self) -> str:
        """Explain a handshake in which the two ends named different security mechanisms."""
        who = self._settings.connect or "refused a caller, as it"
        if self._settings.key:
            return f"{who} uses no CURVE keys. If it is yours, give it a pair and our public key."
        return f"{who} uses CURVE keys or a password. For keys, set `key` and `peer_keys` here."

    def _on_disconnected(self) -> None:
        self._disconnects += self._handshake_ok
        if self._settings.connect:
            self._reconnect_at = monotonic() + (0 if self._handshake_ok else _RECONNECT_DELAY)
        elif self._handshake_ok and self._socket.type in (zmq.SUB, zmq.PULL):
            # ZeroMQ does not say whether the sender left or sent too much.
            self._report("disconnects", f"a sender hung up, or was cut off for passing {_LIMIT}.")

    def _refusal(self) -> str:
        if self._settings.bind:
            return "refused a caller. If it is yours, check the keys at both ends."
        return f"{self._settings.connect} refuses the call. Check the keys at both ends."

    def _reconnect(self) -> None:
        """Reconnect, which ZeroMQ never does after a protocol error, such as a huge message."""
        assert self._settings.connect
        if self._socket.poll(0):
            return  # disconnecting would discard what came before the error
        if self._handshake_ok:
            self._report("malformed", f"skipped a message over {_LIMIT}, and called again.")
        self._reconnect_at = math.inf
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self._settings.connect)
        self._socket.connect(self._settings.connect)

    def _drop_slow_subscribers(self) -> None:
        now = monotonic()
        self._peers |= dict.fromkeys(with_room(self._peers), now)
        if any(now - since > self._max_wait for since in self._peers.values()):
            for descriptor, peer in self.connections().items():
                if now - self._peers[descriptor] > self._max_wait:
                    del self._peers[descriptor]
                    self._disconnect(peer)
                else:
                    peer.close()

    def _disconnect(self, peer: os_socket.socket) -> None:
        """Disconnect a subscriber with an orderly close, and keep the socket until that arrives.

        A reset is sent only once, so a subscriber behind a broken link would wait for ever.
        """
        self._closing.append(peer)
        with contextlib.suppress(OSError):
            peer.shutdown(os_socket.SHUT_RDWR)
        self._report(
            "slow_subscribers",
            f"a subscriber fell behind for {self._max_wait:g} s (`max_wait`), so it skips to the "
            "newest samples. Its `seq` shows how many it missed.",
        )


def _monitor(socket: sockets.Socket) -> sockets.Socket:
    address = f"inproc://monitor-{socket.underlying}"
    socket.monitor(address, _EVENTS)
    monitor: sockets.Socket = socket.context.socket(zmq.PAIR)
    monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's own thread
    monitor.connect(address)
    return monitor


class _Authenticator:
    """Answers ZeroMQ's authentication requests (ZAP, RFC 27) from an allow-list of keys."""

    def __init__(self, guarded: sockets.Socket, allowed: list[bytes]) -> None:
        self._allowed = {z85.decode(key) for key in allowed}
        self._guarded = guarded
        self._socket = sockets.new_socket(guarded.context, zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        guarded.curve_server = True
        guarded.zap_domain = b"slopeline"
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), self._answer)
        self._answer()

    def close(self) -> None:
        # With no authenticator, ZeroMQ lets everyone in. So unbind first.
        with contextlib.suppress(zmq.ZMQError):
            self._guarded.unbind(self._guarded.get_string(zmq.LAST_ENDPOINT))
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _answer(self) -> None:
        while self._socket.poll(0):
            version, request, *_, mechanism, key = self._socket.recv_multipart()
            code = b"200" if mechanism == b"CURVE" and key in self._allowed else b"400"
            self._socket.send_multipart([version, request, code, b"", b"", b""])
