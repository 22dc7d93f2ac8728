"""`uncertainty`, against the true error on signals whose derivatives are known."""

import numpy as np
import pytest

from filter_support import MS, cut, frame_of, jittery, make, run
from slopeline import Chain
from slopeline.config import load
from slopeline.errors import ConfigError, SettingError
from slopeline.frame import Gap
from support import assert_same_bits, cli, read_output, rms, run_pushed, run_whole, write_config

ROWS = 6000
T = np.arange(ROWS) / 1000
LATE = slice(ROWS // 2, -200)


def motion(t, order=0):
    return sum(w ** (order - 1) * np.sin(w * t + w + order * np.pi / 2) for w in (5, 13, 21))


def noisy(t=T, noise=1e-3, seed=0):
    return motion(t) + np.random.default_rng(seed).normal(0, noise, len(t))


def honesty(out, name, truth, rows=LATE):
    """The stated RMS error over the true one."""
    return rms(out[f"{name}.std"][rows]) / rms((out[name] - truth)[rows])


@pytest.mark.parametrize(
    ("kind", "settings", "order"),
    [
        ("differentiator", {}, 1),  # all noise
        ("differentiator", {"bandwidth": 1}, 1),  # all lag
        ("differentiator", {"bandwidth": 4, "order": 2}, 2),
        ("differentiator", {"bandwidth": 8, "mode": "centered"}, 1),
        ("smoother", {"bandwidth": 10}, 0),
        ("fir", {"taps": [1, 0, 0, 0, -1], "denominator": 4, "order": 1}, 1),
    ],
)
def test_it_is_the_true_error_and_leaves_the_values_alone(kind, settings, order):
    frame = frame_of({"x": noisy(), "y": 10 * noisy(seed=1)})
    out = run(make(kind, uncertainty=True, **settings), frame)
    assert list(out)[2:] == ["x", "y", "x.std", "y.std"]
    assert 0.75 < honesty(out, "x", motion(T, order)) < 1.35
    assert 0.75 < honesty(out, "y", 10 * motion(T, order)) < 1.35
    assert_same_bits(run(make(kind, **settings), frame), dict(list(out.items())[:4]))


def test_each_state_of_a_tracker_and_of_a_fusion():
    sensed = motion(T, 2) + 0.3 + np.random.default_rng(1).normal(0, 1, ROWS)
    frame = frame_of({"x": noisy(), "accel": sensed})
    for block in (
        make("tracker", bandwidth=15, order=2, columns="x", uncertainty=True),
        make("fusion", bandwidth=5, uncertainty=True),
    ):
        out = run(block, frame)
        assert tuple(out)[2:] == block.outputs(frame.channels, False)
        for order, state in enumerate(["position", "velocity", "acceleration"]):
            assert 0.7 < honesty(out, f"x.{state}", motion(T, order)) < 1.7


def test_an_angular_velocity():
    half = noisy() / 2
    frame = frame_of({"qw": np.cos(half), "qx": 0 * T, "qy": 0 * T, "qz": np.sin(half)})
    out = run(make("angular_velocity", length=20, uncertainty=True), frame)
    assert 0.75 < honesty(out, "z", motion(T, 1)) < 1.35


def test_it_rises_with_the_noise_and_with_a_move():
    moves = np.where(T > 4, np.sin(30 * (T - 4)) ** 3, 0)
    speed = np.where(T > 4, 90 * np.sin(30 * (T - 4)) ** 2 * np.cos(30 * (T - 4)), 0)
    x = moves + np.random.default_rng(0).normal(0, np.where(T < 2, 1e-3, 5e-3))
    out = run(make("differentiator", bandwidth=5, uncertainty=True), frame_of({"x": x}))
    for start in 1000, 2500, 4200:
        assert 0.6 < honesty(out, "x", speed, slice(start, start + 1000)) < 1.5


def test_uneven_timestamps_and_missing_samples():
    t = jittery(ROWS)
    x = noisy(t / 1e9)
    x[100::53] = np.nan
    block = make("differentiator", bandwidth=4, uncertainty=True)
    out = run(block, frame_of({"x": x}, t))
    known = np.flatnonzero(np.isfinite(out["x"]))
    assert 0.7 < honesty(out, "x", motion(t / 1e9, 1), known[ROWS // 2 :]) < 1.4
    assert np.isnan(out["x.std"][np.isnan(out["x"])]).all()


@pytest.mark.parametrize("mode", ["causal", "centered"])
def test_gaps_and_chunks(mode):
    """Two lost samples are bridged. After a gap of unknown length, the error is found anew."""
    x = noisy()[:1800]
    frames = [
        frame_of({"x": x[:600]}),
        frame_of({"x": x[602:900]}, start=602, gap=Gap.LOSS, lost=2),
        frame_of({"x": x[1200:]}, start=1200, gap=Gap.LOSS),
    ]
    settings = {"length": 21, "mode": mode, "boundary": "fit", "max_missing": 2}
    whole, *others = (
        run(make("differentiator", uncertainty=True, **settings), *cut(frames, size))
        for size in (ROWS, 1, 7)
    )
    for other in others:
        assert_same_bits(whole, other)
    known = dict(zip(whole["t"] // MS, np.isfinite(whole["x.std"]), strict=True))
    assert [known[row] for row in (20, 590, 610, 880, 1220, 1780)] == [0, 1, 1, 1, 0, 1]
    assert known[899] == known[1799] == (mode == "causal")  # a fitted end is less accurate


def test_a_chain_gives_the_same_from_past_samples_alone():
    x, settings = noisy()[:700], {"length": 12, "uncertainty": True}
    blocks = {
        "in": {"type": "push_source", "rate": 1000, "arithmetic": "float"},
        "v": {"type": "differentiator", "input": "in", **settings},
    }
    with Chain({"blocks": blocks}) as chain:
        stepped = [chain.step({"x": value})["v.x.std"] for value in x[:300]]
        copy = chain.copy()
        stepped += [copy.step({"x": value})["v.x.std"] for value in x[300:600]]
    whole = run(make("differentiator", **settings), frame_of({"x": x}))["x.std"]
    np.testing.assert_array_equal(stepped, whole[:600])
    assert np.isfinite(stepped[-1])


async def test_after_a_join_of_two_rates():
    arm = {"type": "simulator", "joints": 1, "realtime": False, "duration": 2}
    velocity = {"type": "differentiator", "length": 8, "uncertainty": True}
    blocks = {"a": arm, "b": arm | {"rate": 400}, "v": velocity | {"input": ["a", "b"]}}
    joined, _ = await run_whole(blocks)
    alone, _ = await run_whole({"b": blocks["b"], "v": velocity | {"input": "b"}})
    assert list(joined)[1:] == ["v.a.joint1", "v.b.joint1", "v.a.joint1.std", "v.b.joint1.std"]
    own = joined["v.b.joint1.std"][np.isin(joined["t"], alone["t"])]
    np.testing.assert_array_equal(own, alone["v.joint1.std"])
    assert np.isfinite(own[-1])


def test_diff_has_a_column_for_it(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[T, noisy()], delimiter=",", header="t,x", comments="")
    done = cli("diff", tmp_path / "a.csv", "--bandwidth=8", "--order=0,1", "--uncertainty")
    out = read_output(done.stdout)
    assert list(out) == ["t", "d0.x", "d0.x.std", "d1.x", "d1.x.std"]
    assert 0.75 < honesty(out, "d1.x", motion(T, 1)) < 1.35


def test_an_error_that_is_not_yet_known_is_no_fault():
    x = noisy()[:400]
    x[300] = np.nan
    block = {"type": "differentiator", "input": "in", "bandwidth": 2, "uncertainty": True}
    out, stats = run_pushed({"v": block}, {"x": x}, rate=1000)
    assert np.isnan(out["v.x.std"]).mean() > 0.5
    assert "often_missing" not in stats["v"]
    assert stats["v"]["missing_share"] == pytest.approx(np.isnan(out["v.x"]).mean())


def test_what_is_refused(tmp_path):
    blocks = {
        "arm": {"type": "simulator"},
        "x": {"type": "smoother", "input": "arm", "uncertainty": True},
    }
    config = write_config(tmp_path, blocks)
    cli("check", config)
    assert "Remove `uncertainty`" in cli("export", config, "-o", tmp_path / "c", status=2).stderr
    blocks |= {"s": {"type": "select", "input": "x"}, "v": {"type": "differentiator", "input": "s"}}
    with pytest.raises(ConfigError, match=r"'v' would filter the \.std channels"):
        load({"blocks": blocks})
    blocks["s"]["columns"] = ["joint1"]
    load({"blocks": blocks})
    with pytest.raises(SettingError, match="error is not defined"):
        make("fir", taps=[1, 1], uncertainty=True)
