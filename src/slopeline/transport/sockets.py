"""ZeroMQ sockets on the event loop.

Plain sockets under `add_reader` carry several times as many messages as `zmq.asyncio`. The price is
that their file descriptor is edge-triggered: it must be checked again after every send and receive.
"""

import asyncio
import os
import re
import socket as os_socket
import stat
from collections.abc import Callable, Sequence
from functools import partial

import zmq

from slopeline import system
from slopeline.engine import Receiver
from slopeline.errors import Report, SettingError
from slopeline.system.sockets import can_limit_retransmits
from slopeline.transport.pump import pump

Socket = zmq.Socket[bytes]

_BUDGET = 256  # messages at once, after which other tasks get their turn
_POLLIN, _NOBLOCK = int(zmq.POLLIN), int(zmq.NOBLOCK)
_LEADING_TOPIC = re.compile(rb"([!#-Z^-z][!-z]{0,254})[ \t\0]*(?=[{\x80-\x8f\xde\xdf])")


def new_socket(context: zmq.Context[Socket], kind: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.reconnect_ivl = 10  # ms: a peer that starts later is found at once
    socket.reconnect_ivl_max = 100
    return socket


def drop_dead_peers(socket: Socket) -> None:
    """Notice a cut link or a host that has lost power in seconds. TCP alone may never notice."""
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 1  # seconds
    socket.tcp_keepalive_cnt = 3
    socket.tcp_maxrt = 3000 if can_limit_retransmits() else 0  # ms


def bind(socket: Socket, endpoint: str) -> None:
    _check_ipc_is_possible("bind", endpoint)
    endpoint = endpoint.replace("//localhost:", "//127.0.0.1:")
    try:
        if endpoint.startswith("ipc://"):
            _check_ipc_is_free(endpoint.removeprefix("ipc://"))
        socket.ipv6 = "[" in endpoint
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            problem = f"{endpoint} is already in use. Stop what holds it, or choose another."
        else:
            problem = (
                f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}. Check the address."
            )
        raise SettingError("bind", problem) from None


def connect(socket: Socket, endpoint: str) -> None:
    _check_ipc_is_possible("connect", endpoint)
    try:
        socket.ipv6 = "[" in endpoint or _has_only_ipv6(endpoint)
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        problem = f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}."
        raise SettingError("connect", f"{problem} Write it like tcp://127.0.0.1:9872.") from None


def _has_only_ipv6(endpoint: str) -> bool:
    """ZeroMQ tries one address of a name: with `ipv6` that one, and otherwise the IPv4 one."""
    if not endpoint.startswith("tcp://"):
        return False
    try:
        found = os_socket.getaddrinfo(endpoint.removeprefix("tcp://").rpartition(":")[0], None)
    except (OSError, ValueError):  # ZeroMQ will keep asking
        return False
    return all(family == os_socket.AF_INET6 for family, *_ in found)


def _check_ipc_is_possible(key: str, endpoint: str) -> None:
    scheme, _, path = endpoint.partition("://")
    if scheme == "ipc" and not system.HAS_IPC:
        raise SettingError(key, "this system has no ipc://. Write tcp://127.0.0.1:PORT.")
    if scheme == "ipc" and 0 < (most := zmq.IPC_PATH_MAX_LEN) < len(os.fsencode(path)):
        raise SettingError(key, f"an ipc path has at most {most} bytes here. Choose a shorter one.")


def _check_ipc_is_free(path: str) -> None:
    """ZeroMQ would unlink whatever is there, be it a file or a running program's socket."""
    if not os.path.exists(path):
        return
    with os_socket.socket(os_socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(os.stat(path).st_mode) or probe.connect_ex(path) == 0:
            raise zmq.ZMQError(zmq.EADDRINUSE)


class TopicMonitor:
    """Tells when one socket brings two topics, whose samples would pass for one signal."""

    def __init__(self, report: Report) -> None:
        self.topic: bytes | None = None
        self._report = report

    def change_to(self, topic: bytes) -> None:
        if self.topic is not None:
            self._report(
                "mixed_topics",
                f"the topics {repr(self.topic[:40])[1:]} and {repr(topic[:40])[1:]} are read as "
                "one stream. If they are two sensors, the results are wrong: give each a source "
                "with a `topic` that only it starts with, or a socket of its own.",
            )
        self.topic = topic


def receive_waiting(socket: Socket, maps: bool = False) -> list[bytes]:
    """Return the payloads that are waiting, up to a budget, without their topics.

    If the payloads are `maps`, a topic can be told from one even within a frame.
    """
    return _receiver(socket, None, maps).waiting()


def _receiver(socket: Socket, monitor: TopicMonitor | None, maps: bool) -> Receiver:
    def payload_of(part: bytes) -> bytes:
        topic, payload = _split(socket, part, maps)
        if monitor and topic is not None and topic != monitor.topic:
            monitor.change_to(topic)
        return payload

    return Receiver(partial(socket.recv, _NOBLOCK), zmq.Again, payload_of, _BUDGET)


def _split(socket: Socket, first: bytes, maps: bool) -> tuple[bytes | None, bytes]:
    """Split off a topic: a frame of its own, or the start of the only one, as in `arm {...}`."""
    if socket.get(zmq.RCVMORE):
        payload = socket.recv(_NOBLOCK)
        while socket.get(zmq.RCVMORE):
            socket.recv(_NOBLOCK)
        return first, payload
    if maps and (match := _LEADING_TOPIC.match(first)):
        return match[1], first[match.end() :]
    return None, first


async def read_batches(
    socket: Socket,
    handle: Callable[[list[bytes]], bool | None],
    gates: Sequence[asyncio.Event],
    hurry: Callable[[], bool] = lambda: True,
    monitor: TopicMonitor | None = None,
    maps: bool = False,
) -> None:
    """Hand each batch of payloads to `handle` until it returns True; pause while a gate is shut.

    While `hurry` says so, it gets a lone message before anyone has looked for a second.
    """
    receiver = _receiver(socket, monitor, maps)
    receiver.handle = handle

    def has_more() -> bool:
        if receiver.taken and socket.get(zmq.EVENTS) & _POLLIN:  # type: ignore[operator]
            receiver.budget = _BUDGET
            return True
        if receiver.taken == 1:
            receiver.budget = 1 if hurry() else _BUDGET
        return False

    await pump(socket.fileno(), receiver.read, gates, has_more)
