from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import savgol_filter

from slopeline import ConfigError, Filter, design, differentiate, smooth
from slopeline.errors import ignoring_warnings


@given(st.integers(0, 2**32), st.integers(0, 3), st.sampled_from(["causal", "centered"]))
def test_fit_is_exact_on_polynomials(seed, order, mode):
    random = np.random.default_rng(seed)
    t_ns = random.integers(3 * 10**7, 17 * 10**7, 60).cumsum()
    degree = order + int(random.integers(3))
    polynomial = np.polynomial.Polynomial(random.uniform(1, 2, degree + 1))
    kernel = design(order, length=degree + 3 | 1, degree=degree, mode=mode)
    filter_ = Filter(kernel)
    out = filter_.feed(polynomial(t_ns / 1e9), t_ns=t_ns)
    truth = polynomial.deriv(order)(filter_.t_ns / 1e9)
    start = kernel.length - 1 - kernel.lag
    np.testing.assert_allclose(out[start:], truth[start:], rtol=1e-6)


@pytest.mark.parametrize("order", range(4))
def test_fit_is_the_least_change_to_the_taps(order):
    random = np.random.default_rng(order)
    kernel = design(order, length=9, lag=3)
    t = random.uniform(0.7, 1.3, 9).cumsum()
    x = random.normal(size=9)
    step = (t[-1] - t[0]) / 8
    rules = np.vander((t[::-1] - t[5]) / step, kernel.degree + 1, increasing=True).T
    wanted = factorial(order) * np.eye(kernel.degree + 1)[order]
    taps = kernel.weights + np.linalg.lstsq(rules, wanted - rules @ kernel.weights)[0]
    out = differentiate(x, t, order=order, length=9, lag=3)
    assert out[5] == pytest.approx(taps @ x[::-1] / step**order, rel=1e-9)


@pytest.mark.parametrize("order", range(4))
def test_fit_meets_the_uniform_kernel_as_jitter_vanishes(order):
    random = np.random.default_rng(0)
    x, shake = random.normal(size=50), random.uniform(-1, 1, 50)
    even = differentiate(x, rate=1, order=order, length=9)
    for jitter in 1e-2, 1e-5, 1e-8:
        with ignoring_warnings():
            uneven = differentiate(x, np.arange(50) + jitter * shake, order=order, length=9)
        assert 0 < abs(uneven - even).max() < 10 * jitter


@pytest.mark.parametrize("arithmetic", ["fixed", "float"])
def test_pairs_matches_its_formula(arithmetic):
    random = np.random.default_rng(5)
    t_ns, x = random.integers(7 * 10**6, 13 * 10**6, 30).cumsum(), random.normal(size=30)
    t, c = t_ns / 1e9, {1: 5 / 32, 2: 4 / 32, 3: 1 / 32}
    formula = [
        sum(c[k] * 2 * k * (x[n + k] - x[n - k]) / (t[n + k] - t[n - k]) for k in c)
        for n in range(3, 27)
    ]
    pairs = Filter(design(length=7, mode="centered"), irregular="pairs", arithmetic=arithmetic)
    np.testing.assert_allclose(pairs.feed(x, t_ns=t_ns)[3:], formula, atol=1e-7)


def test_pairs_is_for_a_centered_first_derivative():
    with pytest.raises(ConfigError, match="irregular: pairs suits only"):
        Filter(design(), irregular="pairs")


def test_offline_float_times_keep_their_precision():
    t = np.random.default_rng(1).uniform(0.5e-3, 1.5e-3, 200).cumsum()
    np.testing.assert_allclose(differentiate(t**4 + t**3, t, order=3), 24 * t + 6, rtol=1e-6)


def test_offline_savgol_matches_scipy_on_any_axis():
    x = np.random.default_rng(2).normal(size=(4, 30, 20))
    for axis in 1, 2, -1:
        ours = differentiate(x, rate=50, order=2, axis=axis, length=9, degree=3, family="savgol")
        np.testing.assert_allclose(ours, savgol_filter(x, 9, 3, 2, 0.02, axis), atol=1e-8)
    np.testing.assert_allclose(
        smooth(x, length=7, degree=2, family="savgol"), savgol_filter(x, 7, 2)
    )


def test_offline_unsigned_integers_do_not_wrap():
    falling = np.arange(200, 0, -10, dtype=np.uint8)
    np.testing.assert_allclose(differentiate(falling, rate=1), -10)
    np.testing.assert_allclose(differentiate(falling.astype(np.int64) + 2**62, rate=1), -10)


def test_offline_times_in_every_form_agree():
    x = np.random.default_rng(3).normal(size=40)
    ms = np.arange(40) * 5
    expected = differentiate(x, rate=200, order=2)
    dates = np.datetime64("2026-01-01") + ms.astype("timedelta64[ms]")
    for times in {"t": ms / 1000}, {"t": 1.7e9 + ms / 1000}, {"t": dates}, {"t_ns": ms * 10**6}:
        np.testing.assert_allclose(differentiate(x, order=2, **times), expected, rtol=1e-9)
    np.testing.assert_allclose(differentiate(x, ms / 1000, rate=200, order=2), expected, rtol=1e-9)


def test_offline_keeps_the_shape_across_repeats_and_gaps():
    t = np.r_[0:10, 9, 10:20, 100:110] / 10
    x = 3 * t + 50 * (t > 5)
    with pytest.warns(RuntimeWarning) as caught:
        out = differentiate(x, t)
    assert [str(w.message)[:18] for w in caught] == [
        "1 repeated or back",
        "the time has 1 gap",
        "by their times, 80",
    ]
    np.testing.assert_allclose(out, np.where(np.arange(31) == 10, np.nan, 3))


def test_offline_edge_cases():
    assert differentiate([], rate=1).shape == (0,)
    assert np.isnan(differentiate([1.0, 2.0], rate=1)).all()
    with pytest.raises(ConfigError, match="needs a spacing"):
        differentiate([1.0, 2.0, 3.0])
    with pytest.raises(ConfigError, match="x has 3 samples"):
        differentiate([1.0, 2.0, 3.0], [0, 1])
