"""Runs blocking calls for the event loop."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")
_Call = tuple[Callable[[], Any], asyncio.Future[Any]]


class SideThread:
    """Makes calls in order on a thread of its own.

    Unlike an executor's thread, it cannot hold up the program's exit by being stuck on a pipe.
    """

    def __init__(self) -> None:
        self._calls: SimpleQueue[_Call | None] = SimpleQueue()
        threading.Thread(target=self._work, daemon=True).start()

    def call(self, function: Callable[[], Result]) -> asyncio.Future[Result]:
        future = asyncio.get_running_loop().create_future()
        self._calls.put((function, future))
        return future

    def close(self) -> None:
        """End the thread once it has made the pending calls."""
        self._calls.put(None)

    def _work(self) -> None:
        while call := self._calls.get():
            function, future = call
            try:
                outcome = future.set_result, function()
            except Exception as error:
                outcome = future.set_exception, error
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                future.get_loop().call_soon_threadsafe(_settle, future, *outcome)


def _settle(future: asyncio.Future[Any], setter: Callable[[Any], None], value: Any) -> None:
    if not future.done():
        setter(value)
