"""Asks the kernel about sockets: their room, what they still hold, and what they have dropped."""

import contextlib
import select
import socket
import sys
from collections.abc import Callable, Collection
from typing import Any

if sys.platform != "win32":
    import fcntl
    import termios

_SO_RXQ_OVFL = 40  # Linux's
_TCP_MAXRT = 5  # Windows's

Receive = Callable[[int, int], tuple[bytes, list[tuple[int, int, bytes]], int, Any]]


def duplicate(descriptor: int) -> socket.socket:
    """Return a socket of our own for a library's stream socket."""
    return socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM)  # any family would do


def with_room(descriptors: Collection[int]) -> list[int]:
    """Return the sockets to which a write would not wait, as they have room or have failed."""
    if sys.platform == "win32":
        return [descriptor for descriptor in descriptors if _has_room(descriptor)]
    poller = select.poll()  # as `select` takes no descriptor above 1023
    for descriptor in descriptors:
        poller.register(descriptor, select.POLLOUT)
    return [descriptor for descriptor, _ in poller.poll(0)]


def _has_room(descriptor: int) -> bool:
    try:
        return any(select.select([], [descriptor], [descriptor], 0))
    except OSError:
        return True


def holds_data(connection: socket.socket) -> bool:
    """Tell whether the peer has yet to take what was sent. False where the system cannot tell."""
    if sys.platform == "win32":
        return False
    is_open = not is_disconnected(connection.fileno())
    try:
        return is_open and any(fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)))
    except OSError:
        return False


def is_disconnected(descriptor: int) -> bool:
    """Tell whether a socket or a terminal has failed or hung up. It is not for Windows."""
    poller = select.poll()
    poller.register(descriptor, 0)  # errors and hang-ups only
    return bool(poller.poll(0))


def can_limit_retransmits() -> bool:
    """Tell whether ZeroMQ's `tcp_maxrt` works. Where it does not, as on Wine, no call connects."""
    if sys.platform == "win32":
        try:
            with socket.socket() as probe:
                probe.setsockopt(socket.IPPROTO_TCP, _TCP_MAXRT, 3)
        except OSError:
            return False
    return True


def count_drops(udp: socket.socket) -> bool:
    """Have `receiver` tell how many datagrams were dropped. Returns whether the system can."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
            return True
    return False


def receiver(udp: socket.socket) -> Receive:
    """Return the socket's `recvmsg`. After `count_drops`, its one note is the count so far."""
    if sys.platform == "win32":
        return lambda size, _: (udp.recv(size), [], 0, None)
    return udp.recvmsg
