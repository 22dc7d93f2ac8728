"""The message formats, written here so that the product's codec never checks itself."""

import json

import msgpack
import numpy as np

from .workload import CHANNELS, PADDED, RATE, STEP_NS, Void, jittery_times

_EPOCH = 1_790_000_000_000_000  # microseconds
_RAW = {"float32": np.float32, "float64": np.float64}  # bare rows, with no stamps


def encode(wire, values, load):
    """The messages that carry `values`, with the load's rows in each."""
    rows = load.rows
    if wire == "flat":
        t = np.arange(len(values)) / RATE
        t = (_EPOCH + jittery_times(len(values))) / 1e6 if load.stamped else t
        keys, table = ("t", *CHANNELS), np.c_[t, values].tolist()
        pack = (lambda sample: json.dumps(sample).encode()) if load.json else msgpack.packb
        return [pack(dict(zip(keys, row, strict=True))) for row in table]
    if wire == "padded":
        return encode("float32", np.pad(values, [(0, 0), (0, PADDED - len(CHANNELS))]), load)
    starts = range(0, len(values), rows)
    if wire == "frames":
        return [_frame(start, values[start : start + rows]) for start in starts]
    return [values[start : start + rows].astype(_RAW[wire]).tobytes() for start in starts]


def decode(wire, payloads):
    """All the values in order, and how many of them had come after each payload."""
    if wire is None:
        return np.array([bytes(p) for p in payloads], object), np.arange(len(payloads)) + 1
    if wire == "padded":
        values, counts = decode("float32", payloads)
        rows = values[: len(values) // PADDED * PADDED].reshape(-1, PADDED)
        return rows[:, : len(CHANNELS)].ravel(), counts // PADDED * len(CHANNELS)
    try:
        parts = [_values(wire, payload) for payload in payloads]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise Void(f"its output is not in the {wire} format: {error!r}") from None
    return np.concatenate([[], *parts]), np.cumsum([len(part) for part in parts])


def _frame(start, values):
    """Floats with no declared step, so that the receiver must check stamps and quantise."""
    t_ns = np.arange(start, start + len(values)) * STEP_NS
    header = {"slopeline": 1, "channels": CHANNELS, "seq": start}
    return msgpack.packb({**header, "t_ns": t_ns.tobytes(), "data": values.tobytes()})


def _values(wire, payload):
    if wire in _RAW:
        return np.frombuffer(payload, _RAW[wire])
    message = json.loads(bytes(payload)) if wire == "json" else msgpack.unpackb(payload)
    if wire in ("flat", "json"):
        return [value for key, value in message.items() if key not in ("t", "t_ns", "seq")]
    if message.get("scale") is None:
        return np.frombuffer(message["data"], np.float64)
    counts = np.frombuffer(message["data"], np.int64).reshape(-1, len(message["scale"]))
    return (counts * np.array(message["scale"])).ravel()  # a missing count is far from right
