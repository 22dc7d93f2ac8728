import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

import numpy as np
from pydantic import Field

from slopeline.block import Source
from slopeline.block.settings import COLUMNS, Names
from slopeline.block.standard import Standard
from slopeline.errors import SettingError, log, printable, suggest
from slopeline.extras import require
from slopeline.formats import urls
from slopeline.formats.messages.lines import numbered
from slopeline.frame import MAX_CHANNELS, SECOND, Floats
from slopeline.ingest.clock_offset import ClockOffset
from slopeline.ingest.units import LIMIT, MAX_RATE
from slopeline.transport import lsl
from slopeline.transport.inbox import OVERFLOW, Inbox
from slopeline_blocks._shared.network_settings import LslSettings

Chunk = tuple[list[Any], list[float]]  # a row for each sample, and the sender's stamps

_LOOK = 0.1  # seconds
_PATIENCE = 3.0  # seconds in which a stream that is running would have been found, or answered
_UPKEEP = 1.0  # seconds
_SURVEY = 1.0  # seconds
_BUFFER = 30  # seconds of samples that liblsl holds for us
_EVEN = 0.05  # steps by which a device's own stamps may miss the grid
_LATEST = LIMIT / SECOND / 2
_SAME_CLOCK = 1e-3  # seconds


class LslSource(Source, Standard):
    """Takes a Lab Streaming Layer stream, with its labels and its nominal rate, on this clock.

    The stream may start late, and go and come back.
    """

    class Settings(Source.Settings, LslSettings):
        name: str = Field(min_length=1, description="The stream's name.")
        source_id: str | None = Field(None, description="For one of several with that name.")
        columns: Names | None = COLUMNS
        dejitter: bool | None = Field(
            None,
            description="False trusts each stamp. True spaces samples at the rate, and takes only "
            "a silence over `max_gap` for a loss. Default: spaced so, with losses shown by the "
            "stamps, unless the first ones are too rough for that.",
        )

    settings: Settings
    _thread: threading.Thread | None = None

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        name, settings = urls.split(url)
        return {"name": name} | settings

    def setup(self) -> None:
        require("lsl", "pylsl")
        super().setup()
        self.bus_address = f"the LSL stream {self.settings.name!r}"
        self._stop = threading.Event()

    async def open(self) -> None:
        self._lsl = lsl.library(self.settings.network)

    async def run(self) -> None:
        self._inbox: Inbox[Chunk] = Inbox()
        loop = asyncio.get_running_loop()
        self._thread = threading.Thread(target=self._follow, args=[loop], daemon=True)
        self._thread.start()
        await self._inbox.run(self._take, self._overflow, self.gates)

    async def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join(3 * _LOOK)
            self._inbox.close()

    def _begin(self, labels: tuple[str, ...], nominal: float, offset: float) -> None:
        self._channels = self.settings.columns or labels
        for name in (name for name in self._channels if name not in labels):
            problem = f"{self.bus_address} has no channel {name!r}. {suggest(name, labels)}"
            raise SettingError("columns", printable(problem))
        if not 0 < len(self._channels) <= MAX_CHANNELS:
            problem = f"{self.bus_address} must give 1 to {MAX_CHANNELS} channels of numbers."
            raise SettingError("name", f"{problem} Choose another, or some `columns`.")
        self._picked = self.settings.columns and [labels.index(name) for name in self._channels]
        nominal *= self.settings.dejitter is not False
        self.rate = self.settings.rate or (nominal if 1e-6 <= nominal <= MAX_RATE else None)
        self._offset, self._dejitter = ClockOffset(offset), self.settings.dejitter
        self._adapter.restart()
        pace = f"at {self.rate:g} Hz" if self.rate else "on its own stamps"
        log.info("%s: taking samples from %s, %s", self.name, self.bus_address, pace)

    def _take(self, chunks: list[Chunk]) -> None:
        rows, stamps = chunks[0]
        if len(chunks) == len(stamps) == 1 and -_LATEST < stamps[0] < _LATEST:
            self._deliver(rows, stamps)
            return
        rows, stamps = [], []
        for values, own_stamps in chunks:
            for row, stamp in zip(values, own_stamps, strict=True):
                if -_LATEST < stamp < _LATEST:
                    rows.append(row)
                    stamps.append(stamp)
                else:
                    self._deliver(rows, stamps)
                    self.report("malformed", "skipped a sample whose stamp is no time.")
                    self.interrupt()
                    rows, stamps = [], []
        self._deliver(rows, stamps)

    def _deliver(self, rows: list[Any], stamps: list[float]) -> None:
        if not rows:
            return
        if self._dejitter is None:
            self._dejitter = bool(self.rate) and self._are_rough(np.diff(stamps) * (self.rate or 0))
        if self._picked:
            rows = [[row[column] for column in self._picked] for row in rows]
        t = self._offset.apply(stamps)
        self._adapter.take_rows(self._channels, t, rows, self._dejitter and bool(self.rate))

    def _are_rough(self, steps: Floats) -> bool:
        """Tell whether the stamps tell only when a program got round to its samples."""
        off = np.abs(steps - np.maximum(steps.round(), 1))
        in_chunks = (off < 1e-5).sum() > len(off) / 2  # within which liblsl makes the stamps up
        rough = bool((steps < 0.5).any() or (in_chunks and (off > _EVEN).any()))
        if rough or (off > _EVEN).any():
            unseen = " A loss shorter than `max_gap` will not show." if rough else ""
            cure = "If they are the true times of the samples, set `dejitter: false`."
            log.info("%s: its stamps jitter, and are evened out.%s %s", self.name, unseen, cure)
        return rough

    def _correct(self, offset: float) -> None:
        if self._offset.measure(offset):
            self.interrupt()

    def _overflow(self, samples: int) -> None:
        self.interrupt()
        self.report("overflows", OVERFLOW, samples)

    def _lose(self) -> None:
        self.interrupt()
        self.report("outages", f"lost {self.bus_address}. Waiting for it to come back.")

    # The rest runs on a thread of its own.

    def _follow(self, loop: asyncio.AbstractEventLoop) -> None:
        self._inbox.share(loop)
        resolver, tell_at = self._lsl.ContinuousResolver(), monotonic() + _PATIENCE
        while not self._stop.wait(_LOOK):
            if found := self._matches(resolver):
                if tell_at < np.inf and len(found) > 1:
                    self._warn(f"{len(found)} streams have that name. Choose one by `source_id`.")
                tell_at = np.inf
                with contextlib.suppress(RuntimeError):  # it has gone, or does not answer
                    self._read(found[-1], lambda: self._matches(resolver))
            elif monotonic() > tell_at:
                names = ", ".join(sorted({repr(each.name()) for each in resolver.results()}))
                seen = f"It sees {names[:2000]}." if names else "It sees no streams at all."
                cure = "" if self.settings.network else " To look further, set `network: true`."
                self._warn(f"waiting for {self.bus_address}. {seen}{cure}")
                tell_at = monotonic() + 20 * _PATIENCE

    def _matches(self, resolver: Any) -> list[Any]:
        """List the matching streams, newest last, as one that has ended lingers for a while."""
        s, streams = self.settings, resolver.results()
        found = [i for i in streams if i.name() == s.name and s.source_id in (None, i.source_id())]
        return sorted(found, key=lambda info: info.created_at())

    def _read(self, info: Any, matches: Callable[[], list[Any]]) -> None:
        inlet = self._lsl.StreamInlet(info, _BUFFER, recover=False)
        is_here = info.hostname() == socket.gethostname()

        def is_listed() -> bool:
            return any(each.uid() == info.uid() for each in matches())

        def answer(ask: Callable[[float], Any]) -> Any:
            """Ask until it answers, as a new inlet would lack the samples that this one holds."""
            cure, has_warned = "Check its load, and any firewall.", False
            while True:
                try:
                    return ask(_PATIENCE)
                except self._lsl.util.TimeoutError:
                    if self._stop.is_set() or not is_listed():
                        raise
                if not has_warned:
                    has_warned = True
                    self._warn(f"{self.bus_address} is slow to answer. {cure}")

        def offset() -> float:
            seconds = float(answer(inlet.time_correction))
            return 0.0 if is_here and abs(seconds) < _SAME_CLOCK else seconds

        answer(inlet.open_stream)
        labels = () if info.channel_format() == self._lsl.cf_string else _labels(answer(inlet.info))
        self._inbox.call(partial(self._begin, labels, info.nominal_srate(), offset()))
        heard = looked = monotonic()
        with contextlib.suppress(RuntimeError):
            pull = _first_samples
            while labels and not self._stop.is_set():
                if (chunk := pull(inlet))[1]:
                    if len(chunk[1]) > 1 or not self._inbox.offer(chunk):
                        self._inbox.put(chunk, 32 * len(labels) * len(chunk[1]), len(chunk[1]))
                    heard, pull = monotonic(), _next_samples
                if monotonic() - looked > _UPKEEP:
                    looked = monotonic()
                    self._inbox.call(partial(self._correct, offset()))
                    # A host that loses power closes no connection.
                    if looked - heard > _UPKEEP and not is_listed():
                        break
        self._inbox.call(self._lose)

    def _warn(self, message: str) -> None:
        self._inbox.call(partial(log.warning, "%s: %s", self.name, printable(message)))


