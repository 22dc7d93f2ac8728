"""Keeps connections open until the other end has read everything.

A ZeroMQ reader whose queue is full throws away what its kernel still holds when an ipc connection
closes. No linger prevents that, so the end of a lossless stream needs more.
"""

import asyncio
import fcntl
import select
import socket
import termios
from collections.abc import Iterable


async def drained(connections: Iterable[socket.socket]) -> None:
    while any(map(holds_data, connections)):
        await asyncio.sleep(0.005)


def is_disconnected(descriptor: int) -> bool:
    poller = select.poll()
    poller.register(descriptor, 0)  # errors and hang-ups only
    return bool(poller.poll(0))


def holds_data(connection: socket.socket) -> bool:
    is_open = not is_disconnected(connection.fileno())
    try:
        return is_open and any(fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)))
    except OSError:  # this system cannot tell
        return False
