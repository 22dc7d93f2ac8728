"""A velocity that knows the commanded torque, from `tune` to a closed loop."""

import json

import numpy as np
import pytest

from filter_support import frame_of, make, run
from fusion_support import write_csv
from machine_support import COUNT, Joint
from slopeline import Chain, SettingError
from slopeline.formats.fused_file import read_fused_file
from slopeline.tuning import Timing
from slopeline.tuning.fused_tuner import tune_fused
from support import cli, read_output, rms, write_config

RATE, GAIN = 250, -370.0
T = np.arange(16 * RATE) / RATE
OMEGA = 2 * np.pi * np.array([0.23, 0.41, 0.67, 1.1, 1.7, 2.3])


def motion(t, order=0):
    return (np.sin(np.outer(t, OMEGA) + OMEGA**2 + order * np.pi / 2) * OMEGA ** (order - 1)).sum(1)


def current(t, inertia=1.0, weight=0.0):
    """Against gravity, and viscous and dry friction."""
    forces = 6 * np.sin(motion(t)) + 0.8 * motion(t, 1) + 0.5 * np.sign(motion(t, 1))
    return GAIN * (inertia * motion(t, 2) + forces + weight)


def angle(t):
    return np.round(motion(t) / COUNT / 4) * COUNT * 4


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    log = write_csv(folder / "log.csv", T, x=angle(T), u=current(T + 0.002))
    flags = "--columns", "x", "--command", "u", "--crossover", 2, "--max-taps", 90
    cli("tune", log, *flags, "-o", folder / "k.yaml")
    return folder / "k.yaml"


def fused(kernel, x, u):
    block = make("fusion", kernel=kernel)
    return run(block, frame_of({"x": x, "u": u}, step=1e9 / RATE)), block.counters


def test_it_learns_the_gain_and_the_delay(tuned):
    kernel = read_fused_file(tuned).kernel
    assert kernel.gain == pytest.approx(GAIN, rel=0.01)
    assert kernel.delay == pytest.approx(-0.5, abs=0.1)
    out = read_output(cli("diff", tuned.with_name("log.csv"), "--kernel", tuned).stdout)
    assert rms((out["d1.x"] - motion(T, 1))[90:]) < 0.05


@pytest.mark.parametrize(("inertia", "most"), [(1, 0.05), (0.7, 0.12), (1.5, 0.2)])
def test_another_load_biases_nothing_and_is_no_fault(tuned, inertia, most):
    t = T[:1500] + 40
    plain, _ = fused(tuned, angle(t), current(t + 0.002, inertia))
    loaded, counters = fused(tuned, angle(t), current(t + 0.002, inertia, 20 * (t > 42)))
    np.testing.assert_allclose(loaded["x.velocity"][600:], plain["x.velocity"][600:], atol=1e-6)
    np.testing.assert_allclose((loaded["x.bias"] - plain["x.bias"])[600:], 20 * GAIN, rtol=1e-6)
    assert rms((plain["x.velocity"] - motion(t, 1))[90:]) < most
    assert not counters


@pytest.mark.parametrize("factor", [-1, 0, 1000])
def test_a_grossly_wrong_command_is_noticed(tuned, factor):
    t = T[:1000]
    out, counters = fused(tuned, angle(t), factor * current(t + 0.002))
    assert counters["distrusted"] > 800
    assert np.isnan(out["x.bias"][200:]).all()


def test_a_command_with_its_own_feed_is_that_of_the_cycle_before(tuned):
    t, source = T[:200], {"type": "push_source", "rate": RATE}
    x, u = angle(t), current(t + 0.006)
    block = {"type": "fusion", "input": ["e", "c"], "kernel": tuned}
    with Chain({"blocks": {"e": source, "c": source, "f": block}}) as chain:
        velocity = []
        for n in range(len(t)):
            velocity.append(chain.step({"x": x[n]}, t[n], source="e")["f.e.x.velocity"])
            chain.step({"u": u[n]}, t[n], source="c")
        assert not chain.counters["f"]
    expected = fused(tuned, x, np.r_[0, u[:-1]])[0]["x.velocity"]
    np.testing.assert_allclose(velocity[90:], expected[90:], atol=1e-9)


def holds(kernel, joint, crossover, inertia=1.0):
    """Whether the loop's characteristic polynomial has every root inside the unit circle."""
    on_position, on_command = (each.weights for each in kernel.pairs[1])
    (free, new, old), (p, d) = joint.steps, joint.gains(crossover)
    z = np.exp(1j * np.linspace(1e-5, np.pi, 4000))
    matrices = z[:, None, None] * np.eye(4) - free
    pushes = (new + old / z[:, None])[:, :, None]
    plant = np.linalg.solve(matrices, pushes)[:, 0, 0] / z ** int(joint.delay) / inertia
    x, u = (np.polyval(taps[::-1], 1 / z) for taps in (on_position, on_command))
    loop = np.linalg.det(matrices) / z**4 * (1 + d * u / z + (p + d * x) * plant)
    return abs(np.unwrap(np.angle(loop))[-1]) < 1


@pytest.mark.parametrize("crossover", [2, 6])
def test_check_closes_the_command_s_own_path(tuned, crossover, tmp_path):
    blocks = {"s": {"type": "push_source", "rate": RATE}}
    blocks["f"] = {"type": "fusion", "input": "s", "kernel": str(tuned)}
    report = cli("check", write_config(tmp_path, blocks), "--crossover", crossover, "--json")
    found = json.loads(report.stdout)["outputs"]["f"]["crossover"]
    kernel = read_fused_file(tuned).kernel
    assert found["safe"] or crossover > 2
    for hertz in np.geomspace(2.1 * crossover, 100, 7):
        spans = found["unstable_resonances_hz"]
        is_named = any(low <= hertz <= (high or np.inf) for low, high in spans)
        joints = (Joint(hertz, load, rate=RATE) for load in (0.2, 0.5))
        assert all(holds(kernel, joint, crossover) for joint in joints) != is_named
    rigid, margin = Joint(100, 1e-6, rate=RATE), 10 ** (found["gain_margin_db"] / 20)
    for share, expected in (0.95, True), (1.05, False):
        inertias = share * margin, 1 / (share * margin)
        assert all(holds(kernel, rigid, crossover, each) for each in inertias) == expected


@pytest.mark.parametrize(
    ("x", "u", "message"),
    [
        (angle(T), motion(T), "no steady gain"),
        (angle(T), 0 * T, "no steady gain"),
        (angle(T), current(1.37 * T), "no steady gain"),
        (np.sin(5 * T).round(3), np.sin(5 * T), "single sine"),
    ],
    ids=["goal", "zero", "another joint", "sine"],
)
def test_a_column_that_tells_no_inertia_is_refused(x, u, message):
    with pytest.raises(SettingError, match=f"command: .*{message}"):
        tune_fused(x, u, 2, Timing.uniform(len(T), RATE), is_command=True)
