"""No value in a message, however large or odd, ends a run or spoils it for good."""

import json
import math
from itertools import pairwise

import msgpack
import numpy as np
import pytest

from slopeline import Pipeline
from slopeline.formats.messages.frames import FrameEncoder
from slopeline.frame import Frame, Stream
from slopeline_blocks._shared.message_source import MessageSource
from support import gather

NUMBERS = [10**400, -(10**400), 2**63, 2**64 - 1, 1.7e308, -1.7e308, 1e300, 5e-324, math.inf]
OTHERS = [math.nan, None, True, "7", "\ud800", [], [[1]], {}, {"sec": 10**30, "nanosec": 1}]
QUATERNION = {"qw": 1.0, "qx": 0.0, "qy": 0.0, "qz": 0.0}
BLOCKS = {
    "v": {"type": "differentiator", "length": 5},
    "band": {"type": "differentiator", "bandwidth": 5, "arithmetic": "float", "boundary": "fit"},
    "k": {"type": "tracker", "bandwidth": 5, "order": 1, "columns": ["x"]},
    "r": {"type": "resample", "rate": 50},
    "d": {"type": "despike"},
    "u": {"type": "unwrap", "period": 1e4},
    "s": {"type": "scale", "gain": 1e20, "offset": 1},
    "w": {"type": "angular_velocity"},
}

pytestmark = pytest.mark.filterwarnings("error")


class Sender(MessageSource):
    """A live source whose messages the test has laid out in advance."""

    payloads = ()

    async def run(self):
        """Small batches up to well after the last odd value, and large ones from there."""
        for start, stop in pairwise([*range(0, 300, 5), *range(300, 700, 100), None]):
            if batch := self.payloads[start:stop]:
                self.receive(batch)


async def run(payloads, folder, monkeypatch, **settings):
    monkeypatch.setattr(Sender, "payloads", payloads)
    blocks = {name: block | {"input": "in"} for name, block in BLOCKS.items()}
    blocks["in"] = {"type": f"{__name__}:Sender", "overload": "lossless", **settings}
    for name in "a.csv", "a.jsonl":
        blocks[name[2:]] = {"type": "file_sink", "input": list(BLOCKS), "path": folder / name}
    async with Pipeline({"blocks": blocks}) as pipeline:
        frames = [frame async for frame in pipeline]
    assert not any(np.isinf(frame.values).any() for frame in frames)
    out = gather([frame for frame in frames if frame.channels == frames[-1].channels])
    for name in "v.x", "band.x", "k.x.velocity":
        assert out[name][np.isfinite(out[name])][-20:] == pytest.approx([1] * 20, rel=1e-3), name


@pytest.mark.parametrize("settings", [{}, {"arithmetic": "float", "rate": 100}], ids=str)
@pytest.mark.parametrize("field", ["x", "qx", "t", "t_ns", "seq", "name", "header"])
async def test_in_any_field(field, settings, tmp_path, monkeypatch):
    messages = [{"t": n / 100, "seq": n, "x": n / 100, **QUATERNION} for n in range(700)]
    for n, value in enumerate(NUMBERS + OTHERS):
        messages[60 + 9 * n][field] = value
    await run([json.dumps(m).encode() for m in messages], tmp_path, monkeypatch, **settings)


@pytest.mark.parametrize(
    "change",
    [
        {"step_ns": 1},
        {"step_ns": 4e18},
        {"seq": 2**63},
        {"gap": 2, "lost": 2**63},
        {"scale": [1e249] * 5, "bits": 1},
        {"channels": list("abcde")},
        {"t_ns": (np.arange(10) + 2**62 - 20).tobytes()},
        {"data": np.full((10, 5), np.inf).tobytes()},
        {"parts": [[[0, 0], 1, 1, 1]]},
        {"parts": [[[0], 1, 1, 1]], "marks": np.full(10, -1).tobytes()},
    ],
    ids=lambda change: next(iter(change)),
)
async def test_in_a_chunk(change, tmp_path, monkeypatch):
    t, encoder = np.arange(500) * 10**7, FrameEncoder()
    values = np.column_stack([t / 1e9, np.tile(list(QUATERNION.values()), (500, 1))])
    whole = Frame(t, values, Stream(("x", *QUATERNION), 1e7, True))
    payloads = [encoder.encode(whole[start : start + 10]) for start in range(0, 500, 10)]
    payloads[10] = msgpack.packb(msgpack.unpackb(payloads[10]) | change)
    await run(payloads, tmp_path, monkeypatch)
