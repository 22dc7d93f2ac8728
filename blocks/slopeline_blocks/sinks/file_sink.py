import asyncio
import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from slopeline.block import Sink
from slopeline.block.upstream import Upstream
from slopeline.errors import SettingError, SlopelineError, log
from slopeline.extras import require
from slopeline.formats.tables.write.binary import WRITERS
from slopeline.formats.tables.write.suffixes import Format, format_for, unwritable
from slopeline.frame import Frame, size_of
from slopeline.transport.backlog import Backlog
from slopeline.transport.side_thread import SideThread
from slopeline_blocks._shared.file_outputs import BinaryOutput, TextOutput

_WRITE_SIZE = 1 << 16  # bytes; the loop gets a turn after about this much text
_LIVE_WRITE_SIZE = 1 << 13  # less, as a control output may be waiting for that turn


class FileSink(Sink):
    """Writes a file in the format of its suffix. A missing value is an empty cell, or null."""

    takes_late_channels = True

    class Settings(Sink.Settings):
        path: Path = Field(description="The file; `-` is standard output.")
        format: Format | None = Field(
            None, description="Default: by the suffix, with json for .jsonl, and otherwise csv."
        )
        existing: Literal["replace", "keep"] | None = Field(
            None,
            description="`keep` renames an earlier file by its date. Default: that for a live "
            "sensor, whose log cannot be made again.",
        )

    settings: Settings

    def setup(self) -> None:
        path = self.settings.path
        self._format = self.settings.format or format_for(path)
        self.archives = str(path) != "-" and (os.path.isfile(path) or not os.path.exists(path))
        self.restartable = self.archives and self._format not in WRITERS
        if self._format in WRITERS:
            require(*WRITERS[self._format].needs)
            if not self.archives:
                raise SettingError("path", f"{self._format} needs a file of its own. Name one.")
        self._thread: SideThread | None = None
        self._file: TextOutput | BinaryOutput | None = None
        self._changed = asyncio.Event()
        self._writing: asyncio.Future[None] | None = None
        self._keep = self.settings.existing == "keep"
        self._abandoned = False
        self._rows = 0
        self._has_values = False

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        self._keep |= not self.settings.existing and any(i.measured for i in inputs.values())

    async def open(self) -> None:
        self._backlog: Backlog[Frame] = Backlog(self.policy, self.room, self.report)
        self._thread, loop, path = SideThread(), asyncio.get_running_loop(), self.settings.path
        if not self.settings.format and (problem := unwritable(path)):
            log.warning("%s: writing CSV, as slopeline %s", self.name, problem)

        def report_later(counter: str, message: str, count: int = 1) -> None:
            loop.call_soon_threadsafe(self.report, counter, message, count)

        def open_file() -> TextOutput | BinaryOutput:
            if self._format in WRITERS:
                return BinaryOutput(path, self._format, report_later, self._keep)
            resume = self.run_began is not None
            return TextOutput(path, self._format, self.report, self._keep, resume)

        self._file = await self._thread.call(open_file)

    def process(self, frame: Frame) -> None:
        """Only queues the frame, so that the control outputs go first."""
        self._backlog.put(frame, size_of(frame), len(frame.t))
        self._changed.set()
        if not self._has_values:
            self._rows += len(frame.t)
            self._has_values = not np.isnan(frame.values).all()

    def finish(self) -> None:
        if self._rows and not self._has_values and self.lossless:
            self.report(
                "no_values",
                "every value is missing. A kernel needs a window of samples with no gap and no "
                "missing value: give it more, shorten it, or raise `max_missing`.",
            )
        self._changed.set()

    async def run(self) -> None:
        if not self.lossless:
            await self._write()  # a restarted process must find only this run's lines
        while not self._abandoned and (self._backlog.size or not self.ended.is_set()):
            await self._changed.wait()
            self._changed.clear()
            await self._write_backlog()
        if not self._abandoned:
            await self._write()  # even a run with no samples replaces the old file

    def give_up(self) -> None:
        if self._file and not self._file.is_regular:  # a disk will take the rest; a pipe may not
            self._abandoned = True
            self._backlog.give_up()
            self._changed.set()
            if self._writing:
                self._writing.cancel()

    async def close(self) -> None:
        if self._thread is None:
            return
        if self._file and self._file.is_regular:
            with contextlib.suppress(SlopelineError):  # the run has failed already, and says why
                await self._write_backlog()
            await self._thread.call(self._file.close)
        elif self._file:
            self._thread.call(self._file.close).cancel()  # it may be stuck: don't wait for it
        self._thread.close()

    async def _write_backlog(self) -> None:
        assert self._file
        size = _WRITE_SIZE if self.lossless else _LIVE_WRITE_SIZE
        while self._backlog.size and not self._abandoned:
            rows = waiting = 0
            while self._backlog.size and waiting < size:
                waiting = self._file.add(frame := self._backlog.take())
                rows += len(frame.t)
            await self._write(rows)

    async def _write(self, rows: int = 0) -> None:
        assert self._thread
        assert self._file
        self._writing = self._thread.call(self._file.take())
        await asyncio.wait([self._writing])
        if self._writing.cancelled():
            self.report("lost", "the run ended before its reader took the last lines.", rows)
        elif error := self._writing.exception():
            self._abandoned = True
            raise error
