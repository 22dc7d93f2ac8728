"""Seeded random chains of filter blocks, on streams with every kind of fault.

As a program, it writes the results for some seeds to a file, so that two builds can be compared.
"""

import asyncio
import json
import logging
import sys
from itertools import pairwise

import numpy as np

from slopeline import Pipeline

CONDITIONERS = [
    {"type": "unwrap"},
    {"type": "unwrap", "period": 4, "columns": ["a"], "mark_holes": True},
    {"type": "unwrap", "bits": 10, "columns": ["n"]},
    {"type": "despike"},
    {"type": "despike", "window": 10, "tolerance": 0.01, "replace": "missing"},
    {"type": "scale", "gain": {"a": -3}},
    {"type": "scale", "gain": 2, "offset": 0.5},
    {"type": "select", "columns": ["n", "b", "a"]},
    {"type": "smoother", "length": 7},
    {"type": "fir", "taps": [1, 2, 1], "lag": 1},
]
ESTIMATORS = [
    {"type": "differentiator"},
    {"type": "differentiator", "order": 3, "boundary": "fit"},
    {"type": "differentiator", "length": 9, "mode": "centered", "boundary": "fit"},
    {"type": "differentiator", "length": 7, "mode": "centered", "irregular": "pairs"},
    {"type": "differentiator", "length": 40, "family": "min-noise", "max_missing": 3},
    {"type": "differentiator", "length": 12, "arithmetic": "float", "max_missing": 2},
    {"type": "differentiator", "length": 6, "max_gap": 0.025, "max_missing": 2},
    {"type": "differentiator", "order": 2, "bandwidth": 1},
    {"type": "smoother", "bandwidth": 3, "mode": "centered", "boundary": "fit"},
    {"type": "smoother", "bandwidth": [2, 8], "mode": "centered"},
    {"type": "differentiator", "bandwidth": 1, "notch": 20},
    {"type": "smoother", "bandwidth": [2, 8], "notch": 25, "mode": "centered"},
    {"type": "tracker", "bandwidth": 3},
    {"type": "tracker", "bandwidth": 5, "order": 1, "max_missing": 3, "columns": ["b"]},
    {"type": "fusion", "position": "a", "acceleration": "b", "bandwidth": 2},
    {"type": "fusion", "position": "a", "velocity": "b", "bandwidth": 3, "arithmetic": "float"},
]


def random_blocks(random):
    source = {"type": "push_source"} | ({"rate": 100} if random.random() < 0.5 else {})
    source |= random.choice([{}, {}, {}, {"frozen": "missing"}, {"arithmetic": "float"}])
    blocks = {"in": source}
    kinds = [*random.choice(CONDITIONERS, random.integers(3)), random.choice(ESTIMATORS)]
    for n, kind in enumerate(kinds):
        blocks[f"f{n}"] = kind | {"input": list(blocks)[-1]}
    return blocks


def random_stream(random, rows=500):
    """Return columns near 100 Hz, with losses, repeats, resets, spikes, freezes and bad values."""
    steps = random.choice([1, 0, 2, 3, 9, -200], rows, p=[0.985, 0.003, 0.004, 0.003, 0.003, 0.002])
    seconds = steps.cumsum() / 100
    jitter = random.choice([0, 0, 1e5, 2e6]) * random.uniform(-1, 1, rows)
    t = np.rint(seconds * 1e9 + jitter).astype(np.int64) + random.choice([0, 179 * 10**16])
    a = 3 * np.sin(2 * seconds) + random.normal(0, 1e-3, rows)
    b = -12 * np.sin(2 * seconds) + random.normal(0, 1e-2, rows)
    for column in a, b:
        column[random.integers(rows, size=3)] += 0.5
        start = random.integers(rows)
        column[start : start + random.choice([0, 1, 3, 30])] = random.choice(
            [np.nan, column[start]]
        )
    a = (a + 2) % 4 - 2 if jitter[0] > 0 else a
    a[random.integers(rows)] = random.choice([a[0], 1e300, 2e9, np.inf])
    return {"t_ns": t, "a": a, "b": b, "n": t // 10**6 % 1024}


async def results(seed, cut_at=None):
    """Return each output row with its time and its gap, and every block's counters."""
    random = np.random.default_rng(seed)
    blocks, columns = random_blocks(random), random_stream(random)
    rows = len(columns["a"])
    cuts = np.sort(random.integers(rows, size=random.choice([0, 5, 300])))
    async with Pipeline({"blocks": blocks}) as pipeline:
        for start, stop in pairwise([0, *(cuts if cut_at is None else cut_at), rows]):
            if start < stop:
                await pipeline.push({name: each[start:stop] for name, each in columns.items()})
        pipeline.end()
        frames = [frame async for frame in pipeline]
    stats = pipeline.stats["blocks"]
    return {
        "blocks": blocks,
        "t": [time for frame in frames for time in frame.t.tolist()],
        "gaps": [[frame.t.item(0), int(frame.gap), frame.lost] for frame in frames if frame.gap],
        "values": np.concatenate([frame.values for frame in frames]).tolist(),
        "counters": {n: {k: v for k, v in s.items() if type(v) is int} for n, s in stats.items()},
    }


if __name__ == "__main__":
    logging.disable()
    path, *bounds = sys.argv[1:]
    with open(path, "w") as file:
        json.dump([asyncio.run(results(seed)) for seed in range(*map(int, bounds))], file)
