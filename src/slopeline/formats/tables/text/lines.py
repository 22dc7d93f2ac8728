"""Splits a byte stream into lines as it arrives, handling gzip, encodings and line ends."""

import codecs
import copy
import io
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from slopeline.errors import SettingError, SlopelineError
from slopeline.formats import marked_encoding
from slopeline.formats.can_logs import needs_dbc, text_kind

MAX_LINE = 1 << 20
BLANK = " \t\n,;"  # all that a line with no cells may hold
_MOST_BLANK_LINES = 1 << 21  # beyond 100 for each other line; a spreadsheet may pad with 2**20
_BLOCK = 1 << 18

_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUM": "a NumPy file",
    b"PAR1": "a Parquet file",
    b"\xfd7zX": "an xz archive",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A byte that is not UTF-8 is decoded to a lone surrogate, and from there as Windows-1252.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


class LineSource(ABC):
    """Batches of lines. A last line with no line end is left in `tail`, as it may be cut off."""

    tail = ""
    truncated = False  # a gzip stream ended early
    legacy_encoding = False
    size: int | None  # None for a pipe
    position = 0

    @abstractmethod
    def __iter__(self) -> Iterator[list[str]]: ...

    def again(self) -> Iterator[list[str]]:
        """Yield all lines from the start, without disturbing the first pass. Not for a pipe."""
        return iter(copy.copy(self))

    @property
    def share(self) -> float:
        """The fraction that has been read."""
        return min(self.position / (self.size or 1), 1.0)


class Lines(LineSource):
    """Yields the lines of a stream, in batches of whatever has arrived."""

    def __init__(self, stream: BinaryIO, name: str, may_be_can: bool = False) -> None:
        self.name = name
        self._may_be_can = may_be_can
        self.count = 0
        self.size = _bytes_left(stream)
        self._stream = stream
        self._read = getattr(stream, "read1", stream.read)

    def again(self) -> Iterator[list[str]]:
        here = self._stream.tell()
        self._stream.seek(here - self.position)
        yield from Lines(self._stream, self.name)
        self._stream.seek(here)

    def __iter__(self) -> Iterator[list[str]]:
        after_return, blank = False, 0
        for text in self._texts():
            fresh = text.removeprefix("\n") if after_return else text
            after_return = text.endswith("\r")
            if "\r" in fresh:
                fresh = fresh.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            *lines, self.tail = (self.tail + fresh).split("\n")
            # A block is shorter than the limit, so only a line from an earlier one can pass it.
            if len(lines[0] if lines else self.tail) > MAX_LINE:
                raise SettingError(
                    "path",
                    f"{self.name}, line {self.count + 1} is longer than the limit of 1 MiB. "
                    "Save the data with one sample on each line.",
                )
            if not (self.count or self._may_be_can) and text_kind("\n".join(lines[:40])):
                raise needs_dbc(self.name)
            self.count += len(lines)
            if not fresh.strip(BLANK):
                blank += len(lines)
            elif len(fresh) < 4 * len(lines):  # otherwise too few can be blank to matter
                blank += lines.count("")
            if blank > _MOST_BLANK_LINES + 100 * (self.count - blank):
                raise SettingError(
                    "path",
                    f"{self.name} has more than the limit of {_MOST_BLANK_LINES:,} blank lines. "
                    "Check the step that wrote it.",
                )
            if lines:
                yield lines

    def _texts(self) -> Iterator[str]:
        start, blocks = _peek(self._blocks())
        if start.startswith(b"\x1f\x8b"):
            start, blocks = _peek(self._unzipped(blocks))
        encoding = _encoding(start)
        self._refuse_binary(start, encoding)
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        decoder = codecs.getincrementaldecoder(encoding)(errors)
        for block in chain(blocks, [b""]):
            text = decoder.decode(block, final=not block)
            if not text.isascii():
                text = text.replace("\ufeff", "")
                if _STRAY_BYTE.search(text):
                    self.legacy_encoding = True
                    text = text.translate(_WINDOWS_1252)
            if text := text.replace("\x1a", ""):  # the end-of-file mark of DOS
                yield text

    def _blocks(self) -> Iterator[bytes]:
        try:
            while block := self._read(_BLOCK):
                self.position += len(block)
                yield block
        except OSError as error:
            raise SlopelineError(f"{self.name} can't be read: {error.strerror or error}.") from None

    def _unzipped(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Decompress. Unlike `gzip.open`, yield all available data before blocking or failing."""
        member = zlib.decompressobj(wbits=31)
        for block in blocks:
            while True:
                if member.eof:
                    if not (block := block.lstrip(b"\0")):
                        break
                    member = zlib.decompressobj(wbits=31)
                try:
                    data = member.decompress(block, _BLOCK)
                except zlib.error:
                    raise SettingError(
                        "path", f"{self.name} is a damaged gzip file. Copy or compress it again."
                    ) from None
                block = member.unused_data if member.eof else member.unconsumed_tail
                if data:
                    yield data
                elif not block:
                    break
        self.truncated = not member.eof

    def _refuse_binary(self, start: bytes, encoding: str) -> None:
        kind = _OTHER_FORMATS.get(start[:4])
        # A logger that loses power leaves zeros after its text.
        text = start[:4096].decode(encoding, "replace")
        text = text.rstrip("\0") or text
        if kind or len(_CONTROL.findall(text)) > 8 + len(text) // 25:
            raise SettingError(
                "path",
                f"{self.name} is {kind or 'a binary file'}, not text. "
                "Unpack it if it is packed, and give its path; or save the data as CSV.",
            )


def _bytes_left(stream: BinaryIO) -> int | None:
    try:
        if not stream.seekable():
            return None
        here = stream.tell()
        end = stream.seek(0, io.SEEK_END)
        stream.seek(here)
    except OSError:
        return None
    return end - here


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return enough bytes to detect the format, and an iterator over all the blocks."""
    taken = []
    for block in blocks:
        taken.append(block)
        if sum(map(len, taken)) >= 4:
            break
    return b"".join(taken), chain(taken, blocks)


def _encoding(start: bytes) -> str:
    if marked := marked_encoding(start):
        return marked
    # With no byte order mark, UTF-16 shows in the zero byte of each Latin character.
    even, odd = start[0:256:2], start[1:256:2]
    for zeros, letters, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return "utf-8"
