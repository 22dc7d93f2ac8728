"""The base of sources that have their samples in advance, and can give them at their own times."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from slopeline.block import Source
from slopeline.formats import urls
from slopeline.frame import SECOND, Frame, Ints
from slopeline.ingest import timebase
from slopeline.transport.metronome import Metronome

_MAX_ROWS = 1 << 14  # that one batch may turn into
REALTIME = Field(False, description="Give each sample at its own time, like a feed.")


class PacedSource(Source):
    """With `live` set it keeps to the samples' times; without, it goes as fast as the pipeline."""

    restartable = False  # it would give its samples again

    share_read: float | None = None
    """What `progress` will be, once the rows that are being played have gone."""

    _metronome: Metronome | None = None
    _offset: int | None = None  # from a sample's time to the monotonic clock
    _latest = 0

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        path, settings = urls.split(url)
        return {"path": path} | settings

    def setup(self) -> None:
        self.live = self.settings.realtime
        self._opened = ExitStack()

    async def open(self) -> None:
        if self.live:
            self._metronome = Metronome()
            self._opened.callback(self._metronome.close)

    async def close(self) -> None:
        self._opened.close()

    async def play(self, channels: Sequence[str], values: NDArray[Any], t: Ints) -> None:
        await self._in_time(t, lambda rows: self.deliver(channels, values[rows], t[rows]))

    async def play_frame(self, frame: Frame, give: Callable[[Frame], None]) -> None:
        """Emit rows that have been through a clock already, each when it is due."""
        await self._in_time(frame.t, lambda rows: give(frame[rows]))

    async def _in_time(self, t: Ints, give: Callable[[slice], None]) -> None:
        before = self.progress or 0.0
        async for rows in self._when_due(t):
            give(rows)
            if self.share_read is not None:
                self.progress = before + (self.share_read - before) * min(rows.stop / len(t), 1)
            await self.wait_for_room()

    async def _when_due(self, t: Ints) -> AsyncIterator[slice]:
        if not self._metronome:
            for rows in self.batches(t):
                yield rows
            return
        due, start = self._schedule(t), 0
        while start < len(t):
            await self._metronome.until(due.item(start))
            # After a delay, everything that is due goes at once, so the pace never drifts.
            stop = max(int(due.searchsorted(timebase.monotonic_ns(), "right")), start + 1)
            yield slice(start, start := stop)

    def batches(self, t: Ints) -> list[slice]:
        """Cut rows so small that resampling them neither fills the memory nor delays Ctrl-C."""
        size = len(t)
        if self._adapter.readers.fastest_rate and size > 1:
            growth = np.median(np.diff(t)) / SECOND * self._adapter.readers.fastest_rate
            size = max(int(_MAX_ROWS / max(growth, 1)), 1)
        return [slice(start, start + size) for start in range(0, len(t), size)]

    def _schedule(self, t: Ints) -> Ints:
        """Return when each sample is due. Time that runs backward takes no time."""
        if self._offset is None:
            self._offset, self._latest = timebase.monotonic_ns(), t.item(0)
        due: Ints = self._offset + np.maximum(np.diff(t, prepend=self._latest), 0).cumsum()
        self._offset, self._latest = due.item(-1), t.item(-1)
        return due
