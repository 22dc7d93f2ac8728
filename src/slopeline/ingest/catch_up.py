"""For a feed with a `rate` and no stamps: whether a silence was a loss, or only a delay.

The first sample after it cannot tell. Stamped on arrival, a backlog would pass for new, and push
every later time into the future. So samples wait for as long as they come faster than the rate.
"""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np

from slopeline.frame import SECOND
from slopeline.ingest.arrival import arrival_patience

_LOOK = 0.02  # seconds between looks at the pace
_CATCHING_UP = 1.75  # times the rate
_LOOKS = 12  # after which the samples go on in any case


class CatchUp:
    """Hands rows to `deliver`, with their times and how many seem to be missing before them."""

    def __init__(
        self,
        rate: float,
        max_gap: float | None,
        deliver: Callable[[list[Any], list[int], int], None],
    ) -> None:
        self._step = SECOND / rate
        self._patience = arrival_patience(rate, max_gap) * SECOND
        self._deliver = deliver
        self._last = 0  # when the latest delivered row arrived
        self._resumed = 0  # when the feed began, or its latest silence ended
        self._rows: list[Any] = []
        self._times: list[int] = []
        self._timer: asyncio.TimerHandle | None = None
        self._failure: Exception | None = None

    def take(self, rows: list[Any], arrivals: list[int]) -> None:
        if self._failure:
            raise self._failure
        if not self._last:
            self._last = self._resumed = arrivals[0]
        if not self._rows and arrivals[0] - self._last <= self._patience:
            self._last = arrivals[-1]
            self._deliver(rows, arrivals, 0)
            return
        self._rows += rows
        self._times += arrivals
        if self._unfilled() <= self._patience / 10:
            self.release()
        elif not self._timer:
            self._look_later(1)

    def release(self) -> None:
        """Wait no longer."""
        if self._failure:
            raise self._failure
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if not self._rows:
            return
        missing = self._missing()
        rows, arrivals, self._rows, self._times = self._rows, self._times, [], []
        times = self._backdated(arrivals)
        self._resumed, self._last = arrivals[0], arrivals[-1]
        for start in range(0, len(rows), 64):  # so that overload can drop the old and keep the new
            part = slice(start, start + 64)
            self._deliver(rows[part], times[part], 0 if start else missing)

    def _unfilled(self) -> float:
        """Return the nanoseconds of the silence for which no sample has come."""
        return self._times[-1] - self._last - len(self._rows) * self._step

    def _missing(self) -> int:
        jitter = self._patience / 10
        if self._last - self._resumed < self._patience:  # a feed of bursts, which keep time loosely
            jitter = max(jitter, min(self._patience, (self._times[0] - self._last) / 3))
        unfilled = self._unfilled()
        return max(round(unfilled / self._step), 1) if unfilled > jitter else 0

    def _backdated(self, arrivals: list[int]) -> list[int]:
        """Move times back, as no sample was taken less than a period before the next."""
        grid = np.rint(np.arange(len(arrivals)) * self._step).astype(np.int64)
        latest = np.minimum.accumulate((arrivals - grid)[::-1])[::-1] + grid
        earliest = self._last + 1 + np.arange(len(grid), dtype=np.int64)
        times: list[int] = np.maximum(latest, earliest).tolist()
        return times

    def _look_later(self, looks: int) -> None:
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # nothing can come while this waits
            self.release()
        else:
            self._timer = loop.call_later(_LOOK, self._look, looks)

    def _look(self, looks: int) -> None:
        pace = (len(self._rows) - 1) * self._step / (looks * _LOOK * SECOND)
        if looks < _LOOKS and pace > _CATCHING_UP:
            self._look_later(looks + 1)
            return
        try:
            self.release()
        except Exception as error:  # the loop would only log it, so the source's next call fails
            self._failure = error
