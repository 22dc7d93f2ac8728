"""The frames in a CAN log: candump's, Vector's ASC and BLF, PCAN's TRC, MF4 or python-can's CSV."""

import io
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import datetime, timezone
from itertools import chain
from traceback import walk_tb
from typing import Any, BinaryIO, cast

from slopeline.errors import SettingError

_BINARY = {b"LOGG\x90\0": "BLFReader", b"MDF     ": "MF4Reader", b"UnFinMF ": "MF4Reader"}

_EXTRAS = re.compile(r" +[RT]X +[B-] +[E-](?= )")  # of `candump -x`
_CANDUMP = (
    r"^ *(\([\d. :-]+\) +)?[\w.-]+( +[RT]X . .)? +[\dA-F]{3}([\dA-F]{5})?(#[#\dA-FR]|#$| +\[\d+\])"
)
_TEXT = {  # each kind of text, by a line near its start
    "candump": re.compile(_CANDUMP, re.M | re.I),
    "ASCReader": re.compile(r"^base +(hex|dec)( +timestamps| *$)", re.M),
    "TRCReader": re.compile(r"^;\$FILEVERSION=|^; +Message Number", re.M),
    "CSVReader": re.compile(r"\Atimestamp,arbitration_id,extended,"),
    "other": re.compile(r"\ATime Stamp,ID,Extended,|^\*+BUSMASTER", re.M),  # SavvyCAN, BusMaster
}
_MOST_HEADER = 200  # lines


def binary_kind(start: bytes) -> str | None:
    return next((kind for mark, kind in _BINARY.items() if start.startswith(mark)), None)


def text_kind(start: str) -> str | None:
    return next((kind for kind, mark in _TEXT.items() if mark.search(start)), None)


def needs_dbc(file: str) -> SettingError:
    problem = f"{file} is a CAN log, whose bytes mean nothing without a DBC file. Name that one"
    return SettingError("dbc", f"{problem} with --dbc, or after --source as ?dbc=FILE.")


def binary_frames(kind: str, stream: BinaryIO) -> Iterator[Any]:
    import can

    with mdf_errors():
        reader = getattr(can, kind)(stream)
    yield from reader


@contextmanager
def mdf_errors() -> Iterator[None]:
    """Keep asammdf from printing: its log, dumps, and a traceback for a half-opened file."""
    logging.getLogger("asammdf").setLevel(logging.CRITICAL)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    except Exception as error:
        for frame, _ in walk_tb(error.__traceback__):
            owner = frame.f_locals.get("self")
            if frame.f_code.co_name == "__init__" and type(owner).__name__ in ("MDF3", "MDF4"):
                with suppress(Exception):
                    cast(Any, owner).close()
        raise


def text_frames(kind: str, lines: Iterable[str], file: str) -> Iterator[Any]:
    """Yield python-can's messages, with None for a line that cannot be read."""
    if kind == "other":
        raise SettingError(
            "path", f"{file} is a kind of CAN log that cannot be read. Save it as ASC."
        )
    if kind == "ASCReader":  # whose header ends only with a line that some programs leave out
        lines = (
            each
            for line in lines
            for each in (line, *["internal events logged"] * line.startswith("base "))
        )
    return _candump(lines, file) if kind == "candump" else _by_python_can(kind, iter(lines), file)


def _candump(lines: Iterable[str], file: str) -> Iterator[Any]:
    from can import Message
    from cantools.logreader import Parser

    parser = Parser(tz=timezone.utc)
    for line in filter(None, map(str.strip, lines)):
        try:
            frame = parser.parse(_EXTRAS.sub("", line) if "X " in line else line)
        except (ValueError, OverflowError, OSError):
            frame = None
        if frame is None:
            yield None
        elif (time := frame.timestamp) is None:
            raise SettingError("path", f"{file} has no times. Log the bus with `candump -L`.")
        else:
            yield Message(
                time.timestamp() if isinstance(time, datetime) else time.total_seconds(),
                frame.frame_id,
                frame.is_extended_frame,
                frame.is_remote_frame,
                channel=frame.channel,
                data=frame.data,
            )


def _by_python_can(kind: str, lines: Iterator[str], file: str) -> Iterator[Any]:
    """Read with python-can. A bad line ends its reader, so replay the header to a new one."""
    import can

    header: list[str] = []
    text = _Text(lines, header)
    while True:
        try:
            for message in (reader := getattr(can, kind)(text)):
                if text.seen is not None:
                    text.seen, header[-1:] = None, []
                    if getattr(reader, "timestamps_format", None) == "relative":
                        problem = f"{file} times each event from the one before."
                        raise SettingError("path", f"{problem} Save it with absolute times.")
                yield message
            return
        except (ValueError, IndexError, KeyError, OverflowError) as error:
            if isinstance(error, SettingError) or not text.has_moved_on(len(header)):
                raise
            yield None
            if text.seen is not None:
                header.pop()
            text = _Text(chain(header[:], lines), None)


class _Text(io.TextIOBase):
    """Lines, as a file. The first ones are added to `seen`."""

    def __init__(self, lines: Iterator[str], seen: list[str] | None) -> None:
        self.seen = seen
        self._lines = lines
        self._count = 0

    def has_moved_on(self, header: int) -> bool:
        return self.seen is not None or self._count > header

    def __next__(self) -> str:  # type: ignore[override]
        line = next(self._lines)
        self._count += 1
        if self.seen is not None:
            self.seen[_MOST_HEADER:] = []
            self.seen.append(line)
        return line + "\n"
