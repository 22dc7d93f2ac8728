"""What a `file_sink` writes to: lines of text, or a binary file. Their calls block."""

from collections.abc import Callable
from pathlib import Path

from slopeline.errors import Report, SlopelineError
from slopeline.formats.tables.write.binary import WRITERS
from slopeline.formats.tables.write.suffixes import Format
from slopeline.formats.tables.write.text import CsvText, JsonLinesText
from slopeline.frame import Frame
from slopeline.transport.line_file import LineFile
from slopeline.transport.staged_file import StagedFile

Write = Callable[[], None]


class TextOutput:
    """`report` is called only from `add`."""

    def __init__(self, path: Path, form: Format, report: Report, keep: bool, resume: bool) -> None:
        delimiter = "\t" if form == "tsv" else ","
        self._text = JsonLinesText() if form == "json" else CsvText(report, delimiter)
        self._file = LineFile(path, keep)
        self.is_regular = self._file.is_regular
        self._can_widen = self.is_regular and str(path) != "-"
        if resume:
            self._file.resume(has_header=form != "json")
        self._pieces: list[tuple[bytearray, tuple[bytes, bytes] | None]] = []
        self._lines = bytearray()

    def add(self, frame: Frame) -> int:
        """For the event loop. Returns how many bytes wait for the next write."""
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
    """`report` is called from the thread that writes."""

    is_regular = True

    def __init__(self, path: Path, form: Format, report: Report, keep: bool) -> None:
        self._path, self._file = path, StagedFile(path, keep)
        self._writer = WRITERS[form](self._file.stream, self._file.scratch, report)
        self._frames: list[Frame] = []
        self._size = 0
        self._is_sound = False  # whether there has been a write, and none has failed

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
            if self._is_sound:
                self._guarded(self._writer.close)
                self._guarded(self._file.commit)
        finally:
            self._file.close()

    def _guarded(self, write: Write) -> None:
        self._is_sound = False
        try:
            write()
        except OSError as error:
            why = f"cannot write {self._path}: {error.strerror or error}"
            raise SlopelineError(f"{why}. Make room, or choose another path.") from None
        self._is_sound = True
