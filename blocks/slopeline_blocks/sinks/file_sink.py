import asyncio
import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from slopeline.block import Sink
from slopeline.block.standard import Standard, Upstream
from slopeline.errors import Report, SettingError, SlopelineError, log
from slopeline.extras import require
from slopeline.formats.tables.axis import axis_of
from slopeline.formats.tables.write.binary import WRITERS
from slopeline.formats.tables.write.suffixes import Format, format_for, unwritable
from slopeline.formats.tables.write.text import CsvText, JsonLinesText
from slopeline.frame import Frame, size_of
from slopeline.transport.backlog import Backlog
from slopeline.transport.line_file import LineFile
from slopeline.transport.side_thread import SideThread
from slopeline.transport.staged_file import StagedFile

Write = Callable[[], None]

_WRITE_SIZE = 1 << 16  # bytes; the loop gets a turn after about this much text
_LIVE_WRITE_SIZE = 1 << 13  # less, as a control output may be waiting for that turn


class FileSink(Sink, Standard):
    """Writes a file in the format of its suffix. A missing value is an empty cell, or null."""

    takes_late_channels = True
    orders: Mapping[str, int] = {}
    """Which derivative each input is, for converting it back from a stretched axis."""
    _sources: Sequence[Standard] = ()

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

    def expect_sources(self, sources: Sequence[Standard]) -> None:
        self._sources = sources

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
        """Queue the frame, so that the control outputs go first."""
        if self._file and self._sources:  # their axis is known by now
            self._file.columns.axis, self._sources = axis_of(self._sources), ()
        if self.orders and self._file:
            gain = self._file.columns.axis.gain
            gains = [gain(name, self.orders[name.partition(".")[0]]) for name in frame.channels]
            frame = frame.with_values(frame.values * gains)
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


class TextOutput:
    """A text file, whose writes block. `report` is called only from `add`."""

    def __init__(self, path: Path, form: Format, report: Report, keep: bool, resume: bool) -> None:
        delimiter = "\t" if form == "tsv" else ","
        self._text = JsonLinesText(report) if form == "json" else CsvText(report, delimiter)
        self.columns = self._text.columns
        self._file = LineFile(path, keep)
        self.is_regular = self._file.is_regular
        self._can_widen = self.is_regular and str(path) != "-"
        if resume:
            self._file.resume(has_header=form != "json")
        self._pieces: list[tuple[bytearray, tuple[bytes, bytes] | None]] = []
        self._lines = bytearray()

    def add(self, frame: Frame) -> int:
        """Encode a frame, on the event loop. Return how many bytes are pending."""
        if (
            self._can_widen
            and isinstance(self._text, CsvText)
            and (wider := self._text.widen(frame))
        ):
            self._pieces.append((self._lines, wider))
            self._lines = bytearray()
        self._lines += self._text.encode(frame)
        return len(self._lines)

    def take(self) -> Write:
        pieces, self._pieces, self._lines = [*self._pieces, (self._lines, None)], [], bytearray()

        def write() -> None:
            for lines, wider in pieces:
                self._file.write(bytes(lines))
                if wider:
                    self._file.widen(*wider)

        return write

    def close(self) -> None:
        self._file.close()


class BinaryOutput:
    """A binary file, whose writes block. `report` is called from the thread that writes."""

    is_regular = True

    def __init__(self, path: Path, form: Format, report: Report, keep: bool) -> None:
        self._path, self._file = path, StagedFile(path, keep)
        self._writer = WRITERS[form](self._file.stream, self._file.scratch, report)
        self.columns = self._writer.columns
        self._frames: list[Frame] = []
        self._size = 0
        self._is_valid = False  # whether there has been a write, and none has failed

    def add(self, frame: Frame) -> int:
        self._frames.append(frame)
        self._size += frame.data.nbytes
        return self._size

    def take(self) -> Write:
        frames, self._frames, self._size = self._frames, [], 0

        def write() -> None:
            for frame in frames:
                self._writer.write(frame)

        return lambda: self._guarded(write)

    def close(self) -> None:
        try:
            if self._is_valid:
                self._guarded(self._writer.close)
                self._guarded(self._file.commit)
        finally:
            self._file.close()

    def _guarded(self, write: Write) -> None:
        self._is_valid = False
        try:
            write()
        except OSError as error:
            why = f"cannot write {self._path}: {error.strerror or error}"
            raise SlopelineError(f"{why}. Make room, or choose another path.") from None
        self._is_valid = True
