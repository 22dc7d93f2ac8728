"""The warning of a live output that is mostly noise."""

import re

import numpy as np
import pytest

from filter_support import cut, frame_of, make
from slopeline import Chain
from slopeline.runtime.noise import NoiseMonitor
from slopeline.runtime.wiring import WiredBlock
from support import rms

T = np.arange(9000) / 500
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(T))
SWAY = np.sin(3 * T)


def watched(x, kind="differentiator", **settings):
    wired = WiredBlock(make(kind, **settings))
    monitor = NoiseMonitor(wired)
    for frame in cut([frame_of({"x": x}, step=2_000_000)], 100):
        wired.feed(frame)
        monitor.look()
    return wired


@pytest.mark.parametrize("uncertainty", [False, True])
def test_it_is_told_once_with_its_size_and_the_cure(caplog, uncertainty):
    wired = watched(SWAY + NOISE, order=2, uncertainty=uncertainty)
    (message,) = caplog.messages
    times = float(re.search(r"'x' is mostly noise, about (\d+) times.*`bandwidth`", message)[1])
    true = 1e-3 * np.linalg.norm(wired.block.kernel.weights) * 500**2 / rms(9 * SWAY)
    assert times == pytest.approx(true, rel=0.3)
    assert wired.operation is wired.block.sole_operation()


@pytest.mark.parametrize(
    ("x", "settings"),
    [
        (SWAY + NOISE, {"order": 2, "bandwidth": 1}),
        (SWAY + NOISE, {"kind": "tracker", "bandwidth": 10}),  # whose jerk is noise
        (np.sin(600 * T) + NOISE, {}),
        (5 + NOISE, {"order": 2}),
        (NOISE + (np.arange(len(T)) % 700 == 0), {"order": 2}),
        (np.round(0.5 + 0.01 * SWAY + NOISE), {"order": 2}),
        (T / 3, {"order": 2}),
    ],
    ids=["good", "tracker", "fast", "rest", "glitches", "flipping count", "exact ramp"],
)
def test_good_data_and_a_sensor_at_rest_get_no_warning(x, settings):
    assert "mostly_noise" not in watched(x, **settings).block.counters


def test_a_chain_warns_of_its_output_alone():
    noisy = {"type": "differentiator", "input": "in", "order": 2}
    blocks = {"in": {"type": "push_source", "rate": 500}, "output": noisy, "inner": noisy}
    blocks["smooth"] = {"type": "smoother", "input": "inner", "bandwidth": 1}
    with Chain({"blocks": blocks}) as chain:
        for value in SWAY + NOISE:
            chain.step({"x": value})
        assert [name for name, own in chain.counters.items() if own] == ["output"]