def _first_samples(inlet: Any) -> Chunk:
    """Pull enough samples at once to show how even their timestamps are."""
    rows: list[Any] = []
    stamps: list[float] = []
    arrivals, end = 0, monotonic() + _LOOK
    while monotonic() < end and arrivals < 4:
        more_rows, more_stamps = inlet.pull_chunk(_LOOK / 2, 4096)
        end += _SURVEY * bool(more_rows and not rows)
        rows, stamps, arrivals = rows + more_rows, stamps + more_stamps, arrivals + bool(more_rows)
    return rows, stamps


def _next_samples(inlet: Any) -> Chunk:
    if inlet.samples_available() > 1:
        chunk: Chunk = inlet.pull_chunk(0, 256)
        return chunk
    row, stamp = inlet.pull_sample(_LOOK)  # which is far quicker for one
    return ([], []) if row is None else ([row], [stamp])


def _labels(info: Any) -> tuple[str, ...]:
    """Return the channels' labels, with a number for one that is absent or repeated."""
    labels, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        labels.append(channel.child_value("label").strip())
        channel = channel.next_sibling("channel")
    numbers = numbered(info.channel_count())
    if len(labels) != len(numbers):
        return numbers
    own = (label if label and labels.count(label) == 1 else "" for label in labels)
    names = tuple(label or number for label, number in zip(own, numbers, strict=True))
    return names if len(set(names)) == len(names) else numbers
