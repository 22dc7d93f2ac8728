"""`pipeline check`, against the running blocks and against the roots of the loop."""

import json

import numpy as np
import pytest

from filter_support import frame_of, make, run
from slopeline import design
from support import ROBOT, cli, write_config

ARM = {"arm": {"type": "simulator", "rate": 1000}}


def outputs(config, *flags):
    return json.loads(cli("check", config, "--json", *flags).stdout)["outputs"]


def test_the_figures_are_end_to_end():
    changes = "input=position", "mode=centered", "length=9"
    found = outputs(ROBOT, *(word for each in changes for word in ("--set", f"velocity.{each}")))
    smoother = design(0, bandwidth=20, rate=1000, degree=2)
    velocity = design(1, length=9, mode="centered")
    gain = np.linalg.norm(np.convolve(smoother.weights, velocity.weights))
    assert found["velocity"]["noise_gain"] == pytest.approx(gain)
    assert (found["velocity"]["delay_s"], found["jerk"]["delay_s"]) == (0.004, 0)
    assert 0.6 <= found["jerk"]["bandwidth_hz"] < 0.62


def test_what_is_not_known_has_dashes_and_a_reason(tmp_path):
    (tmp_path / "own.py").write_text("from slopeline import Block\nclass Own(Block): pass\n")
    blocks = {
        "arm": {"type": "zmq_source", "connect": "tcp://127.0.0.1:5555"},
        "own": {"type": "own:Own", "input": "arm"},
        "after": {"type": "differentiator", "input": "own"},
        "slow": {"type": "differentiator", "input": "arm", "bandwidth": 5},
        "fast": {"type": "differentiator", "input": "arm"},
    }
    config = write_config(tmp_path, blocks)
    text = cli("check", config).stdout
    assert "no kernel describes own" in text
    assert "slow depend on the rate. Add --set arm.rate=HZ" in text
    found = outputs(config)
    assert found["after"] == dict.fromkeys(found["fast"]) | {"from": "own"}
    assert "--set arm.rate=HZ" in cli("check", config, "--crossover", 5, status=2).stderr


def test_a_plain_difference_leaves_the_textbook_phase_margin(tmp_path):
    block = {"type": "differentiator", "input": "arm", "length": 2, "degree": 1}
    found = outputs(
        write_config(tmp_path, ARM | {"v": block}), "--crossover", 0.1, "--loop-delay", 0
    )["v"]
    assert found["crossover"]["phase_margin_deg"] == pytest.approx(69.86, abs=0.1)


def measured(block, channel, hertz):
    """The running block's complex gain on a sine, and its gain on white noise."""
    t = np.arange(20_000) / 1000
    noise = np.random.default_rng(0).normal(size=len(t))
    out = run(block, frame_of({"x": np.cos(2 * np.pi * hertz * t), "n": noise}))
    late = slice(len(out["t"]) // 2, -len(out["t"]) // 10)
    wave = np.exp(-2j * np.pi * hertz * out["t"][late] / 1e9)
    return 2 * np.mean(out[f"x{channel}"][late] * wave), out[f"n{channel}"][late].std()


def test_a_trackers_figures_are_those_of_the_running_block(tmp_path):
    config = write_config(
        tmp_path, ARM | {"k": {"type": "tracker", "input": "arm", "bandwidth": 40}}
    )
    found = outputs(config, "--crossover", 25)["k"]
    assert found["bandwidth_hz"] == found["states"]["velocity"]["bandwidth_hz"]
    for order, (state, figures) in enumerate(found["states"].items()):
        gain, noise = measured(make("tracker", bandwidth=40), f".{state}", 25)
        at = figures["crossover"]
        stated = at["gain"] * np.exp(1j * np.radians(at["phase_deg"]))
        assert stated == pytest.approx(gain / (50j * np.pi) ** order, rel=1e-4)
        assert figures["noise_gain"] * 1000**order == pytest.approx(noise, rel=0.06)


@pytest.mark.parametrize(("rate", "hertz", "delay"), [(200, 50, 0.03), (3000, 250, 0.004)])
def test_the_figures_of_resampling_are_those_of_the_running_block(tmp_path, rate, hertz, delay):
    config = write_config(tmp_path, ARM | {"r": {"type": "resample", "input": "arm", "rate": rate}})
    found = outputs(config, "--crossover", hertz)["r"]
    gain, noise = measured(make("resample", rate=rate), "", hertz)
    assert found["crossover"]["gain"] == pytest.approx(abs(gain), abs=0.02)
    assert found["crossover"]["phase_deg"] == pytest.approx(-360 * hertz * delay)
    assert (found["delay_s"], found["noise_gain"]) == pytest.approx((delay, noise), rel=0.06)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"type": "tracker", "bandwidth": 600}, "b.bandwidth: is over half"),
        ({"type": "resample", "rate": 0.01}, "b.rate: is over 10,000 times"),
        ({"type": "differentiator", "bandwidth": 5, "irregular": "pairs"}, "b.irregular: pairs"),
    ],
)
def test_settings_that_cannot_run_are_refused(tmp_path, block, message):
    config = write_config(tmp_path, ARM | {"b": block | {"input": "arm"}})
    assert message in cli("check", config, status=2).stderr
