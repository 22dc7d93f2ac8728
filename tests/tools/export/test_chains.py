"""Chains of every kind of block, in C and in the engine."""

import os

import numpy as np
import pytest

from slopeline.frame import MISSING
from tools.export.exported import COUNTS, Exported, in_series

SEEDS = range(*map(int, os.environ.get("EXPORT_SEEDS", "8").split(":")))
ROWS = 2500


def random_chain(random):
    """Return the blocks, the input's width, and the period in counts if the input wraps."""

    def one(*choices):
        return choices[random.integers(len(choices))]

    def fir(kind):
        length = int(random.integers(6, 70))
        own = one({"length": length}, {"length": length, "family": "min-noise"}, {"bandwidth": 12})
        lagged = {"length": length, "family": "savgol", "lag": 3}
        return {"type": kind} | one(own, own, lagged)

    def scale():
        offset = one({}, {"offset": 3}, {"offset": -0.77})
        return {"type": "scale", "gain": one(2, -0.25, 0.0137)} | offset

    bits, period = one(6, 10, 14, 16, 20, 24), None
    source, blocks = COUNTS | {"rate": one(500, 1000, 2000)}, []
    if random.random() < 0.6:
        period = one(2**bits, 2**bits, 2**bits - 24, 2**bits - 7.3)
        if period == 2**bits:
            blocks.append({"type": "unwrap", "bits": bits})
        else:
            source = source | {"resolution": 360 / period}
            blocks.append({"type": "unwrap", "period": 360})
    last = one("differentiator", "differentiator", "tracker", "tracker", "tachometer")
    if random.random() < 0.4 and last != "tachometer":
        blocks.insert(len(blocks), scale())
    if random.random() < 0.4:
        own = one({}, {"window": 21, "threshold": 2.5}, {"replace": "missing"}, {"tolerance": 4.3})
        blocks.append({"type": "despike"} | own)
    if last == "tachometer":
        if blocks and "period" in blocks[0]:
            blocks, source, period = [{"type": "unwrap", "bits": bits}], COUNTS, 2**bits
        blocks.append({"type": last} | one({}, {"window": 0}, {"window": 0.0502}))
    else:
        blocks += [fir("smoother")] * (random.random() < 0.3)
        own = {"type": last, "bandwidth": one(25, 60, 240), "order": one(1, 2, 3)}
        blocks.append(own if last == "tracker" else fir(last))
    blocks += one([], [], [scale()], [fir("smoother")])
    return in_series(*blocks, source=source), bits, period


def sensor_counts(random, bits, period):
    """Return noisy motion with a rest and a crawl, a few spikes and a missing sample."""
    n, full = np.arange(ROWS), 2**bits
    moving = (
        full
        * (1.7 if period else 0.2)
        * np.sin(np.minimum(n, 1600) / 130)
        * np.sin(n / 900) ** (n < 0)
    )
    counts = (
        moving + random.normal(0, 0.6, ROWS) * (n < 1600) + np.maximum(n - 1800, 0) ** 1.5 / 900
    )
    counts[random.integers(3, 700, 3)] += full / 5
    counts = np.rint(counts % period if period else counts).astype(np.int64) % (
        full if period else 2**62
    )
    counts = np.where(counts > 2**61, counts - 2**62, counts)
    counts[1100] = MISSING
    return counts


def hostile_counts(random, exported, period):
    """Return square waves of every length between the extremes, and the fastest turns."""
    low, high = exported.low, exported.high
    waves = [
        np.repeat(np.resize([low, high], 12), length) for length in (1, 2, 3, 5, 8, 14, 25, 45, 80)
    ]
    turns = np.cumsum(np.repeat(random.choice([-1, 1], 40), random.integers(1, 60, 40)))
    spin = turns * int((period or high) / 2 - 1) % int(period or high)
    return np.concatenate([*waves, spin, random.integers(low, high, 300)])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_chain_matches_the_engine_and_never_overflows(tmp_path, seed):
    random = np.random.default_rng(seed)
    blocks, bits, period = random_chain(random)
    exported = Exported(tmp_path, blocks, bits)
    exported.assert_matches(sensor_counts(random, bits, period), present=0.05)
    hostile = hostile_counts(random, exported, period)
    if any(b["type"] == "despike" or "period" in b for b in blocks.values()):  # they have ties
        assert not exported.run(hostile)[0].any()
    else:
        exported.assert_matches(hostile, present=0.01)
