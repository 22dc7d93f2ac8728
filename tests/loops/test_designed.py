"""`crossover` alone: the quietest kernel that is safe in a loop."""

import logging
import re

import numpy as np
import pytest
from scipy import optimize

from machine_support import Joint, closed_loop, unstable_at
from slopeline import ConfigError, Pipeline, SettingError, design, differentiate
from slopeline.config import load
from slopeline.kernels.quadratic import shortest_vector
from support import ROBOT, cli, read_output, run_pushed


def random_loop(seed):
    random = np.random.default_rng(seed)
    rate, delay = float(random.choice([200, 1000, 4000])), round(random.uniform(0, 4), 2)
    crossover = round(rate * random.uniform(0.008, 0.038) / (delay + 1), 2)
    return random, crossover, {"rate": rate, "delay": delay}


@pytest.mark.parametrize("seed", range(10))
def test_it_holds_every_joint_with_more_gain_less_gain_and_less_delay(seed):
    _, crossover, joint = random_loop(seed)
    rate, delay = joint["rate"], joint["delay"]
    kernel = design(crossover=crossover, loop_delay=delay / rate, rate=rate)
    assert [kernel.moment(power) for power in range(3)] == [0, 1, 0]
    assert kernel.bandwidth() * rate >= 0.49 * crossover
    for gain, share in (1.58, 1), (0.63, 1), (1.58, 0.3):
        assert not unstable_at(kernel.weights, crossover, gain=gain, rate=rate, delay=delay * share)
    assert not unstable_at(kernel.weights, crossover / 3, **joint)


@pytest.mark.parametrize("seed", range(4))
def test_a_pipeline_holds_a_random_joint(seed):
    random = np.random.default_rng(seed)
    crossover, delay = round(random.uniform(4, 7), 1), round(random.uniform(0, 3), 1)
    joint = Joint(crossover * random.uniform(2, 8), random.uniform(0.2, 0.5), delay)
    swings, _ = closed_loop(
        {"crossover": crossover, "loop_delay": delay / 1000}, joint, crossover, 3
    )
    assert swings.max() < 0.004


def test_the_joint_that_a_bandwidth_shakes_is_held():
    assert closed_loop({"bandwidth": 2.9}, Joint(21), 5, 2)[0].max() > 0.05
    assert closed_loop({"crossover": 5}, Joint(21), 5, 2)[0].max() < 0.003


def test_knowing_the_machine_makes_it_quieter_or_allows_a_faster_loop():
    unknown, stiff, rigid = (
        design(crossover=10, rate=1000, resonance=each) for each in (None, [150, 250], "none")
    )
    assert rigid.noise_gain <= stiff.noise_gain < 0.7 * unknown.noise_gain
    assert not unstable_at(stiff.weights, 10, np.linspace(150, 250, 9), gain=1.58)
    fast = design(crossover=30, rate=1000, resonance=22)
    assert not unstable_at(fast.weights, 30, np.linspace(17.6, 26.4, 5), gain=1.58)


def test_a_sensor_on_the_load_is_held_if_the_machine_is_stiff_enough():
    kernel = design(crossover=3, rate=1000, sensor="load", resonance=[16, np.inf])
    resonances = np.geomspace(16, 600, 20)
    assert not unstable_at(kernel.weights, 3, resonances, gain=1.58, sensor="load")
    assert unstable_at(np.array([1.0, -1.0]), 3, resonances, sensor="load")
    with pytest.raises(SettingError, match="sensor on the load, no estimator here holds"):
        design(crossover=3, rate=1000, sensor="load")


@pytest.mark.parametrize(
    "loop",
    [
        {"crossover": 40},
        {"crossover": 5, "loop_delay": 0.012},
        {"crossover": 900, "resonance": "none"},
        {"crossover": 8, "resonance": [20, 40], "sensor": "load"},
        {"crossover": 12, "lag": 9},
    ],
)
def test_an_impossible_loop_is_refused_with_about_the_highest_that_works(loop):
    with pytest.raises(SettingError, match="crossover: no kernel is safe") as refusal:
        design(rate=1000, **loop)
    top = float(re.search(r"highest crossover that works is (\S+) Hz", str(refusal.value))[1])
    assert design(rate=1000, **loop | {"crossover": top}).moment(1) == 1
    with pytest.raises(SettingError):
        design(rate=1000, **loop | {"crossover": 1.2 * top})


