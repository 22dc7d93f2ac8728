"""What `pipeline check` says of a loop, against the roots of the same loop."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from filter_support import frame_of, make, run
from machine_support import Joint, unstable_at
from slopeline import design
from slopeline.cli import pipeline
from slopeline.errors import ConfigError
from slopeline.formats.kernel_file import KernelFile, write_kernel_file
from slopeline.tuning.online import as_integers
from support import ROBOT, write_config


@pytest.fixture
def check(tmp_path):
    def shown(block, *flags):
        blocks = {"s": {"type": "simulator"}, "v": {"type": "differentiator", "input": "s"} | block}
        words = ["check", write_config(tmp_path, blocks), *flags]
        text = CliRunner().invoke(pipeline, list(map(str, words)), catch_exceptions=False).stdout
        return json.loads(text)["outputs"]["v"].get("crossover") if "--json" in flags else text

    return shown


def line_of(text, name="v"):
    return [line for line in text.splitlines() if line.startswith(f"{name} ")][-1]


def assert_ranges_are_true(spans, weights, crossover, **joint):
    """Away from their edges, which are known to 1.5%."""
    edges = np.array([edge or np.inf for span in spans for edge in span])
    loads = [0.5] if joint.get("sensor") == "load" else [0.5, 0.3, 0.1]
    for hertz in np.geomspace(2.1 * crossover, 900, 30):
        if not (abs(edges / hertz - 1) < 0.03).any():
            holds = all(Joint(hertz, load, **joint).holds(weights, crossover) for load in loads)
            assert holds == (np.searchsorted(edges, hertz) % 2 == 0), (hertz, spans)


@pytest.mark.parametrize("seed", range(8))
def test_the_unstable_resonances_are_those_at_which_a_joint_oscillates(check, seed):
    random = np.random.default_rng(seed)
    crossover = round(float(np.exp(random.uniform(1, 3.5))), 1)
    shape = {"length": max(int(random.uniform(0.08, 0.22) * 1000 / crossover), 5)}
    shape["family"] = ["min-noise", "savgol", "holoborodko"][seed % 3]
    delay = round(random.uniform(0, 30 / crossover), 2)
    found = check(shape, "--crossover", crossover, "--loop-delay", delay / 1000, "--json")
    weights = design(**shape).weights
    assert found["stable"] == (not found["unstable_resonances_hz"])
    assert_ranges_are_true(found["unstable_resonances_hz"], weights, crossover, delay=delay)
    on_load = found["unstable_resonances_on_load_hz"]
    assert_ranges_are_true(on_load, weights, crossover, delay=delay, sensor="load")


def test_a_trackers_velocity_is_judged_as_it_runs(check):
    impulse = np.eye(1, 2000, 1000)[0]
    out = run(make("tracker", bandwidth=12, order=2), frame_of({"x": impulse}))
    found = check({"type": "tracker", "bandwidth": 12, "order": 2}, "--crossover", 8, "--json")
    assert found["unstable_resonances_hz"]
    assert_ranges_are_true(found["unstable_resonances_hz"], out["x.velocity"][1000:] / 1000, 8)


def test_a_fusion_is_judged_with_the_loops_delay(check):
    fusion = {"type": "fusion", "position": "joint1", "acceleration": "joint2", "bandwidth": 5}
    assert "safe;" in line_of(check(fusion, "--crossover", 5), "v.velocity")
    late = check(fusion, "--crossover", 5, "--loop-delay", 0.01)
    assert "UNSTABLE with a resonance from" in line_of(late, "v.velocity")


@pytest.mark.parametrize(("hertz", "verdict"), [(5, "safe;"), (10, "thin"), (25, "UNSTABLE on")])
def test_the_margins_on_a_rigid_mass(check, hertz, verdict):
    block, flags = {"family": "min-noise", "length": 32}, ("--resonance", "none")
    found = check(block, "--crossover", hertz, *flags, "--json")
    weights, rigid = design(**block).weights, Joint(400, 1e-9)
    assert found["stable"] == rigid.holds(weights, hertz)
    if found["stable"]:
        limit = 10 ** (found["gain_margin_db"] / 20)
        assert rigid.holds(weights, hertz, 0.99 * limit)
        assert not rigid.holds(weights, hertz, 1.01 * limit)
    assert verdict in line_of(check(block, "--crossover", hertz, *flags))


def test_an_outputs_own_line_names_the_resonances_and_a_crossover_that_is_safe(check):
    line = line_of(check({"bandwidth": 2.9}, "--crossover", 5))
    assert "UNSTABLE with a resonance from 10 to 28" in line
    assert "safe" not in line
    top = float(line.split("under ")[1].split()[0])
    assert check({"bandwidth": 2.9}, "--crossover", top, "--json")["safe"]
    assert not unstable_at(design(bandwidth=2.9, rate=1000).weights, top, gain=1.5)
    assert check({"bandwidth": 2.9}, "--crossover", 4, "--resonance", "60,inf", "--json")["safe"]


def test_a_loop_that_holds_with_no_margin_is_not_safe(check):
    weights = design(bandwidth=12, rate=1000).weights
    assert not unstable_at(weights, 3.2, np.geomspace(40, 120, 12))
    assert unstable_at(weights, 3.2, np.geomspace(40, 120, 12), gain=1.58)
    assert "thin margins at a resonance" in line_of(check({"bandwidth": 12}, "--crossover", 3.2))


def test_a_blocks_own_loop_is_judged_unless_flags_change_it(check):
    block = {"crossover": 4, "loop_delay": 0.003}
    text = check(block)
    assert "safe;" in line_of(text)
    assert "with 3 ms of delay and resonances from twice the crossover up" in text
    assert "If the sensor were on the load, v would oscillate" in text
    assert check(block, "--crossover", 3, "--json")["loop_delay_s"] == 0.003
    assert not check(block, "--loop-delay", 0.012, "--json")["stable"]
    assert check(block, "--crossover", "none", "--json") is None
    with pytest.raises(ConfigError, match="--resonance: describes a loop"):
        check({"bandwidth": 4}, "--resonance", "20,30")


def test_each_channel_of_a_kernel_file_gets_its_own_verdict(check, tmp_path):
    safe, shaky = (
        as_integers(np.r_[k.weights, np.zeros(84 - k.length)], 1)
        for k in (design(crossover=5, rate=1000), design(bandwidth=2.9, rate=1000))
    )
    write_kernel_file(tmp_path / "k.yaml", KernelFile(1000, safe, {"hip": safe, "knee": shaky}))
    text = check({"kernel": "k.yaml"}, "--crossover", 5)
    assert "safe;" in line_of(text, "v.hip")
    assert "UNSTABLE" in line_of(text, "v.knee")


def test_the_sample_config_is_safe_and_its_plot_has_the_open_loop(tmp_path):
    plot = tmp_path / "loop.svg"
    shown = CliRunner().invoke(pipeline, ["check", str(ROBOT), "--plot", str(plot)])
    assert "safe;" in line_of(shown.stdout, "velocity")
    assert "open loop" in plot.read_text()
    assert "unstable" not in plot.read_text()
    shaky = "--set", "velocity.bandwidth=2.9", "--crossover", "5"
    CliRunner().invoke(pipeline, ["check", str(ROBOT), *shaky, "--plot", str(plot)])
    assert "unstable" in plot.read_text()
