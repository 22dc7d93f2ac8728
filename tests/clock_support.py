"""Simulated time, which passes only when a test says so or when the event loop would wait."""

import asyncio
import math
import selectors

from slopeline.ingest import timebase
from support import complete


class SimulatedClock:
    """Stands in for the runtime's clock. Work takes no time, however busy the machine is."""

    def __init__(self, monkeypatch):
        self.ns = 1000 * 10**9
        monkeypatch.setattr(timebase, "monotonic", lambda: self.ns / 1e9)
        monkeypatch.setattr(timebase, "monotonic_ns", self._read)
        monkeypatch.setattr(timebase, "thread_time", lambda: 0.0)

    def _read(self):
        self.ns += 1  # so that no two samples arrive at the same time
        return self.ns

    def advance(self, seconds):
        """Let time pass at once. Within `run`, this is a block that holds the loop up."""
        self.ns += math.ceil(seconds * 1e9)

    def run(self, coroutine):
        """Like `asyncio.run`, but where the loop would sleep, the clock jumps to its next timer.

        It does not wait for threads or processes. To wait for those, stop the clock with `spin`.
        """
        return complete(coroutine, lambda: _Loop(_Selector(self)))


async def spin(condition):
    """Keep the loop turning, so that no simulated time passes, until `condition` holds."""
    while not condition():
        await asyncio.sleep(0)


class _Loop(asyncio.SelectorEventLoop):
    def time(self):
        return timebase.monotonic()


class _Selector(selectors.DefaultSelector):
    def __init__(self, clock):
        super().__init__()
        self._clock = clock

    def select(self, timeout=None):
        ready = super().select(None if timeout is None else 0)
        if timeout and not ready:
            self._clock.advance(timeout)
        return ready