@pytest.mark.parametrize(
    "shape",
    [
        {"notch": [50, 150]},
        {"lag": 3},
        {"degree": 3},
        {"mode": "centered"},
        {"family": "holoborodko"},
    ],
)
def test_other_settings_still_shape_it(shape):
    kernel = design(crossover=3, rate=1000, **shape)
    assert not unstable_at(kernel.weights, 3, gain=1.58)
    assert kernel.lag == (kernel.length // 2 if "mode" in shape else shape.get("lag", 0))
    assert not any(map(kernel.moment, range(2, shape.get("degree", 2) + 1)))
    assert np.abs(kernel.response(np.divide(shape.get("notch", []), 1000))).sum() < 1e-7


@pytest.mark.parametrize("order", [0, 2, 3])
def test_other_orders_keep_their_phase_up_to_the_crossover(order):
    cycles = np.linspace(0.001, 0.01, 30)
    ratio = design(order, crossover=10, rate=1000).response(cycles) / (2j * np.pi * cycles) ** order
    assert np.abs(np.angle(ratio, deg=True)).max() <= 15
    assert 0.69 < np.abs(ratio).min() < np.abs(ratio).max() <= 2


def test_a_bandwidth_or_a_length_keeps_its_taps_and_warns_if_they_are_not_safe(caplog):
    with pytest.warns(RuntimeWarning, match="not safe at a crossover of 5 Hz"):
        assert design(bandwidth=2.9, crossover=5, rate=1000) == design(bandwidth=2.9, rate=1000)
    assert design(length=4, crossover=2, rate=1000) == design(length=4, crossover="none")
    block = {"type": "differentiator", "input": "in", "length": 55, "family": "savgol"}
    run_pushed({"v": block | {"crossover": 5}}, {"x": np.zeros(3)}, rate=1000)
    assert "not safe at a crossover of 5 Hz" in caplog.text


def test_diff_and_arrays_run_the_same_causal_kernel(tmp_path):
    t = np.arange(400) / 500
    x = np.round(np.sin(9 * t), 4)
    np.savetxt(tmp_path / "a.csv", np.c_[t, x], "%.4f", ",", header="t,x", comments="")
    expected = np.convolve(x, design(crossover=4, rate=500).weights)[100:400] * 500
    table = read_output(cli("diff", tmp_path / "a.csv", "--crossover", 4).stdout)
    np.testing.assert_allclose(table["d1.x"][100:], expected, atol=1e-6)
    np.testing.assert_allclose(differentiate(x, t, crossover=4)[100:], expected, atol=1e-6)
    refusal = cli("diff", tmp_path / "a.csv", "--crossover", 40, status=2).stderr
    assert "--crossover: no kernel is safe" in refusal


@pytest.mark.parametrize("kernel", [{}, {"kernel": "auto"}])
@pytest.mark.parametrize("source", [{"rate": 100}, {}])
def test_a_rate_that_is_too_low_is_refused_unless_the_block_says_to_warn(kernel, source, caplog):
    t = np.arange(60) * 10**7
    block = {"type": "differentiator", "input": "in", "crossover": 5, **kernel}
    with pytest.raises(ConfigError, match=r"highest crossover that works is 2\.2 Hz"):
        run_pushed({"v": block}, {"x": t / 1e9}, t, **source)
    with caplog.at_level(logging.INFO, "slopeline"):
        out, _ = run_pushed({"v": block | {"low_rate": "warn"}}, {"x": t / 1e9}, t, **source)
    np.testing.assert_allclose(out["v.x"][40:], 1, rtol=1e-6)
    assert caplog.text.count("As it is, it runs with") == 1


def test_unwrap_guards_the_holes_that_such_a_kernel_bridges():
    blocks = {"in": {"type": "push_source"}, "u": {"type": "unwrap", "input": "in"}}
    blocks["v"] = {"type": "differentiator", "input": "u", "crossover": 5}
    assert load({"blocks": blocks}).nodes["u"].block.settings.mark_holes


def test_a_flag_takes_the_place_of_the_sample_configs_choice():
    def kernel(*assignments):
        return (
            load(ROBOT, (), [f"velocity.{a}" for a in assignments]).nodes["velocity"].block.kernel
        )

    assert kernel() == design(crossover=5, rate=1000)
    assert kernel("resonance=[60, inf]", "crossover=5e0") == design(
        crossover=5, rate=1000, resonance=[60, np.inf]
    )
    assert kernel("bandwidth=4") == design(bandwidth=4, rate=1000)
    with pytest.raises(ConfigError, match="highest crossover that works"):
        kernel("crossover=50")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"crossover": "none"}, "crossover: none chooses no kernel"),
        ({"crossover": "fast"}, "crossover: must be a positive number of Hz, or none"),
        ({"crossover": 1e-8}, "crossover: .* is too low"),
        ({"loop_delay": 0.002}, "loop_delay: describes a loop"),
        ({"crossover": 5, "loop_delay": -1}, "loop_delay: must be 0 or more"),
        ({"crossover": 5, "loop_delay": 500}, "loop_delay: .* Give it in seconds"),
        ({"crossover": 5, "resonance": [30, 20]}, "resonance: 30 Hz is above 20 Hz"),
        ({"crossover": 5, "resonance": "stiff"}, "resonance: must be LOW and HIGH"),
        ({"crossover": 5, "sensor": "link"}, "sensor: "),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    blocks = {"in": {"type": "push_source", "rate": 1000}}
    with pytest.raises(ConfigError, match=message):
        Pipeline({"blocks": blocks | {"v": {"type": "differentiator", "input": "in", **settings}}})


@pytest.mark.parametrize("seed", range(6))
def test_the_quadratic_programme_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    rows, limits = random.normal(size=(30, 8)), random.normal(-1, 0.8, 30)

    def cuts(vector):
        broken = np.flatnonzero(rows @ vector < limits - 1e-9)[:3]
        return rows[broken], limits[broken]

    found = shortest_vector(cuts, 8, 1e-9)
    assert bool(found) == optimize.linprog(np.zeros(8), -rows, -limits, bounds=(None, None)).success
    if found:
        rule = optimize.LinearConstraint(rows, limits)
        best = optimize.minimize(lambda x: x @ x, np.zeros(8), constraints=rule, tol=1e-12)
        np.testing.assert_allclose(found[0], best.x, atol=1e-5)
