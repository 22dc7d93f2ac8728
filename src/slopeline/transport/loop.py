"""The event loop of the command line and its workers, which puts a waiting sample first."""

import asyncio
import os
import select
import selectors
import sys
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
        self._callbacks: dict[object, ReadCallback] = {}
        super().__init__(_Selector(self._callbacks) if hasattr(select, "epoll") else None)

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
