from fractions import Fraction

import numpy as np
import pytest

from filter_support import MS, frame_of, jittery, make, run
from slopeline.errors import SettingError
from slopeline.frame import SECOND
from support import run_pushed

EPOCH = 1_700_000_000 * SECOND


def tone(hertz, t):
    return np.sin(2 * np.pi * hertz * t / SECOND + 1)


@pytest.mark.parametrize("rate", [100, 285.7, 1000, 3000])
def test_a_polynomial_is_exact_on_a_grid_of_whole_multiples(rate):
    t = jittery(400, jitter=0.4) + 123_456
    curve = np.polynomial.Polynomial([1, -2, 30, -40, 50, 60])
    out = run(make("resample", rate=rate), frame_of({"x": curve(t / SECOND)}, t + EPOCH))
    step = SECOND / Fraction(str(rate))
    first = -(-(int(t[0]) + EPOCH) // step)
    grid = [(first + n) * step for n in range(len(out["t"]))]
    assert out["t"].tolist() == [round(time) for time in grid]
    assert grid[-1] <= int(t[-1]) + EPOCH < grid[-1] + step
    reach = 6 * max(step, MS)
    inner = (out["t"] >= t[0] + EPOCH + round(reach)) & (out["t"] <= t[-1] + EPOCH - round(reach))
    np.testing.assert_array_equal(np.isfinite(out["x"]), inner)
    exact = curve(np.array([float((time - EPOCH) / SECOND) for time in grid]))
    np.testing.assert_allclose(out["x"][inner], exact[inner], rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("hertz", "jitter", "most"),
    [
        (10, 0.2, 3e-4),
        (20, 0, 0.04),
        (50.1, 0, 0.006),
        (80, 0, 1e-4),
        (80, 0.2, 0.002),
        (270, 0.2, 0.03),
        (420, 0.2, 0.08),
    ],
)
def test_slow_tones_pass_and_fast_ones_do_not_alias(hertz, jitter, most):
    t = jittery(4000, jitter=jitter)
    out = run(make("resample", rate=100), frame_of({"x": tone(hertz, t)}, t if jitter else None))
    error = out["x"] - (tone(hertz, out["t"]) if hertz < 50 else 0)
    assert np.sqrt(2 * np.nanmean(error**2)) < most


@pytest.mark.parametrize("rate", [100, 300, 1000])
def test_a_third_derivative_survives(rate):
    t = jittery(2000, jitter=0.3)
    out = run(make("resample", rate=rate), frame_of({"x": tone(2, t)}, t))
    error = out["x"] - tone(2, np.arange(len(out["t"])) * (SECOND / rate) + out["t"][0])
    assert np.nanmax(np.abs(np.diff(error, 3))) * rate**3 < 1e-4 * (4 * np.pi) ** 3


def test_samples_already_on_the_grid_stay_as_they_are():
    x = np.random.default_rng(0).normal(size=50)
    out = run(make("resample", rate=1000), frame_of({"x": x}))
    np.testing.assert_allclose(out["x"][4:-4], x[4:-4], atol=1e-12)


def test_bunched_samples_give_no_wild_values():
    t = np.arange(400) // 16 * 16 * MS + np.arange(400) % 16 * 1000
    block = make("resample", rate=1000)
    out = run(block, frame_of({"x": np.random.default_rng(0).uniform(-1, 1, 400)}, t))
    assert not (np.abs(out["x"]) > 8).any()
    assert block.counters["empty_rows"] > 300


def test_no_filter_bridges_the_grid_points_that_a_gap_left_out():
    t = np.r_[0:100, 150:250] * MS
    blocks = {
        "even": {"type": "resample", "input": "in", "rate": 500},
        "speed": {"type": "differentiator", "input": "even", "length": 31, "max_gap": 10},
    }
    out, _ = run_pushed(blocks, {"x": t / SECOND}, t)
    speed = list(out.values())[1]
    np.testing.assert_allclose(speed[np.isfinite(speed)], 1, atol=1e-6)
    assert np.isfinite(speed).sum() == 16


def test_feeds_with_different_clocks_line_up():
    clocks = jittery(300, 7 * MS) + 3 * MS, jittery(2000, seed=1) + 777
    a, b = (
        run(make("resample", rate=60), frame_of({"x": tone(1, t)}, t, step=np.diff(t).mean()))
        for t in clocks
    )
    shared, in_a, in_b = np.intersect1d(a["t"], b["t"], return_indices=True)
    assert len(shared) >= 119
    assert np.nanmax(np.abs(a["x"][in_a] - b["x"][in_b])) < 1e-8


def test_a_vast_ratio_is_refused():
    with pytest.raises(SettingError, match="two steps"):
        run(make("resample", rate=1e8), frame_of({"x": [1, 2]}))
