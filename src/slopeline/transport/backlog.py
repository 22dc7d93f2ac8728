"""The queue in front of anything slow, and its overload policy."""

import asyncio
import math
import sys
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from slopeline.errors import Report
from slopeline.ingest import timebase

Item = TypeVar("Item")

QUEUE_BYTES = 4 << 20
MAX_WAIT = 0.5  # seconds

OVERLOAD_CURE = "To wait longer, raise `max_wait` and `queue_bytes`, or set `overload: lossless`."


@dataclass(frozen=True)
class Policy:
    """What the queues into a block do when it cannot keep up."""

    lossless: bool = True
    """True holds the sources back. False drops the oldest samples."""
    queue_bytes: int = QUEUE_BYTES
    max_wait: float = math.inf
    """The seconds after which a sample is too old to be worth handing on."""


class Backlog(Generic[Item]):
    """When full, a lossless one clears `room`, and any other drops its oldest items.

    It drops many at once: a filter needs an unbroken run of samples to give anything at all.
    """

    def __init__(self, policy: Policy, room: asyncio.Event, report: Report) -> None:
        self.size = 0
        self.lossless = policy.lossless
        self.empty = asyncio.Event()
        self.empty.set()
        self._items: deque[tuple[Item, int, int, float]] = deque()
        self._room = room
        self._report = report
        self._limit = policy.queue_bytes
        self._max_wait = policy.max_wait
        self._given_up = False

    @property
    def first(self) -> Item:
        return self._items[0][0]

    def put(self, item: Item, size: int, rows: int) -> None:
        if not self.lossless and self._items:
            self.expire()
            if self.size + size > self._limit:
                self._shrink_to(self._limit // 2 - size)
        self._items.append((item, size, rows, timebase.monotonic()))
        self.size += size
        self.empty.clear()
        if self._given_up:
            self.give_up()
        elif self.lossless and self.size > self._limit:
            self._room.clear()

    def expire(self) -> None:
        """Call before taking: once a feed is silent, no `put` comes to drop what has grown old."""
        if self.lossless or not self._items:
            return
        if timebase.monotonic() - self._items[0][3] > self._max_wait:
            self._shrink_to(0)

    def take(self) -> Item:
        item, size, _, _ = self._items.popleft()
        self.size -= size
        if self.size <= self._limit // 2:
            self._room.set()
        if not self._items:
            self.empty.set()
        return item

    def give_up(self) -> None:
        """Drop what is queued, and from now on whatever would have to wait."""
        self._given_up = True
        self._shrink_to(0, "the run ended before its reader took the last samples.")

    def stop_limiting(self) -> None:
        """Take whatever is still to come, as the sources have stopped."""
        self._limit, self._max_wait = sys.maxsize, math.inf
        self._room.set()

    def _shrink_to(self, size: int, why: str = "") -> None:
        rows = 0
        while self._items and self.size > size:
            rows += self._items[0][2]
            self.take()
        if rows:
            why = why or f"its reader fell behind, so old samples were dropped. {OVERLOAD_CURE}"
            self._report("lost", why, rows)
