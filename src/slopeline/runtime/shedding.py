"""Newest first: dropping the samples that have grown old in buffers that nobody can look into."""

import math
from collections.abc import Callable

from slopeline.block import Source
from slopeline.frame import SECOND, Frame, after_loss
from slopeline.ingest import timebase
from slopeline.runtime.wiring import WiredBlock
from slopeline.transport.backlog import OVERLOAD_CURE

_FRESH = 0.25  # of the limit. Dropping goes on down to here, so that an unbroken run follows.
_DRIFT = 1e-3  # by which two machines' clocks may differ in rate


class AgeLimit:
    """Judges a frame by when it was born, on this machine's monotonic clock or another's.

    The quickest frame so far shows the offset between the two clocks.
    """

    def __init__(self, max_wait: float, same_clock: bool) -> None:
        self._limit = self._allowed = max_wait * SECOND
        self._same_clock = same_clock
        self._dropping_since = 0
        self.reset()

    def reset(self) -> None:
        self._offset = 0 if self._same_clock else math.inf

    def tick(self, seconds: float) -> None:
        if not self._same_clock:
            self._offset += seconds * SECOND * _DRIFT

    def is_past(self, born: int, now: int) -> bool:
        age = now - born - self._offset
        if age > self._allowed:
            if not self._dropping_since:
                self._dropping_since, self._allowed = now, self._limit * _FRESH
            if now - self._dropping_since <= self._limit:
                return True
            self._offset = now - born  # nothing fresher is coming, so this is what the way takes
        elif age < 0:
            self._offset = now - born
        if self._dropping_since:
            self._dropping_since, self._allowed = 0, self._limit
        return False


class Shedder:
    """Skips a live source ahead when its own process has fallen behind it.

    While the process has time to spare, the latest sample is taken to be on time, so neither a
    pause nor a burst of the feed's own costs anything. A timer does the judging.
    """

    def __init__(self, source: Source, wired: WiredBlock, max_wait: float) -> None:
        self._source = source
        self._wired = wired
        self._limit = max_wait * SECOND
        self._emit: Callable[[Frame], None] | None = None  # the source's own, while shedding
        self._offset: int | None = None  # from a sample's time to the monotonic clock
        self._time = 0  # of the latest sample
        self._shed = False

    def tick(self, busy: bool) -> None:
        if (latest := self._wired.latest) is None:
            return
        before = self._time
        if not self._shed:
            self._time = latest.t.item(-1)
        if not busy or self._offset is None or self._time < before:
            self._offset = timebase.monotonic_ns() - self._time
        elif self._lateness() > self._limit and self._emit is None:
            self._emit, self._source.emit = self._source.emit, self._drop_if_late

    def _lateness(self) -> int:
        return timebase.monotonic_ns() - self._time - (self._offset or 0)

    def _drop_if_late(self, frame: Frame) -> None:
        if self._emit is None:  # the caller still holds this function from an earlier frame
            self._source.emit(frame)
            return
        before, self._time = self._time, frame.t.item(-1)
        if self._time > before and self._lateness() > self._limit * _FRESH:
            self._shed = True
            why = f"its process fell behind, so old samples were dropped. {OVERLOAD_CURE}"
            self._source.report("lost", why, len(frame.t))
            return
        if self._shed:
            frame = after_loss(frame)
        self._source.emit, self._emit, self._shed = self._emit, None, False
        self._source.emit(frame)
