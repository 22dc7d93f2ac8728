"""`lead` predicts over a known delay, and each row carries the time that it refers to."""

import json

import numpy as np
import pytest

from filter_support import MS, jittery
from machine_support import Joint, encoder
from slopeline import Chain, ConfigError, Filter, SettingError, design
from support import ROOT, assert_same_bits, cli, rms, run_pushed, write_config

LEAD = 0.0123
BLOCKS = {
    "length": {"type": "differentiator", "length": 9},
    "savgol": {"type": "differentiator", "length": 40, "family": "savgol", "boundary": "fit"},
    "short, with fitted ends": {"type": "differentiator", "length": 7, "boundary": "fit"},
    "finite difference": {"type": "differentiator", "family": "finite-difference"},
    "bandwidth": {"type": "differentiator", "bandwidth": 2},
    "float": {"type": "differentiator", "bandwidth": 2, "arithmetic": "float"},
    "notch": {"type": "differentiator", "bandwidth": 2, "notch": 50},
    "crossover": {"type": "differentiator", "crossover": 1.5},
    "tracker": {"type": "tracker", "bandwidth": 10, "order": 2},
}


@pytest.mark.parametrize("stamps", ["rate", "even", "jitter"])
@pytest.mark.parametrize("name", BLOCKS)
def test_it_is_exact_on_a_parabola_at_the_time_on_its_row(name, stamps):
    t_ns = jittery(900, 2 * MS, 0.2 * (stamps == "jitter")) + 1000 * MS
    samples, source = {"x": (t_ns / 1e9) ** 2}, {"rate": 500} if stamps == "rate" else {}
    blocks = {"v": {**BLOCKS[name], "input": "in", "lead": LEAD}}
    out, counters = run_pushed(blocks, samples, t_ns, **source)
    assert np.array_equal(out["t"], t_ns + 12_300_000)
    velocity = out.get("v.x", out.get("v.x.velocity"))
    there = ~np.isnan(velocity)
    assert there[500:].all()
    assert velocity[there] == pytest.approx(2 * out["t"][there] / 1e9, rel=1e-5)
    assert not counters["v"]["lost"]
    assert_same_bits(out, run_pushed(blocks, samples, t_ns, cuts=range(1, 900, 37), **source)[0])


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("family", ["holoborodko", "savgol", "min-noise"])
def test_taps_equal_the_polynomial_further_on(order, family):
    kernel = design(order, length=15, degree=order + 2, family=family, lead=0.0125, rate=200)
    curve = np.polynomial.Polynomial(np.random.default_rng(order).normal(size=order + 3))
    got = kernel.weights @ curve(-np.arange(15.0))
    assert got == pytest.approx(curve.deriv(order)(2.5), rel=1e-8)
    assert kernel.delay == -2.5


def test_a_kernel_keeps_its_lead_in_seconds_on_even_stamps_at_another_rate():
    t = np.arange(100) / 190
    predictor = Filter(design(1, length=9, lead=LEAD, rate=200))
    assert predictor.feed(t**2, t)[-1] == pytest.approx(2 * (t[-1] + LEAD), rel=1e-6)
    assert predictor.t_ns[-1] / 1e9 == pytest.approx(t[-1] + LEAD)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"mode": "centered"}, "lead"),
        ({"lag": 2}, "lead"),
        ({"degree": 1}, "degree"),
        ({"bandwidth": 30}, "lead"),
        ({"lead": -1}, "lead"),
    ],
)
def test_what_cannot_predict_is_refused(settings, key):
    with pytest.raises(SettingError, match=f"^{key}"):
        design(1, **{"lead": LEAD, "rate": 1000, **settings})


def test_a_kernel_for_a_loop_still_holds_it():
    kernel = design(1, crossover=3, loop_delay=0.005, lead=0.005, rate=1000)
    for resonance in 7, 12, 25, 60:
        assert Joint(resonance, delay=5).holds(kernel.weights, 3)


