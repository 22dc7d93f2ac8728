"""Lets any event loop wait for sockets, keep time and hear Ctrl-C, on Windows too."""

import asyncio
import contextlib
import ctypes
import select
import signal
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import FrameType

STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":
    STOP_SIGNALS.append(signal.SIGBREAK)


@contextlib.contextmanager
def prepared() -> Iterator[None]:
    """Make the running loop, which may be the user's, fit for a pipeline."""
    if sys.platform != "win32":
        yield
        return
    loop = asyncio.get_running_loop()
    if isinstance(loop, asyncio.ProactorEventLoop) and "add_reader" not in vars(loop):
        readers = Readers()
        vars(loop).update(add_reader=readers.add, remove_reader=readers.remove)
    ctypes.windll.winmm.timeBeginPeriod(1)  # ms; timers otherwise ring every 16
    try:
        yield
    finally:
        ctypes.windll.winmm.timeEndPeriod(1)


@contextlib.contextmanager
def on_signals(
    numbers: Sequence[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    """Set a plain handler, which stays set, and have the signals wake the loop meanwhile.

    Python calls a handler only when the main thread runs, whichever thread the signal has hit.
    """
    loop, (ear, bell) = asyncio.get_running_loop(), socket.socketpair()
    with ear, bell:
        bell.setblocking(False)
        loop.add_reader(ear, ear.recv, 64)
        earlier = signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
        for number in numbers:
            signal.signal(number, handler)
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)
            loop.remove_reader(ear)


class Readers:
    """Stands in for `add_reader`, which Windows's default loop lacks, by waiting on a thread."""

    def __init__(self) -> None:
        self._callbacks: dict[int, Callable[[], object]] = {}
        self._bell: socket.socket | None = None
        self._watching: asyncio.Task[None] | None = None

    def add(self, descriptor: int, callback: Callable[[], object]) -> None:
        self._callbacks[descriptor] = callback
        if not self._watching or self._watching.done():
            self._watching = asyncio.create_task(self._watch())
        self._ring()

    def remove(self, descriptor: int) -> None:
        self._callbacks.pop(descriptor, None)
        self._ring()

    def _ring(self) -> None:
        if self._bell:
            with contextlib.suppress(OSError):  # it is closed, or has been rung often enough
                self._bell.send(b"!")

    async def _watch(self) -> None:
        loop, (ear, self._bell) = asyncio.get_running_loop(), socket.socketpair()
        self._bell.setblocking(False)
        with ear, ThreadPoolExecutor(1) as thread, self._bell:  # closing the bell frees the thread
            while watched := dict(self._callbacks):
                for descriptor in await loop.run_in_executor(thread, _readable, ear, [*watched]):
                    loop.call_soon(self._call, descriptor, watched[descriptor])
                await asyncio.sleep(0)

    def _call(self, descriptor: int, callback: Callable[[], object]) -> None:
        if self._callbacks.get(descriptor) is callback:  # or it has been removed meanwhile
            callback()


def _readable(ear: socket.socket, descriptors: list[int]) -> list[int]:
    """Wait until one of the sockets can be read, or `ear` tells of a change to the list."""
    try:
        ready = select.select([ear.fileno(), *descriptors], [], [])[0]
        if ear.fileno() in ready:
            ear.recv(4096)
    except OSError:  # a socket has been removed and closed
        return []
    return [descriptor for descriptor in ready if descriptor in descriptors]
