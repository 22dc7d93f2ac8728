"""The queue in front of anything slow, and its overload policy."""

import asyncio
import sys
from collections import deque
from typing import Generic, TypeVar

from slopeline.frame import Report

Item = TypeVar("Item")

DEFAULT_BYTES = 4 << 20


class Backlog(Generic[Item]):
    """Bounded in bytes. When full, a lossless one clears `room`; any other drops its oldest."""

    def __init__(
        self, lossless: bool, room: asyncio.Event, report: Report, limit: int = DEFAULT_BYTES
    ) -> None:
        self.size = 0
        self.empty = asyncio.Event()
        self.empty.set()
        self._items: deque[tuple[Item, int, int]] = deque()
        self._lossless = lossless
        self._room = room
        self._report = report
        self._limit = limit
        self._given_up = False

    @property
    def first(self) -> Item:
        return self._items[0][0]

    def put(self, item: Item, size: int, rows: int) -> None:
        self._items.append((item, size, rows))
        self.size += size
        self.empty.clear()
        if self._given_up:
            self.give_up()
        elif self.size > self._limit and self._lossless:
            self._room.clear()
        while self.size > self._limit and not self._lossless and len(self._items) > 1:
            self._drop(
                "it cannot keep up, so its oldest samples are dropped. To hold the source back "
                "instead, set `overload: lossless`."
            )

    def take(self) -> Item:
        item, size, _ = self._items.popleft()
        self.size -= size
        if self.size <= self._limit // 2:
            self._room.set()
        if not self._items:
            self.empty.set()
        return item

    def give_up(self) -> None:
        """Drop what is queued, and from now on whatever would have to wait."""
        self._given_up = True
        while self._items:
            self._drop("the run ended before its reader took the last samples.")

    def stop_limiting(self) -> None:
        """Take whatever is still to come, as the sources have stopped."""
        self._limit = sys.maxsize
        self._room.set()

    def _drop(self, why: str) -> None:
        rows = self._items[0][2]
        self.take()
        if rows:
            self._report("lost", why, rows)
