"""`kernel: auto`"""

import json
import os
import signal
from itertools import pairwise
from math import factorial

import numpy as np
import pytest

from feed_support import assert_right_or_missing
from filter_support import self_tuned
from slopeline import ConfigError, Pipeline, design, differentiate
from slopeline.engine import AdaptiveFir
from slopeline.formats.kernel_file import read_kernel_file
from slopeline.frame import Frame, Gap, Stream
from slopeline.tuning.refits import Refits
from support import (
    PATIENT,
    ROOT,
    assert_same_bits,
    children,
    cli,
    free_endpoint,
    read_output,
    read_until,
    rms,
    run_pushed,
    started,
    write_config,
)

pytestmark = pytest.mark.usefixtures("one_refitter")

RATE, COUNT = 1000, 2 * np.pi / 4096
EVEN = Stream(("x",), 1e6, uniform=True)


def motion(t, order=0, seed=1):
    random = np.random.default_rng(seed)
    w, phase = 2 * np.pi * random.uniform(0.2, 2, 8), random.uniform(0, 6, 8)
    return (np.sin(np.outer(t, w) + phase + order * np.pi / 2) * w ** (order - 1)).sum(axis=1)


def encoder(x):
    return np.round(x / COUNT) * COUNT


def ignore(counter, message):
    pass


def run(x, order=1, **loop):
    """The estimates, and each kernel in turn."""
    return self_tuned(x, order, ignore, **loop)


def is_stable(kernel, omega, gain=1.0):
    """A PD loop on a mass, with a damping of 0.8, by the roots of its own polynomial."""
    feedback = 1.6 * omega * kernel.weights * RATE
    feedback[0] += omega**2
    loop = np.convolve([0, 0.5, 0.5], gain * feedback) / RATE**2
    loop[:3] += [1, -2, 1]
    return abs(np.roots(loop)).max() < 1


@pytest.mark.parametrize("order", range(4))
def test_it_learns_exact_kernels_that_do_as_well_as_the_best_fixed_one(order):
    t = np.arange(9000) / RATE
    x, truth, late = encoder(motion(t)), motion(t, order), slice(6000, None)
    out, kernels = run(x, order)
    for kernel in kernels:
        assert [kernel.moment(p) for p in range(order + 1)] == [0] * order + [factorial(order)]
    errors = []
    for length in np.geomspace(8, 800, 20).astype(int):
        weights = design(order, length=length, family="min-noise").weights * RATE**order
        errors.append(rms((np.convolve(x, weights)[: len(x)] - truth)[late]))
    assert rms((out - truth)[late]) < 1.15 * min(errors)


@pytest.mark.parametrize(("crossover", "omega"), [(None, 22), (20, 74)])
def test_every_kernel_holds_the_loop_with_six_decibels_to_spare(crossover, omega):
    _, kernels = run(encoder(motion(np.arange(6000) / RATE / 3)), crossover=crossover)
    assert len(set(kernels)) > 3
    assert all(is_stable(k, omega, gain) for k in kernels for gain in (0.5, 1, 2))


@pytest.mark.parametrize("noise", [0, 1])
def test_after_slow_motion_and_a_long_rest_the_first_fast_move_is_followed(noise):
    t, u = np.arange(6000) / RATE, np.linspace(0, 1, 200)
    slow = motion(t / 4) * np.sin(np.pi * t / 6) ** 2
    move = 0.5 * u**3 * (10 - 15 * u + 6 * u**2)
    x = np.r_[slow, np.zeros(20_000), move, np.full(100, 0.5)]
    out, _ = run(encoder(x + np.random.default_rng(0).normal(0, noise * COUNT, len(x))))
    miss = out - np.gradient(x) * RATE
    assert rms(miss[-300:-100]) < 0.2 * rms(np.diff(move) * RATE)
    assert rms(miss[-2300:-300]) < 0.1


