"""`kernel: auto` in loops: those that it is told of, and those that it is not."""

import numpy as np
import pytest

from filter_support import self_tuned
from machine_support import COUNT, Joint, by_hand, closed_loop, encoder, unstable_at
from slopeline import differentiate
from slopeline.formats.kernel_file import read_kernel_file
from support import assert_same_bits, rms, run_pushed

pytestmark = pytest.mark.usefixtures("one_refitter")

AUTO = {"type": "differentiator", "input": "in", "kernel": "auto"}


def open_loop(values, **loop):
    """The estimates, each kernel in turn, and what was reported."""
    said = []
    return *self_tuned(values, 1, lambda *words: said.append(words), **loop), said


@pytest.mark.parametrize(("crossover", "delay"), [(3, 4), (12, 1)])
def test_every_kernel_holds_every_joint_and_it_beats_the_plain_filters_that_do(crossover, delay):
    values, velocity = encoder(9, seed=2)
    out, kernels, said = open_loop(values, crossover=crossover, loop_delay=delay / 1000)
    assert len(set(kernels)) > 3
    assert not said
    assert not any(unstable_at(k.weights, crossover, gain=1.58, delay=delay) for k in kernels)
    for each in by_hand():
        plain = np.convolve(values, each)[: len(values)] * 1000
        if rms((plain - velocity)[5000:]) < rms((out - velocity)[5000:]):
            assert unstable_at(each, crossover, delay=delay)


@pytest.mark.parametrize("seed", range(2))
def test_it_holds_a_random_joint_that_it_is_told_of(seed):
    random = np.random.default_rng(seed)
    crossover = round(random.uniform(4, 9), 1)
    joint = Joint(crossover * random.uniform(2, 6), random.uniform(0.3, 0.5))
    swings, counters = closed_loop({"kernel": "auto", "crossover": crossover}, joint, crossover, 6)
    assert swings.max() < 0.004
    assert "self_excited" not in counters


@pytest.mark.parametrize(
    ("told", "joint", "crossover"), [({}, Joint(21), 5), ({"crossover": 3}, Joint(150, 0.05), 12)]
)
def test_it_stops_for_good_when_it_shakes_a_machine(told, joint, crossover, caplog):
    swings, counters = closed_loop({"kernel": "auto", **told}, joint, crossover, 13)
    assert swings.max() > 0.008
    assert swings[10:].max() < 0.003
    assert counters["self_excited"] == 1
    assert "made the machine oscillate" in caplog.text


T = np.arange(24_000) / 1000
ENVELOPES = {
    "that sets in": T > 6,
    "that grows": np.minimum(np.exp(T - 8), 1),
    "in short bursts": T % 3 < 1.2,
    "in long bursts": T % 7 < 3.3,
    "that beats": np.sin(0.8 * T) ** 2,
    "that rings": np.exp(-(T % 5)),
}


@pytest.mark.parametrize("kind", ENVELOPES)
def test_ordinary_vibration_is_not_taken_for_that(kind):
    x = 0.3 * np.sin(1.3 * T) + 0.004 * ENVELOPES[kind] * np.sin(2 * np.pi * 25 * T)
    x += np.random.default_rng(0).normal(0, 0.4 * COUNT, len(T))
    _, kernels, said = open_loop(x, crossover=3)
    assert not said
    assert kernels[-1] != kernels[0]


def test_costly_margins_are_told_of_once_and_none_drops_them():
    t = T[:12_000]
    x = np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.003, len(t))
    (held, _, said), (free, _, quiet) = open_loop(x), open_loop(x, crossover="none")
    assert rms((held - 2 * np.cos(2 * t))[8000:]) > 2 * rms((free - 2 * np.cos(2 * t))[8000:])
    ((counter, message),) = said
    assert counter == "costly_margins"
    assert "`crossover: HZ`" in message
    assert "`crossover: none`" in message
    assert not quiet
    own = differentiate(x, rate=1000, auto=True, mode="causal", crossover="none")
    assert rms((own - free)[8000:]) < 1e-3


@pytest.mark.parametrize("first_step", [0.6, 1.8, 40])
def test_an_odd_first_step_misleads_neither_the_design_nor_the_saved_rate(first_step, tmp_path):
    values, _ = encoder(0.4, seed=1)
    t = np.r_[0, round(first_step * 10**6) + np.arange(len(values) - 1) * 10**6]
    blocks = {"v": AUTO | {"crossover": 15, "save": str(tmp_path / "k.yaml")}}
    out, _ = run_pushed(blocks, {"x": values}, t)
    saved = read_kernel_file(tmp_path / "k.yaml")
    assert saved.rate == pytest.approx(1000, rel=0.002)
    assert not unstable_at(saved.kernel.weights, 15, gain=1.5)
    assert_same_bits(out, run_pushed(blocks, {"x": values}, t, cuts=range(1, 60, 4))[0])


def test_a_feed_that_slows_down_below_what_its_loop_needs_goes_on_with_a_warning():
    t = np.cumsum(np.r_[np.full(100, 10**6), np.full(100, 10**7)])
    out, counters = run_pushed({"v": AUTO | {"crossover": 5}}, {"x": t / 1e9}, t)
    np.testing.assert_allclose(out["v.x"][-20:], 1, rtol=1e-6)
    assert counters["v"]["unsafe_kernel"] == 1


@pytest.mark.parametrize("joint", [Joint(11), Joint(40, 0.3)])
def test_it_does_not_hunt_at_rest(joint):
    swings, counters = closed_loop({"kernel": "auto", "crossover": 5}, joint, 5, 7, stop=np.pi)
    assert swings[4:].max() < COUNT
    assert "self_excited" not in counters


def test_at_rest_a_loop_gets_its_quietest_safe_kernel():
    values, _ = encoder(4, seed=1, top=6)
    values = np.r_[values, np.full(3000, values[-1])] + np.random.default_rng(0).normal(
        0, 1e-3, 7000
    )
    out, kernels, _ = open_loop(values, crossover=2)
    quietest = differentiate(values, rate=1000, mode="causal", crossover=2)
    assert rms(out[5500:]) < 1.2 * rms(quietest[5500:])
    assert rms(out[5500:]) < 0.5 * rms(np.convolve(values, kernels[-1].weights)[5500:7000] * 1000)
