"""Learning a feed's usual message.

Most feeds send the same keys in the same order for ever, so only the numbers change. The core picks
those out many times faster than a decoder can build a map.
"""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import msgpack
import numpy as np

from slopeline.core.twin import IGNORED, NANOSECONDS, SECONDS, SEQ, Template
from slopeline.formats.messages import flat
from slopeline.ingest.fields import RESERVED

_NUMBERS = {int, float, Decimal}
_JSON_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"|(-?[0-9][0-9.eE+-]*)', re.DOTALL)


def template_of(payload: bytes, channels: Sequence[str]) -> Template | None:
    """Return its template, if it is a map of numbers with a time and these channels."""
    message, is_json = flat.unpack(payload), payload.lstrip().startswith(b"{")
    time = {"t_ns": NANOSECONDS} if "t_ns" in message else {"t": SECONDS}
    roles = time | {name: column for column, name in enumerate(channels)}
    if not set(map(type, message.values())) <= _NUMBERS or set(channels) & set(RESERVED):
        return None
    if not roles.keys() <= message.keys() or not (is_json or flat.is_msgpack(payload)):
        return None
    spans = list((_json_numbers if is_json else _msgpack_numbers)(payload))
    if len(spans) != len(message):  # a key stands twice, or a number is NaN
        return None
    text, fields, done = b"", [], 0
    for key, (start, end) in zip(message, spans, strict=True):
        text, done = text + payload[done:start], end
        fields.append((len(text), roles.get(key, SEQ if key == "seq" else IGNORED)))
    return Template(is_json, text + payload[done:], np.array(fields, np.int64))


def _json_numbers(payload: bytes) -> Iterator[tuple[int, int]]:
    tokens = list(_JSON_TOKEN.finditer(payload))
    if 2 * sum(bool(token[1]) for token in tokens) == len(tokens):  # one for each key
        yield from (token.span() for token in tokens if token[1])


def _msgpack_numbers(payload: bytes) -> Iterator[tuple[int, int]]:
    reader = msgpack.Unpacker()
    reader.feed(payload)
    for _ in range(reader.read_map_header()):
        reader.skip()
        start = reader.tell()
        reader.skip()
        yield start, reader.tell()