def test_a_switch_makes_no_jump():
    t = np.arange(9000) / RATE
    out, kernels = run(motion(t) + np.random.default_rng(0).normal(0, COUNT, len(t)))
    jumps = np.abs(np.diff(out - motion(t, 1)))
    assert len(kernels) > 5
    for switch in range(1500, 9000, 500):
        assert jumps[switch - 1 : switch + 70].max() < 5 * rms(jumps[switch - 100 : switch + 100])


@pytest.mark.parametrize("rate", [RATE, None])
def test_any_chunking_gives_the_same_bits_and_no_sample_is_used_early(rate):
    random, rows = np.random.default_rng(2), np.delete(np.arange(3200), [1700, *range(2600, 2690)])
    t = rows * 10**6 + (0 if rate else random.integers(-(10**5), 10**5, len(rows)))
    samples = {"x": motion(t / 1e9), "y": np.where(rows == 2200, np.nan, 3 * t / 1e9)}
    blocks = {"v": {"type": "differentiator", "input": "in", "kernel": "auto"}}
    source = {"rate": rate} if rate else {}
    whole, stats = run_pushed(blocks, samples, t, **source)
    cuts = np.unique(random.integers(1, len(t), 300))
    assert_same_bits(whole, run_pushed(blocks, samples, t, cuts=cuts, **source)[0])
    early, _ = run_pushed(blocks, {k: v[:2550] for k, v in samples.items()}, t[:2550], **source)
    assert_same_bits(early, {name: column[:2550] for name, column in whole.items()})
    assert 20 < np.isnan(whole["v.y"]).sum() < 40
    np.testing.assert_allclose(whole["v.y"][np.isfinite(whole["v.y"])], 3, rtol=1e-5)
    assert np.nanmax(abs(whole["v.x"] - motion(t / 1e9, 1))) < (0.01 if rate else 0.25)
    assert stats["v"]["bandwidth_hz"].keys() == {"x", "y"}


def stalled(rows, stalls):
    """Stamps of a sender that stalls for 35 samples, and then catches up ten times as fast."""
    t = np.arange(rows) * 10**6
    for start in stalls:
        t[start : start + 35] = t[start + 35] - np.arange(35, 0, -1) * 10**5
    return t + np.random.default_rng(0).integers(0, 10**4, rows)


