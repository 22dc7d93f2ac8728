"""Chains of every kind of block, in C and in the engine."""

import os
import re

import numpy as np
import pytest

from slopeline import Chain
from slopeline.frame import MISSING
from tools.export.exported import COUNTS, Exported, in_series

# For a longer search, set this to a count, or to FIRST:END.
SEEDS = range(*map(int, os.environ.get("EXPORT_SEEDS", "4").split(":")))
ROWS = 2500
UNWRAP = {"type": "unwrap", "bits": 14}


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
        blocks.append(scale())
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
    blocks += one([], [], [scale()], [fir("smoother") | {"resolution": 1}])
    return in_series(*blocks, source=source), bits, period


def sensor_counts(random, bits, period, has_hole=True):
    """Return noisy motion with a few spikes and a missing sample, then a rest and a crawl."""
    n, full = np.arange(ROWS), 2**bits
    counts = full * (1.7 if period else 0.2) * np.sin(np.minimum(n, 1600) / 130)
    counts += random.normal(0, 0.6, ROWS) * (n < 1600) + np.maximum(n - 1800, 0) ** 1.5 / 900
    counts[random.integers(3, 700, 3)] += full / 5
    counts = np.floor(counts % period if period else counts).astype(np.int64)
    return np.where((n == 1100) & has_hole, MISSING, counts)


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
    kinds = {block["type"] for block in blocks.values()}
    has_hole = not {"despike", "tachometer"} <= kinds  # the first would widen it for the second
    exported.assert_matches(sensor_counts(random, bits, period, has_hole), present=0.05)
    hostile = hostile_counts(random, exported, period)
    if "despike" in kinds or "period" in blocks["b1"]:  # they have ties
        assert not exported.run(hostile)[0].any()
    else:
        exported.assert_matches(hostile, present=0.01)


@pytest.mark.parametrize(("bits", "bandwidth"), [(14, 20), (30, 100)])
def test_a_tracker_holds_its_error_on_the_worst_input_for_each_state(tmp_path, bits, bandwidth):
    tracker = {"type": "tracker", "bandwidth": bandwidth}
    with Chain({"blocks": in_series(tracker)}) as chain:
        steps = [list(chain.step({"x": n >= 500}).values()) for n in np.arange(900.0)][500:]
    signs = np.sign(np.array(steps) - [1, 0, 0, 0])[::-1].T.ravel().astype(np.int64)
    counts = np.cumsum(np.r_[signs[-500:], signs] * (2 ** (bits - 1) - 1)) % 2**bits
    exported = Exported(tmp_path, in_series(UNWRAP | {"bits": bits}, tracker), bits)
    exported.assert_matches(counts)
    assert bits > 14 or exported.macro("ERROR_B2_VELOCITY") <= 2


def test_each_channel_gets_its_own_settings(tmp_path):
    blocks = in_series(
        UNWRAP | {"columns": ["hip"]},
        {"type": "scale", "gain": {"knee": -3}},
        {"type": "tracker", "bandwidth": {"hip": 40, "knee": 90, "toe": 90}, "order": 1},
        {"type": "scale", "units": "deg to rad", "columns": ["knee.velocity"]},
    )
    exported, names = Exported(tmp_path, blocks, 14), ("hip", "knee", "toe")
    assert re.findall(r"_CHANNEL_(\w+),", exported.header) == ["HIP", "KNEE", "TOE"]
    counts = sensor_counts(np.random.default_rng(0), 14, 2**14)
    for channel in range(len(names)):
        exported.assert_matches(counts, names, channel)
    assert (exported.run(counts)[1]["B3_VELOCITY"] == MISSING).all()


def test_a_width_admits_signed_and_unsigned_samples_and_no_others(tmp_path):
    exported = Exported(tmp_path, in_series({"type": "fir", "taps": [1]}), 14)
    status, out = exported.run([-8193, -8192, 16383, 16384, 2**32, MISSING, 1 - 2**63])
    assert status.tolist() == [1, 0, 0, 1, 1, 0, 1]
    assert out["B1"].tolist() == [MISSING, -8192, 16383, *[MISSING] * 4]


def test_too_many_turns_are_an_error_until_the_next_start(tmp_path):
    blocks = in_series(UNWRAP | {"bits": 40}, {"type": "differentiator"})
    exported = Exported(tmp_path, blocks, 40)
    assert "follows 254 turns" in exported.header
    status, out = exported.run(np.r_[np.arange(1100), np.arange(1100)[::-1]] % 4 << 38)
    assert status.tolist() == [0] * 1020 + [1] * 1180
    assert set(out["B2"][9:1020] * exported.macro("SCALE_B2")) == {1000 * 2**38}
    assert set(out["B2"][1020:]) == {MISSING}


def test_a_kernel_with_a_lead_predicts_as_in_the_engine(tmp_path):
    blocks = in_series({"type": "differentiator", "length": 15, "lead": 0.0035})
    Exported(tmp_path, blocks, 14).assert_matches(sensor_counts(np.random.default_rng(0), 14, None))
