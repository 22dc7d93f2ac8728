"""Reading a feed's usual message quickly.

Most feeds send the same msgpack keys in the same order for ever, so only the bytes of the numbers
change. `struct` reads those several times faster than msgpack can build a map.
"""

import struct
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import msgpack

from slopeline.frame import SECOND
from slopeline.timing.units import EXACT_SECONDS, LIMIT

_SMALL = {0xCA: "f", 0xCB: "d", 0xCC: "B", 0xCD: "H", 0xCE: "I", 0xD0: "b", 0xD1: "h", 0xD2: "i"}
_CODES = _SMALL | {0xCF: "Q", 0xD3: "q"}  # by msgpack's type byte; a float cannot hold these two


class Samples(NamedTuple):
    times: list[int]
    seqs: list[Any] | None
    rows: list[Any]


class Template:
    """Raises ValueError unless `payload` is a map of numbers, with a time and these channels."""

    def __init__(self, payload: bytes, channels: Sequence[str]) -> None:
        keys = list(msgpack.unpackb(payload))
        heads, codes, at = [], {}, 0
        for key in keys:
            head = (b"" if at else msgpack.Packer().pack_map_header(len(keys))) + msgpack.packb(key)
            marker = payload[at + len(head)] if payload.startswith(head, at) else 0
            if marker not in (_SMALL if key in channels else _CODES):
                raise ValueError(key)
            heads.append(head + bytes([marker]))
            codes[key] = _CODES[marker]
            at += len(heads[-1]) + struct.calcsize(codes[key])
        self._in_seconds = "t_ns" not in codes
        self._limit = EXACT_SECONDS if self._in_seconds else LIMIT
        whole = [key for key in ("t_ns", "seq") if key in codes]
        if at != len(payload) or any(codes[key] in "fd" for key in whole):
            raise ValueError(payload)

        layout = (f"{len(head)}s{codes[key]}" for head, key in zip(heads, keys, strict=True))
        self._unpack = struct.Struct(">" + "".join(layout)).unpack
        self._heads = tuple(heads)
        self._time = 2 * keys.index("t" if self._in_seconds else "t_ns") + 1
        self._seq = itemgetter(2 * keys.index("seq") + 1) if "seq" in codes else None
        places = [2 * keys.index(name) + 1 for name in channels]
        self._row = itemgetter(*places if places[1:] else [slice(places[0], places[0] + 1)])

    def read(self, payloads: Sequence[bytes]) -> Samples | None:
        """None if any of the messages differs in more than its numbers, or has an unusual time."""
        try:
            table = list(map(self._unpack, payloads))
        except struct.error:
            return None
        times, rows = [], []
        for parts in table:
            t = parts[self._time]
            if parts[::2] != self._heads or not abs(t) < self._limit:
                return None
            times.append(round(t * SECOND) if self._in_seconds else t)
            rows.append(self._row(parts))
        return Samples(times, list(map(self._seq, table)) if self._seq else None, rows)
