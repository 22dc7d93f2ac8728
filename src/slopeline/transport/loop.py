"""The event loop of the command line and its workers, which puts a waiting sample first."""

import asyncio
import os
import select
import selectors
import sys
import threading
from collections.abc import Callable, Coroutine
from contextlib import closing
from typing import Any

from slopeline.engine import ReadCallback, run_callbacks


def run_loop(main: Coroutine[Any, Any, None]) -> None:
    """Do what `asyncio.run` does, with a loop that waits for sockets itself."""
    if sys.version_info >= (3, 11):
        with asyncio.Runner(loop_factory=Loop) as runner:
            runner.run(main)
        return
    with closing(Loop()) as loop:
        try:
            loop.run_until_complete(main)
        finally:
            for task in (left := asyncio.all_tasks(loop)):
                task.cancel()
            if left:
                loop.run_until_complete(asyncio.wait(left))
            loop.run_until_complete(loop.shutdown_asyncgens())
            loop.run_until_complete(loop.shutdown_default_executor())


class Loop(asyncio.SelectorEventLoop):
    """With epoll, it calls a `ReadCallback` as soon as it wakes, ahead of asyncio's bookkeeping."""

    def __init__(self) -> None:
        self.allows_other_threads = False
        """Set if no callback on it cares which thread it runs on."""
        self._callbacks: dict[object, ReadCallback] = {}
        self._own = _Selector(self._callbacks) if hasattr(select, "epoll") else None
        self._awake, self._has_new_work = threading.Lock(), False
        self._awake.acquire()
        super().__init__(self._own)

    def add_reader(self, fd: Any, callback: Callable[..., Any], *args: Any) -> None:  # type: ignore[override]
        super().add_reader(fd, callback, *args)
        self._callbacks.pop(fd, None)
        if isinstance(callback, ReadCallback):
            self._callbacks[fd] = callback

    def remove_reader(self, fd: Any) -> bool:
        self._callbacks.pop(fd, None)
        return super().remove_reader(fd)

    def call_soon(self, *args: Any, **context: Any) -> asyncio.Handle:  # type: ignore[override]
        self._has_new_work = True
        return super().call_soon(*args, **context)

    def call_at(self, *args: Any, **context: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self._has_new_work = True
        return super().call_at(*args, **context)

    def share(self) -> "threading.Lock | None":
        """Let the calling thread work for the loop while that sleeps, if it `allows_other_threads`.

        Returns a lock that is free only then. Acquire it first, and end with `hand_back`.
        """
        if not (self._own and self.allows_other_threads) or self.get_debug():
            return None
        asyncio._set_running_loop(self)
        self._own.poll = self._poll_unlocked
        return self._awake

    def hand_back(self) -> None:
        """Release that lock, and wake the loop if it has been given something to do."""
        if self._has_new_work:
            self.call_soon_threadsafe(lambda: None)
        self._awake.release()

    def _poll_unlocked(self, seconds: float, most: int) -> list[tuple[int, int]]:
        assert self._own
        self._has_new_work = False  # `seconds` allows for all so far
        self._awake.release()
        try:
            return self._own.epoll.poll(seconds, most)
        finally:
            self._awake.acquire()


class _Selector(selectors.DefaultSelector):
    """Waits on a copy of its own epoll descriptor, and runs the `callbacks` from there."""

    def __init__(self, callbacks: dict[object, ReadCallback]) -> None:
        super().__init__()
        self._callbacks, self.epoll = callbacks, select.epoll.fromfd(os.dup(self.fileno()))
        self.poll: Callable[[float, int], list[tuple[int, int]]] = self.epoll.poll

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        wait = -1 if timeout is None else max(timeout, 0)
        others_are_ready = run_callbacks(self.poll, wait, self._callbacks)
        return super().select(0) if others_are_ready else []

    def close(self) -> None:
        self.epoll.close()
        super().close()
