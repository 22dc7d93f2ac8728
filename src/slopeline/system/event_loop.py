"""An event loop that can wait for sockets, keep time and hear Ctrl-C, on Windows too."""

import asyncio
import contextlib
import ctypes
import os
import select
import selectors
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any

from slopeline.engine import ReadCallback, run_callbacks

STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":
    STOP_SIGNALS.append(signal.SIGBREAK)


def run(main: Coroutine[Any, Any, None]) -> None:
    """Do what `asyncio.run` does, with a loop that waits for sockets itself."""
    if sys.version_info >= (3, 12):
        asyncio.run(main, loop_factory=Loop)
        return

    class Policy(asyncio.DefaultEventLoopPolicy):
        def new_event_loop(self) -> Loop:
            return Loop()

    earlier = asyncio.get_event_loop_policy()
    asyncio.set_event_loop_policy(Policy())
    try:
        asyncio.run(main)
    finally:
        asyncio.set_event_loop_policy(earlier)


class Loop(asyncio.SelectorEventLoop):
    """On Linux, it calls a `ReadCallback` as soon as it wakes, ahead of asyncio's bookkeeping."""

    def __init__(self) -> None:
        self._callbacks: dict[object, ReadCallback] = {}
        super().__init__(_Selector(self._callbacks) if sys.platform == "linux" else None)

    def add_reader(self, fd: Any, callback: Callable[..., Any], *args: Any) -> None:  # type: ignore[override]
        super().add_reader(fd, callback, *args)
        self._callbacks.pop(fd, None)
        if isinstance(callback, ReadCallback):
            self._callbacks[fd] = callback

    def remove_reader(self, fd: Any) -> bool:
        self._callbacks.pop(fd, None)
        return super().remove_reader(fd)


class _Selector(selectors.DefaultSelector):
    """Waits on a copy of its own epoll descriptor, and runs the `callbacks` from there."""

    def __init__(self, callbacks: dict[object, ReadCallback]) -> None:
        super().__init__()
        self._callbacks, self._epoll = callbacks, select.epoll.fromfd(os.dup(self.fileno()))

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        wait = -1 if timeout is None else max(timeout, 0)
        others_are_ready = run_callbacks(self._epoll.poll, wait, self._callbacks)
        return super().select(0) if others_are_ready else []

    def close(self) -> None:
        self._epoll.close()
        super().close()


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
