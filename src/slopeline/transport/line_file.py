"""A file of lines that is never left half written, and never emptied before a run has begun."""

import contextlib
import os
import select
import shutil
import stat
import sys
from collections.abc import Iterator
from mmap import ACCESS_READ, mmap
from pathlib import Path

from slopeline.errors import OutputClosed, SettingError, SlopelineError
from slopeline.system import O_BINARY, is_closed_pipe
from slopeline.transport.earlier_file import set_aside

_WRITE = os.O_WRONLY | os.O_CREAT | O_BINARY


class LineFile:
    """Writes lines, with blocking calls. With `keep`, an earlier file is renamed."""

    def __init__(self, path: Path, keep: bool = False) -> None:
        self._path = path
        self._keep = keep
        self._begun = False
        self._header = b""  # that the file has already, and that the next lines will repeat
        self._is_stdout = str(path) == "-"
        self._made = not self._is_stdout and not os.path.lexists(path)
        try:
            self._fd = (
                os.dup(sys.__stdout__.fileno() if sys.__stdout__ else 1)
                if self._is_stdout
                else os.open(path, _WRITE, 0o666)
            )
        except OSError as error:
            cure = "Make its folder" if isinstance(error, FileNotFoundError) else "Choose another"
            raise SettingError("path", f"cannot write {path}: {error.strerror}. {cure}.") from None
        self.is_regular = stat.S_ISREG(os.fstat(self._fd).st_mode)

    def resume(self, has_header: bool) -> None:
        """Continue after the last whole line of a process that died."""
        self._begun = True
        size = 0
        if os.fstat(self._fd).st_size:
            with self._path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as text:
                size = text.rfind(b"\n") + 1
                self._header = text.readline() if has_header and size else b""
        os.ftruncate(self._fd, os.lseek(self._fd, size, os.SEEK_SET))

    def write(self, lines: bytes) -> None:
        if self._header and lines:
            lines = self._without_header(lines)
        if not self._begun and self.is_regular and not self._is_stdout:
            self._empty()
        self._begun, done = True, 0
        try:
            while done < len(lines):
                try:
                    done += os.write(self._fd, memoryview(lines)[done:])
                except BlockingIOError:  # someone else has made the pipe non-blocking
                    select.select([], [self._fd], [])
        except OSError as error:
            if is_closed_pipe(error) and not self.is_regular:
                raise OutputClosed("its reader has closed the pipe.") from None
            self._cut_off(done - (lines.rfind(b"\n", 0, done) + 1))
            raise SlopelineError(
                f"cannot write to {self._path}: {error.strerror}. The lines so far are whole. "
                "Make room, or choose another path."
            ) from None

    def widen(self, header: bytes, padding: bytes) -> None:
        """Atomically replace the first line, and add `padding` to every other."""
        path = self._path.resolve()
        spare = path.with_name(f".{os.getpid()}.{os.urandom(4).hex()}.csv")
        try:
            with path.open("rb") as old, spare.open("wb") as new:
                old.readline()
                new.write(header)
                while text := old.read(1 << 20):
                    new.write(text.replace(b"\n", padding + b"\n"))
            shutil.copymode(path, spare)
            with self._let_go(path):
                spare.replace(path)
        except OSError as error:
            spare.unlink(missing_ok=True)
            raise SlopelineError(
                f"cannot add a late feed's columns to {self._path}: {error.strerror}. The lines so "
                "far are whole. Start the feeds first, or write a .jsonl file."
            ) from None

    def close(self) -> None:
        os.close(self._fd)
        if self._made and not self._begun:
            self._path.unlink(missing_ok=True)

    def _empty(self) -> None:
        path = self._path.resolve()
        try:
            if self._keep and os.fstat(self._fd).st_size:
                with self._let_go(path):
                    set_aside(path)
            os.ftruncate(self._fd, 0)
        except OSError as error:
            problem = (
                f"cannot put a new {self._path} in place of the earlier one: {error.strerror}."
            )
            raise SlopelineError(f"{problem} Move that, or set `existing: replace`.") from None

    @contextlib.contextmanager
    def _let_go(self, path: Path) -> Iterator[None]:
        """Close the file, as Windows renames none that is open. Then go on at the end of `path`."""
        mode = stat.S_IMODE(os.fstat(self._fd).st_mode)
        earlier, self._fd = self._fd, os.open(os.devnull, os.O_RDONLY)  # a write to it fails
        os.close(earlier)
        yield
        earlier, self._fd = self._fd, os.open(path, _WRITE, mode)
        os.close(earlier)
        os.lseek(self._fd, 0, os.SEEK_END)

    def _without_header(self, lines: bytes) -> bytes:
        header, self._header = self._header, b""
        if not lines.startswith(header):
            raise SlopelineError(
                f"the channels have changed since {self._path} was begun, so it cannot go on. "
                "Give the source `columns`, or write a .jsonl file."
            )
        return lines[len(header) :]

    def _cut_off(self, size: int) -> None:
        with contextlib.suppress(OSError):
            os.ftruncate(self._fd, os.lseek(self._fd, -size, os.SEEK_CUR))
