"""`format: msgpack` and `json`: one flat map for each sample, which any language can send."""

import json
from decimal import Decimal
from typing import Any

import msgpack
import numpy as np

from slopeline import core
from slopeline.engine import RowEncoder
from slopeline.errors import Malformed
from slopeline.frame import Ints
from slopeline.ingest.fields import MAX_DEPTH, RESERVED
from slopeline.ingest.units import EXACT_SECONDS

_FLOAT64, _INT64 = b"\xcb", b"\xd3"  # msgpack's type bytes
_PLAIN = {str, int, float}
_NESTED = {dict, list, msgpack.Timestamp}


def flat_encoder(as_json: bool) -> RowEncoder:
    if as_json:
        return RowEncoder(_json_layout, core.pack_json)
    return RowEncoder(_msgpack_layout, core.pack)


def _msgpack_layout(channels: tuple[str, ...]) -> tuple[bytes, Ints]:
    """Return a message in which each number takes 8 bytes, and the places of those."""
    keys, places = (*RESERVED, *channels), []
    pattern = msgpack.Packer().pack_map_header(len(keys))
    for n, key in enumerate(keys):
        pattern += msgpack.packb(key) + (_INT64 if n in (1, 2) else _FLOAT64) + bytes(8)
        places.append(len(pattern) - 8)
    return pattern, np.array(places, np.int64)


def _json_layout(channels: tuple[str, ...]) -> tuple[bytes, Ints]:
    """Return a message without its numbers, and the places of those."""
    keys = [f"{json.dumps(key)}:" for key in (*RESERVED, *channels)]
    places = np.cumsum([1 + len(key) for key in keys], dtype=np.int64)
    return ("{" + ",".join(keys) + "}").encode(), places


def is_msgpack(payload: bytes) -> bool:
    """Tell whether it starts as a map does."""
    return bool(payload) and (0x80 <= payload[0] <= 0x8F or payload[0] in (0xDE, 0xDF))


def unpack(payload: bytes) -> dict[str, Any]:
    """Return the map in a message of either encoding."""
    try:
        if is_msgpack(payload):
            message = _unpack_map(payload)
        else:
            payload = payload.rstrip(b"\0")  # a sender in C may count the end of its string
            message = json.loads(payload)
            t = message.get("t") if type(message) is dict else None
            if type(t) is float and abs(t) > EXACT_SECONDS:  # the text has digits that t has lost
                message["t"] = json.loads(payload, parse_float=Decimal)["t"]
    except (ValueError, TypeError, RecursionError, ArithmeticError):
        raise Malformed("it is neither a msgpack map nor a JSON object") from None
    if type(message) is not dict:
        raise Malformed("it is not a map of names to numbers")
    return message


def _unpack_map(payload: bytes) -> dict[str, Any]:
    message: dict[str, Any] = msgpack.unpackb(
        payload, strict_map_key=False, unicode_errors="replace"
    )
    for key, value in message.items():
        kind = type(value)
        is_plain = kind not in _NESTED or (kind is list and _PLAIN.issuperset(map(type, value)))
        if type(key) is not str or not is_plain:
            return dict(_as_in_json(message))
    return message


def _as_in_json(value: Any, depth: int = MAX_DEPTH + 1) -> Any:
    """Keys and names may come as `bin` or as integers, and a time as the timestamp extension."""
    if isinstance(value, msgpack.Timestamp):
        return {"sec": value.seconds, "nanosec": value.nanoseconds}
    if depth and type(value) is list and set(map(type, value)) & {bytes, *_NESTED}:
        return [_text(v) if type(v) is bytes else _as_in_json(v, depth - 1) for v in value]
    if depth and isinstance(value, dict):
        return {_text(key): _as_in_json(v, depth - 1) for key, v in value.items()}
    return value


def _text(key: Any) -> str:
    return key.decode(errors="replace") if isinstance(key, bytes) else str(key)
