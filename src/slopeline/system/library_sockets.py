"""Finds and adjusts the sockets that a library opens privately. This works only on Linux."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from slopeline.errors import log

_OPEN_FILES = "/proc/self/fd"
_SO_MEMINFO, _DROPS = 55, slice(32, 36)
_BUFFER = 4 << 20  # bytes; the system may allow fewer


@contextmanager
def new_sockets() -> Iterator[list[int]]:
    """Yield a list that, on exit, holds the descriptors of the sockets opened meanwhile."""
    before, found = _open_sockets(), list[int]()
    yield found
    found += [descriptor for descriptor, _ in _open_sockets() - before]


def keep_to_loopback(descriptors: list[int], library: str) -> None:
    """Restrict to loopback the sockets that a library has bound to every interface, or warn."""
    if not (os.path.isdir(_OPEN_FILES) and all([*map(_keep_to_loopback, descriptors)])):
        log.warning(
            "%s listens on every network interface, and this system cannot keep it to loopback. "
            "Close its ports with a firewall if the network is not trusted.",
            library,
        )


def _keep_to_loopback(descriptor: int) -> bool:
    with suppress(OSError), _borrowed(descriptor) as own:  # it may have been closed since
        address = own.getsockname()
        if isinstance(address, tuple) and address[0] in ("0.0.0.0", "::") and address[1]:
            try:
                own.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
            except PermissionError:  # before Linux 5.7, only root may
                return False
    return True


def enlarge_buffer(descriptor: int) -> None:
    with suppress(OSError), _borrowed(descriptor) as own:
        own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)


def dropped_by(descriptor: int) -> int:
    """Return how many packets a socket has dropped because its buffer was full."""
    with suppress(OSError), _borrowed(descriptor) as own:
        counts = own.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.stop)
        return int.from_bytes(counts[_DROPS], sys.byteorder)
    return 0


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    own = socket.socket(fileno=descriptor)
    try:
        yield own
    finally:
        own.detach()


def _open_sockets() -> set[tuple[int, str]]:
    found = set()
    with suppress(OSError):
        for entry in os.scandir(_OPEN_FILES):
            with suppress(OSError):
                if (target := os.readlink(entry)).startswith("socket:"):
                    found.add((int(entry.name), target))
    return found
