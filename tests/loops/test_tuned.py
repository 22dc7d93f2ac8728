"""Kernels from `pipeline tune`, in loops."""

import re
import subprocess

import numpy as np
import pytest

from machine_support import Joint, by_hand, encoder, unstable_at
from slopeline.errors import SettingError
from slopeline.formats.kernel_file import read_kernel_file
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tuning import Timing, tune
from support import PIPELINE, cli, read_output, rms

RIGID = Joint(400, 1e-9, delay=0)


def tuned(values, order=1, rate=1000, lag=0, max_gain=None, **loop):
    settings = {"lag": lag, "max_gain": max_gain, "loop": LoopSettings.parse(**loop)}
    return tune(values, Timing.uniform(len(values), rate), order, other_lags=False, **settings)


def phase(kernel, hertz):
    return np.angle(kernel.response(hertz / 1000) / 1j**kernel.order, deg=True)


def write(path, values):
    table = np.c_[np.arange(len(values)) / 1000, values]
    np.savetxt(path, table, "%.9f", ",", header="t,x", comments="")


@pytest.mark.parametrize(("crossover", "delay"), [(2, 1), (7, 2.5), (13, 1)])
def test_it_holds_every_joint_and_beats_the_plain_filters_that_do(crossover, delay):
    values, velocity = encoder(12, seed=crossover, top=2)

    def error(weights):
        return rms((np.convolve(values, weights)[: len(values)] * 1000 - velocity)[2000:])

    weights = tuned(values, crossover=crossover, loop_delay=delay / 1000).kernel.weights
    for gain in 0.63, 1.58:
        assert not unstable_at(weights, crossover, gain=gain, delay=delay)
    better = (each for each in by_hand() if 0.95 * error(each) < error(weights))
    assert all(unstable_at(each, crossover, delay=delay) for each in better)


@pytest.mark.parametrize("seed", [2, 3])
def test_with_no_crossover_a_velocity_still_holds_an_ordinary_loop_on_a_mass(seed):
    tuning = tuned(encoder(12, seed, top=3)[0])
    assert all(RIGID.holds(tuning.kernel.weights, hertz, 1.25) for hertz in (1, 3, 6, 10))
    assert not tuning.notes


def test_margins_that_nobody_asked_for_are_told_of_when_they_cost_much(monkeypatch):
    values = np.sin(np.arange(8000) * 0.006) + np.random.default_rng(0).normal(0, 0.05, 8000)
    assert not any("margins" in note for note in tuned(values).notes)
    monkeypatch.setattr("slopeline.tuning.tuner.COSTLY", 1.02)  # they seldom cost a fit more
    held, free = tuned(values), tuned(values, crossover="none")
    assert held.error > 1.02 * free.error
    (note,) = (note for note in held.notes if "margins" in note)
    assert "`--crossover HZ`" in note
    assert "`--crossover none`" in note
    assert not any("margins" in note for note in free.notes)


@pytest.mark.parametrize(("hertz", "limits"), [(8, {"lag": 2}), (5, {"max_gain": 90}), (60, {})])
def test_a_rigid_machine_keeps_its_phase_and_its_gain_margin(hertz, limits):
    loop = {"crossover": hertz, "resonance": "none", "loop_delay": 0}
    kernel = tuned(encoder(12, 4, top=2)[0], **loop, **limits).kernel
    assert abs(phase(kernel, hertz)) <= 15
    assert kernel.peak_gain * 1000 <= limits.get("max_gain", np.inf)
    assert all(RIGID.holds(kernel.weights, hertz * n, gain) for n in (0.3, 1) for gain in (0.5, 2))


@pytest.mark.parametrize("order", [0, 2])
def test_other_orders_keep_their_phase(order):
    assert abs(phase(tuned(encoder(12, 4, top=2)[0], order, crossover=10).kernel, 10)) <= 15


@pytest.mark.parametrize("settings", [{"crossover": 400}, {"crossover": 30, "lag": 7}])
def test_a_loop_that_is_too_fast_is_refused_with_one_that_works(settings):
    values = encoder(6, 4, top=2)[0]
    with pytest.raises(SettingError, match=r"crossover: .*sample faster") as refusal:
        tuned(values, **settings)
    top = float(re.search(r"that works is (\S+) Hz", str(refusal.value))[1])
    assert not unstable_at(tuned(values, **settings | {"crossover": top}).kernel.weights, top)


def test_the_report_states_a_safe_crossover_for_an_angle_that_wraps(tmp_path):
    values, velocity = encoder(12, 5, top=3)
    write(tmp_path / "a.csv", (values + np.arange(len(values)) * 0.004) % (2 * np.pi))
    wrap = "--wrap", 2 * np.pi
    report = cli("tune", "a.csv", *wrap, "-o", "k.yaml", cwd=tmp_path).stdout
    hertz = float(re.search(r"safe up to a crossover of (\S+) Hz, with 1 ms of delay", report)[1])
    kernel = read_kernel_file(tmp_path / "k.yaml").kernel
    assert not unstable_at(kernel.weights, hertz, gain=1.55)
    table = cli("diff", "a.csv", *wrap, "--kernel", "k.yaml", cwd=tmp_path).stdout
    estimate = read_output(table)["d1.x"]
    assert np.isnan(estimate).sum() == kernel.length - 1
    assert np.nanmax(np.abs(estimate - velocity - 4)) < 0.2


def test_the_file_is_written_though_nobody_reads_the_report(tmp_path):
    write(tmp_path / "a.csv", encoder(4, 1)[0])
    command = [*PIPELINE, "tune", "a.csv", "-o", "k.yaml"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        process.stdout.close()
        assert process.wait() == 0
    assert read_kernel_file(tmp_path / "k.yaml").rate == 1000