@pytest.mark.parametrize("spread", [0, 10**5])
def test_a_burst_after_a_stall_gives_no_spike_and_undoes_no_tuning(spread):
    t, random = stalled(3000, [2000, 2800]), np.random.default_rng(1)
    t[2001:2035] += random.integers(-spread // 3, spread // 3 + 1, 34)
    samples = {"x": motion(t / 1e9) + random.normal(0, 1e-3, len(t))}
    blocks = {"a": {"type": "differentiator", "input": "in", "order": 2, "kernel": "auto"}}
    out, stats = run_pushed(blocks, samples, t)
    miss = abs(out["a.x"] - motion(t / 1e9, 2))
    assert np.nanmax(miss) < 2 * np.nanmax(miss[:2000])
    assert np.isnan(miss).sum() < 220
    _, calm = run_pushed(blocks, {"x": samples["x"][:2000]}, t[:2000])
    _, untuned = run_pushed(blocks, {"x": samples["x"][:200]}, t[:200])
    learned, wide = (each["a"]["bandwidth_hz"]["x"] for each in (calm, untuned))
    assert abs(learned / wide - 1) > 0.1
    assert abs(stats["a"]["bandwidth_hz"]["x"] / wide - 1) > 0.1
    assert_same_bits(out, run_pushed(blocks, samples, t, cuts=range(1990, 2100, 3))[0])


@pytest.mark.parametrize("step", [250_000, 4_000_000])
def test_a_lasting_change_of_rate_is_followed(step):
    t = np.cumsum(np.r_[np.full(300, 10**6), np.full(1400, step)])
    blocks = {"v": {"type": "differentiator", "input": "in", "kernel": "auto"}}
    out, _ = run_pushed(blocks, {"x": 3 * t / 1e9}, t)
    assert_right_or_missing(out["v.x"], 3, at_least=600)
    assert np.isfinite(out["v.x"][-300:]).all()
    assert_same_bits(out, run_pushed(blocks, {"x": 3 * t / 1e9}, t, cuts=range(7, 1700, 7))[0])


def test_a_reset_clock_and_a_gap_of_unknown_length_give_no_wrong_value():
    stage, out = AdaptiveFir(Refits(1, ignore)), []
    for start, stop in pairwise(range(0, 5000, 700)):
        t = np.arange(start, stop) % 2100
        values = (2.0 * t / RATE + start)[:, None]
        out += stage.feed(Frame(t * 10**6, values, EVEN, Gap.LOSS))
    values = np.concatenate([frame.values for frame in out])
    np.testing.assert_allclose(values[np.isfinite(values)], np.full(4900 - 7 * 13, 2), rtol=1e-6)


def test_arrays_and_diff_tune_themselves_when_causal(tmp_path):
    t = np.arange(4000) / RATE
    out = differentiate(x := encoder(motion(t)), rate=RATE, auto=True, mode="causal")
    assert rms((out - motion(t, 1))[2000:]) < 0.1
    np.savetxt(tmp_path / "a.csv", np.c_[t, x], "%.17g", ",", header="t,x", comments="")
    done = cli("diff", tmp_path / "a.csv", "--auto", "--mode", "causal", "--rate", RATE)
    assert rms((read_output(done.stdout)["d1.x"] - out)[2000:]) < 0.02


def test_a_live_run_shows_its_bandwidth_replays_and_saves_a_kernel_to_export(tmp_path):
    config = "run", ROOT / "configs/auto.yaml", "--set", f"control.bind={free_endpoint()}"
    flags = "--set", "arm.joints=2", "--duration", 3, "--stats", "stats.json", "--record", "a.mcap"
    flags += PATIENT
    said = cli(*config, *flags, "-o", "a.csv", "--set", "velocity.save=k.yaml", cwd=tmp_path).stderr
    assert " Hz)" in said
    tuned = read_kernel_file(tmp_path / "k.yaml")
    block = json.loads((tmp_path / "stats.json").read_text())["blocks"]["velocity"]
    for name, hertz in block["bandwidth_hz"].items():
        assert tuned.for_channel(name).bandwidth() * RATE == pytest.approx(hertz, rel=0.01)
    if "not ready in time" not in said:  # as it may not be on a busy machine
        cli(*config, "--source", "a.mcap", "-o", "b.csv", cwd=tmp_path)
        assert_same_bits(read_output(tmp_path / "a.csv"), read_output(tmp_path / "b.csv"))
    blocks = {"arm": {"type": "simulator", "joints": 1}}
    blocks["v"] = {"type": "differentiator", "input": "arm", "kernel": "k.yaml"}
    cli("export", write_config(tmp_path, blocks), "-o", tmp_path / "c")


def test_no_sample_waits_for_a_refit_that_is_late(tmp_path):
    blocks = {"arm": {"type": "simulator", "joints": 1}}
    blocks["v"] = {"type": "differentiator", "input": "arm", "kernel": "auto", "max_wait": 60}
    with started("run", write_config(tmp_path, blocks)) as pipeline:
        read_until(pipeline.stderr, " samples, ")
        tasks = os.listdir(f"/proc/{pipeline.pid}/task")
        (worker,) = (pid for task in tasks for pid in children(pipeline.pid, task))
        os.kill(worker, signal.SIGSTOP)
        read_until(pipeline.stderr, "was not ready in time")
        assert " 0 lost" in read_until(pipeline.stderr, " samples, ")
        pipeline.send_signal(signal.SIGINT)
        assert pipeline.wait(20) == 0
    assert not os.path.exists(f"/proc/{worker}")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "auto", "bandwidth": 3}, "`kernel` settles this"),
        ({"kernel": "auto", "mode": "centered"}, "`kernel` settles this"),
        ({"kernel": "auto", "crossover": 200}, "so fast a loop"),
        ({"save": "k.yaml"}, "is for `kernel: auto`"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    blocks = {"in": {"type": "push_source", "rate": RATE}}
    with pytest.raises(ConfigError, match=message):
        Pipeline({"blocks": blocks | {"v": {"type": "differentiator", "input": "in", **settings}}})