@pytest.mark.parametrize("crossover", ["none", None, 1])
def test_auto_predicts_and_knows_its_error(crossover):
    x, velocity = encoder(8, seed=1)
    block = {"type": "differentiator", "input": "in", "kernel": "auto", "crossover": crossover}
    out, _ = run_pushed({"v": block | {"lead": 0.02, "uncertainty": True}}, {"x": x}, rate=1000)
    error = rms((out["v.x"][:-20] - velocity[20:])[5000:])
    assert error < 0.5 * rms((velocity[:-20] - velocity[20:])[5000:])
    assert error / 2 < rms(out["v.x.std"][5000:]) < 2 * error


def test_a_tuned_file_keeps_its_lead(tmp_path):
    x, velocity = encoder(10, seed=2)
    table = np.c_[np.arange(len(x)) / 1000, x]
    np.savetxt(tmp_path / "a.csv", table, "%.9f", ",", header="t,x", comments="")
    cli("tune", "a.csv", "--lead", 0.0205, "--crossover", "none", "-o", "k.yaml", cwd=tmp_path)
    block = {"type": "differentiator", "input": "in", "kernel": str(tmp_path / "k.yaml")}
    out, _ = run_pushed({"v": block}, {"x": x}, rate=1000)
    assert out["t"][0] == 20_500_000
    truth = (velocity[20:-1] + velocity[21:]) / 2
    assert rms((out["v.x"][:-21] - truth)[3000:]) < 0.3 * rms((velocity[:-21] - truth)[3000:])
    with pytest.raises(ConfigError, match="`kernel` settles this"):
        Chain({"blocks": {"in": {"type": "push_source"}, "v": block | {"lead": 0.01}}})


def test_check_shows_the_cost_and_the_gain(tmp_path):
    block = {"type": "differentiator", "input": "s", "length": 21, "family": "savgol"}
    blocks = {"s": {"type": "simulator", "rate": 1000}, "v": block | {"lead": 0.01}, "w": block}
    blocks["out"] = {"type": "file_sink", "input": ["v", "w"], "path": "out.csv"}
    config = write_config(tmp_path, blocks)
    effect = json.loads(cli("check", config, "--crossover", 1, "--json").stdout)["outputs"]["v"]
    late, now = (
        np.linalg.norm(np.linalg.pinv(np.vander(-np.arange(21) - ahead, 3))[1]) for ahead in (10, 0)
    )
    assert effect["lead"]["noise_factor"] == pytest.approx(late / now, rel=1e-3)
    assert effect["lead"]["phase_deg"] == pytest.approx(3.6, rel=0.01)
    assert "those of v wait 10 ms for w" in cli("check", config).stdout


def test_the_stored_file_of_version_3_predicts():
    predictor, t = Filter(ROOT / "tests/data/kernel_v3.yaml", rate=100), np.arange(9) / 100
    assert predictor.feed(t**2)[-1] == pytest.approx(2 * 0.09)
    assert predictor.t_ns[-1] == 90 * MS


def test_diff_gives_the_slope_at_the_time_on_its_row(tmp_path):
    t = np.arange(60) / 100
    np.savetxt(tmp_path / "a.csv", np.c_[t, t**2], "%.9f", ",", header="t,x", comments="")
    rows = cli("diff", "a.csv", "--lead", 0.025, "--length", 9, cwd=tmp_path).stdout.splitlines()
    times, slopes = np.genfromtxt(rows[1:], delimiter=",").T
    assert times == pytest.approx(t + 0.025)
    assert slopes[9:] == pytest.approx(2 * times[9:], rel=1e-5)


def test_kernel_shows_it_as_a_negative_delay():
    shown = cli("kernel", "--length", 9, "--lead", 0.003, "--rate", 1000).stdout
    assert "-3 samples, -3 ms (it predicts)\n" in shown
