"""Standard input and serial ports, as descriptors that an event loop can wait for."""

import contextlib
import errno
import glob
import os
import re
import socket
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from slopeline.system.sockets import is_disconnected

if sys.platform != "win32":
    import fcntl
    import termios

_DRIVER_BUFFER = 1 << 20  # bytes, where Windows's default holds 4096
_STOP_WITHIN = 0.1  # seconds for which a thread waits for a port


class Stream:
    """When `descriptor` is readable, `read(size)` returns bytes at once, or none at the end."""

    descriptor: int
    read: Callable[[int], bytes]

    def __init__(self, descriptor: int) -> None:
        self.descriptor, self.read = descriptor, partial(os.read, descriptor)

    def close(self) -> None:
        pass


class Relay(Stream):
    """A stream that a thread copies into a socket, as Windows can wait only for sockets.

    `wait_for_bytes` returns None at the end of the input.
    """

    def __init__(self, wait_for_bytes: Callable[[], bytes | None]) -> None:
        self._ours, theirs = socket.socketpair()
        self.descriptor, self.read = self._ours.fileno(), self._ours.recv
        self._closed = False
        self.thread = threading.Thread(target=self._copy, args=(wait_for_bytes, theirs))
        self.thread.daemon = True
        self.thread.start()

    def close(self) -> None:
        self._closed = True
        self._ours.close()

    def _copy(self, wait_for_bytes: Callable[[], bytes | None], theirs: socket.socket) -> None:
        with theirs, contextlib.suppress(OSError):
            while not self._closed and (data := wait_for_bytes()) is not None:
                theirs.sendall(data)


def standard_input() -> Stream:
    return Relay(lambda: os.read(0, 1 << 16) or None) if sys.platform == "win32" else Stream(0)


def take_standard_input() -> int:
    """Move standard input to a new descriptor, for a thread that will wait on it for long.

    On Windows, a library that is loaded meanwhile would look at standard input, and hang.
    """
    moved = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return moved


class _PosixPort(Stream):
    def __init__(self, port: Any, dtr: bool) -> None:
        self._port = port
        try:
            port.open()
            super().__init__(port.fileno())
            fcntl.ioctl(self.descriptor, termios.TIOCEXCL)  # `exclusive` binds only those who ask
            if not dtr:
                # The system raises DTR as it opens a port. Left up at the end, it makes no pulse.
                flags = termios.tcgetattr(self.descriptor)
                flags[2] &= ~termios.HUPCL
                termios.tcsetattr(self.descriptor, termios.TCSANOW, flags)
        except termios.error as error:
            raise OSError(str(error)) from None
        with contextlib.suppress(ValueError, NotImplementedError):
            port.set_low_latency_mode(True)  # or a USB adapter holds bytes back for 16 ms

    def begin(self) -> None:
        try:
            self._port.reset_input_buffer()
        except termios.error as error:
            raise OSError(str(error)) from None

    def is_unplugged(self) -> bool:
        return is_disconnected(self.descriptor)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            fcntl.ioctl(self.descriptor, termios.TIOCNXCL)
        self._port.close()


class _WindowsPort(Stream):
    def __init__(self, port: Any) -> None:
        self._port, port.timeout = port, _STOP_WITHIN
        self._relay: Relay | None = None
        try:
            port.open()
        except OSError as error:  # pyserial gives the cause only as text
            found = re.search(r"could not open port .*Error\((\d+),", str(error))
            number = int(found[1]) if found else None
            raise OSError(errno.EBUSY if number == errno.EACCES else number, str(error)) from None
        port.set_buffer_size(_DRIVER_BUFFER)

    def begin(self) -> None:
        port = self._port
        port.reset_input_buffer()
        self._relay = Relay(lambda: port.read(max(port.in_waiting, 1)))
        self.descriptor, self.read = self._relay.descriptor, self._relay.read

    def is_unplugged(self) -> bool:
        return True  # as no other program can have the port open

    def close(self) -> None:
        if self._relay:
            self._relay.close()
            self._relay.thread.join(2 * _STOP_WITHIN)
        self._port.close()


SerialPort = _PosixPort | _WindowsPort


def open_serial_port(name: str, baud: int, dtr: bool) -> SerialPort:
    """Open a port for this program alone, or raise OSError or ValueError.

    Call `begin`, which discards what has piled up, and then read it. After an empty read,
    `is_unplugged` tells whether it has gone; if not, another program has taken the bytes.
    """
    from serial import Serial

    port = Serial(None, baud, timeout=0, exclusive=True)
    port.port = name
    port.dtr = port.rts = dtr  # an ESP32 resets if the two differ
    return _WindowsPort(port) if sys.platform == "win32" else _PosixPort(port, dtr)


def other_holder(path: str) -> str | None:
    """Name another process that has a device open, where the system shows that."""
    device = os.path.realpath(path)
    for link in glob.iglob("/proc/[0-9]*/fd/*"):
        with contextlib.suppress(OSError):
            if os.readlink(link) == device and (pid := link.split("/")[2]) != str(os.getpid()):
                return f"{Path(f'/proc/{pid}/comm').read_text().strip()!r} (process {pid})"
    return None
