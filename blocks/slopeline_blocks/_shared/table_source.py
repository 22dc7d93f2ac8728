"""The base of sources that play a data file."""

import asyncio
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from slopeline.block.standard import Standard
from slopeline.errors import log
from slopeline.formats.tables import Chunk, Reader, Request, open_table
from slopeline.formats.tables.axis import TIME, NeedsStretch
from slopeline.frame import SECOND, Frame
from slopeline.ingest.seq import SeqCounter
from slopeline.ingest.units import LIMIT, on_grid
from slopeline.sync.signal_merger import SignalMerger
from slopeline.transport.side_thread import SideThread
from slopeline_blocks._shared.paced_source import PacedSource


class TableSource(PacedSource, Standard):
    """Plays a `Reader`. A thread opens the file and reads a pipe, as both may block."""

    axis = TIME
    stretch: Fraction | None = None
    """As in `Request`. Once the file has asked for another, it is that one."""

    def setup(self) -> None:
        super().setup()
        self._table: Reader | None = None
        self._merger: SignalMerger | None = None
        self._rows = 0
        self._seq = SeqCounter(self._skip, self.report, self._adapter.trust_seq)

    async def open(self) -> None:
        await super().open()
        self._loop, self._thread = asyncio.get_running_loop(), SideThread()
        self._opened.callback(self._thread.close)
        path = self.settings.path
        self._is_pipe = str(path) == "-" or not (path.is_file() or path.is_dir())
        if not self._is_pipe:
            self._table = self._opened.enter_context(await self._thread.call(self._read_head))

    async def run(self) -> None:
        table = self._table or await self._thread.call(self._read_head)
        for choice in table.choices:
            log.info("%s: %s", self.name, choice)
        self.tick_ns, self.rate = table.tick_ns or self.tick_ns, self.rate or table.rate
        chunks = iter(table)

        def read() -> Chunk | None:
            return next(chunks, None)

        while chunk := await self._thread.call(read) if self._is_pipe else read():
            self.share_read = table.progress
            if chunk.signal is not None:
                self._merger = self._merger or SignalMerger(
                    table.names, table.signals, self._adapter, self.report
                )
                self._merger.put(chunk)
            elif self._merger:
                await self._play_merged(self._merger.drain())
            else:
                await self._play(table.names, chunk)
        if self._merger:
            await self._play_merged(self._merger.finish())
        self.progress = None if self._is_pipe else 1.0

    def _read_head(self) -> Reader:
        s = self.settings
        # A reader of its own: one that a blocked thread holds must never be closed at exit.
        source: Path | BinaryIO = open(0, "rb", closefd=False) if str(s.path) == "-" else s.path  # noqa: SIM115
        given = {key: value for key, value in s if key in Request.__dataclass_fields__}
        request = Request(report=self._report_from_any_thread, stretch=self.stretch, **given)
        try:
            table = open_table(source, request)
        except NeedsStretch as need:
            self.stretch = need.stretch
            raise
        self.axis = table.axis
        return table

    def _report_from_any_thread(self, counter: str, message: str) -> None:
        """Report from either thread. With no message, only count."""
        if not message:
            self.counters[counter] += 1
        elif self._table:
            self.report(counter, message)
        else:
            self._loop.call_soon_threadsafe(self.report, counter, message)

    async def _play(self, channels: tuple[str, ...], chunk: Chunk) -> None:
        if chunk.after_loss:
            self.interrupt()
        if not len(chunk.values):
            await self.wait_for_room()
            return
        for run in [slice(None)] if chunk.seq is None else self._seq.runs(chunk.seq):
            values = chunk.values[run]
            if chunk.t is None:
                assert self.rate
                t = on_grid(np.arange(self._rows, self._rows + len(values)), self.rate)
            else:
                t = chunk.t[run]
            self._rows += len(values)
            await self.play(channels, values, t)

    async def _play_merged(self, frames: list[Frame]) -> None:
        goal, rest = self.share_read, sum(map(len, frames))
        for frame in frames:
            if goal is not None:
                done = self.progress or 0.0
                self.share_read, rest = done + (goal - done) * len(frame) / rest, rest - len(frame)
            await self.play_frame(frame, self.emit)
        self.share_read = goal
        await self.wait_for_room()

    def _skip(self, lost: int) -> None:
        self._rows += lost if lost * SECOND < (self.rate or 0) * LIMIT / 1024 else 0
        self.interrupt(lost)
