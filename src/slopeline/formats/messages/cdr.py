"""Finds the offsets of the numbers in a ROS 2 message, to read others like it quickly."""

import struct
from collections.abc import Callable, Sequence
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

from slopeline.formats.messages.ros import Definitions

BASE, NESTED, ARRAY = 1, 2, 3  # the kinds of field, as rosbags numbers them; 4 is a sequence

_HEADER = 4  # bytes, which tell the byte order
_CODES = {"bool": "?", "byte": "b", "char": "B", "float32": "f", "float64": "d"}
_CODES |= {f"int{8 << n}": code for n, code in enumerate("bhiq")}
_CODES |= {f"uint{8 << n}": code for n, code in enumerate("BHIQ")}


class CdrShape:
    """The byte layout of `raw`, which must be a valid message of this `kind`.

    Two messages have the same shape if they differ in nothing but their numbers.
    """

    def __init__(self, raw: bytes, kind: str, definitions: Definitions) -> None:
        self._raw, self._definitions = raw, definitions
        self._order = "<" if raw[1] else ">"
        self._codes: dict[int, str] = {}  # of the number at each offset
        self._fixed = {0: "2s"}  # the same for the texts and lengths
        self._at = _HEADER
        self.offsets = self._walk(NESTED, kind)
        """The message, with each number replaced by its offset."""
        self._skeleton = self._unpacker(self._fixed)
        self._expected = self._skeleton(raw)

    def fits(self, raw: bytes) -> bool:
        return len(raw) == len(self._raw) and self._skeleton(raw) == self._expected

    def reader(self, offsets: Sequence[int]) -> Callable[[bytes], Sequence[Any]]:
        """Return a function that reads the numbers at these offsets, if a message `fits`."""
        codes = {offset: self._codes[offset] for offset in sorted(offsets)}
        unpack = self._unpacker(codes)
        if list(codes) == list(offsets):
            return unpack
        place = {offset: n for n, offset in enumerate(codes)}
        pick = itemgetter(*(place[offset] for offset in offsets))
        return lambda raw: pick(unpack(raw))

    def _unpacker(self, codes: dict[int, str]) -> Callable[[bytes], Sequence[Any]]:
        layout, end = [self._order], 0
        for offset, code in codes.items():
            layout.append(f"{offset - end}x{code}")
            end = offset + struct.calcsize(self._order + code)
        return struct.Struct("".join(layout)).unpack_from

    def _walk(self, form: int, detail: Any) -> Any:
        if form == NESTED:
            fields = {name: self._walk(*field) for name, field in self._definitions[detail][1]}
            return SimpleNamespace(__msgtype__=detail, **fields)
        if form != BASE:
            item, length = detail
            return [self._walk(*item) for _ in range(length if form == ARRAY else self._length())]
        if detail[0] == "string":
            length = self._length()
            self._fixed[self._at] = f"{length}s"
            self._at += length
            return self._raw[self._at - length : self._at - 1].decode()
        offset = self._take(_CODES[detail[0]])
        self._codes[offset] = _CODES[detail[0]]
        return offset

    def _length(self) -> int:
        offset = self._take("I")
        self._fixed[offset] = "I"
        return int(struct.unpack_from(self._order + "I", self._raw, offset)[0])

    def _take(self, code: str) -> int:
        size = struct.calcsize(self._order + code)
        offset = self._at + -(self._at - _HEADER) % size
        self._at = offset + size
        return offset
