"""Fixed binary records: sync bytes, packed values, and perhaps a checksum."""

import binascii
import re
import struct
from collections.abc import Callable, Iterator
from functools import reduce
from operator import xor
from typing import Any, Literal

from slopeline.errors import SettingError
from slopeline.frame import MAX_CHANNELS

Checksum = Literal["sum8", "xor8", "crc16"]

MAX_RECORD = 1 << 16  # bytes

_LAYOUT = re.compile(r"[<>]?(?:[0-9]{0,5}[xbBhHiIlLqQefd] ?)+")
_CHECKSUMS: dict[str, tuple[str, Callable[[bytes], int]]] = {
    "sum8": ("B", lambda body: sum(body) & 0xFF),
    "xor8": ("B", lambda body: reduce(xor, body)),
    "crc16": ("H", lambda body: binascii.crc_hqx(body, 0xFFFF)),
}


class RecordCutter:
    """Finds records in a stream of bytes, and finds them again after bytes are lost.

    A record is accepted when its checksum is right. Without one, it waits for the next record's
    sync bytes, as only they show that no byte of it is missing.
    """

    def __init__(self, layout: str, sync: bytes, checksum: Checksum | None = None) -> None:
        if not _LAYOUT.fullmatch(layout):
            raise SettingError(
                "record", f"{layout!r} is no layout. Use the codes of Python's struct, like Ihh."
            )
        order = ">" if layout.startswith(">") else "<"
        self._body = struct.Struct(order + layout.lstrip("<>"))
        self._sum = _CHECKSUMS[checksum][1] if checksum else None
        self._trailer = struct.Struct(order + (_CHECKSUMS[checksum][0] if checksum else ""))
        self._sync = sync
        self._size = len(sync) + self._body.size + self._trailer.size
        fits = self._size <= MAX_RECORD
        self.count = len(self._body.unpack(bytes(self._body.size))) if fits else 0
        """The values in a record."""
        if not 0 < self.count <= MAX_CHANNELS:
            raise SettingError(
                "record", f"must hold 1 to {MAX_CHANNELS} values in up to {MAX_RECORD} bytes."
            )
        self.reset()

    def reset(self) -> None:
        """Drop the buffer and the lock, as the next bytes may begin anywhere in a record."""
        self._buffer = b""
        self._locked = False
        self._skipped = 0  # bytes passed over in search of a record

    def feed(self, data: bytes) -> Iterator[tuple[Any, ...] | None]:
        """Yield the values of each record, and None wherever other bytes were skipped."""
        self._buffer += data
        at = 0
        while len(self._buffer) - at >= self._needed():
            if self._is_record(at):
                yield self._body.unpack_from(self._buffer, at + len(self._sync))
                self._locked, self._skipped = True, 0
                at += self._size
                continue
            step = self._next_try(at) - at
            at += step
            self._skipped += step
            if self._locked or self._skipped > 2 * self._size:
                yield None
                self._locked, self._skipped = False, 0
        self._buffer = self._buffer[at:]

    def _needed(self) -> int:
        if self._locked:
            return self._size + (0 if self._sum else len(self._sync))
        return 2 * self._size + len(self._sync)

    def _is_record(self, at: int) -> bool:
        if self._locked:
            return self._is_whole(at) if self._sum else self._repeats(at)
        if self._sum:
            return self._is_whole(at) and self._is_whole(at + self._size)
        return self._repeats(at) and not self._is_ambiguous(at)

    def _is_whole(self, at: int) -> bool:
        assert self._sum
        start, end = at + len(self._sync), at + self._size - self._trailer.size
        sent: int = self._trailer.unpack_from(self._buffer, end)[0]
        synced = self._buffer.startswith(self._sync, at)
        return synced and self._sum(self._buffer[start:end]) == sent

    def _repeats(self, at: int) -> bool:
        begins = self._buffer.startswith
        return begins(self._sync, at) and begins(self._sync, at + self._size)

    def _is_ambiguous(self, at: int) -> bool:
        """Tell whether another offset also repeats the sync bytes, as a constant value can."""
        return any(map(self._repeats, range(at + 1, at + self._size)))

    def _next_try(self, at: int) -> int:
        found = self._buffer.find(self._sync, at + 1)
        return found if found >= 0 else max(len(self._buffer) - len(self._sync) + 1, at + 1)
