from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slopeline import ConfigError, Filter, design
from slopeline.kernels.fixed_point import integer_taps

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def whole(filter_, x, t_ns=None, cuts=()):
    parts = [
        filter_.feed(x[a:b], t_ns=None if t_ns is None else t_ns[a:b])
        for a, b in pairwise([0, *cuts, None])
    ]
    return np.concatenate([part for part in (*parts, filter_.flush()) if part.size])


def exact(kernel, x):
    x = x.tolist()
    sums = (
        sum(tap * x[n - k] for k, tap in enumerate(kernel.taps))
        for n in range(kernel.length - 1, len(x))
    )
    return np.array([float(Fraction(total, kernel.denominator)) for total in sums])


@pytest.mark.usefixtures("each_core")
@pytest.mark.parametrize("arithmetic", ["fixed", "float"])
@pytest.mark.parametrize(("order", "expected"), [(0, None), (1, None), (2, None), (3, 12)])
@pytest.mark.parametrize("lag", [0, 2, 4])
def test_scale_sign_and_time(arithmetic, order, expected, lag):
    t = np.arange(40) / 8
    cubic = np.polynomial.Polynomial([1, -3, 0.5, 2])
    filter_ = Filter(design(order, length=9, degree=4, lag=lag), rate=8, arithmetic=arithmetic)
    out = whole(filter_, cubic(t))
    valid = slice(8 - lag, 40 - lag)
    np.testing.assert_allclose(out[valid], cubic.deriv(order)(t[valid]), rtol=1e-9, atol=1e-9)
    assert np.isnan(np.delete(out, valid)).all()  # never an overshoot from a state of zeros


def messy(seed):
    """A signal with everything that makes a filter change course, and its stamps."""
    random = np.random.default_rng(seed)
    count = 150
    steps = np.where(random.random(count) < 0.1, random.integers(600, 1500, count), 1000) * 1000
    steps[90:] *= int(random.choice([1, 3, 20]))
    steps[random.integers(count, size=3)] = random.choice([0, -(10**6), 10**8, -(10**9)], 3)
    x = random.normal(size=(count, 3)).cumsum(axis=0)
    x[:, 1] *= 10.0 ** np.linspace(0, random.integers(10), count)
    x[:, 2] = np.rint(x[:, 2] * 10.0 ** np.linspace(0, 15, count))
    x[random.integers(count, size=3), random.integers(3, size=3)] = [np.nan, np.inf, 0.5]
    order = int(random.integers(4))
    length = order + 2 + int(random.integers(12))
    kernel = design(order, length=length, lag=int(random.choice([0, length // 2, length - 1])))
    options = {
        "boundary": random.choice(["fit", "missing"]),
        "arithmetic": random.choice(["fixed", "fixed", "float"]),
        "rate": 1000 if random.random() < 0.3 else None,
    }
    return lambda: Filter(kernel, **options), x, steps.cumsum()


@given(st.integers(0, 2**32), st.lists(st.integers(0, 150), max_size=30))
def test_any_chunking_gives_the_same_bits(seed, cuts):
    make, x, t = messy(seed)
    at_once = whole(make(), x, t)
    np.testing.assert_array_equal(whole(make(), x, t, sorted(cuts)), at_once)
    np.testing.assert_array_equal(whole(make(), x, t, range(1, 150)), at_once)


def test_the_two_cores_give_the_same_bits(use_twin):
    cases = [messy(seed) for seed in range(60)]
    first = [whole(make(), x, t) for make, x, t in cases]
    use_twin()
    for (make, x, t), expected in zip(cases, first, strict=True):
        np.testing.assert_array_equal(whole(make(), x, t), expected)


@pytest.mark.usefixtures("each_core")
@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("bits", [12, 31, 52, 63])
def test_integers_match_a_big_integer_oracle(order, bits):
    x = np.random.default_rng(bits).integers(1 - 2**bits, 2**bits - 1, 200)
    x[50:70] = [2**bits - 1, 2**bits - 1, 1 - 2**bits, 1 - 2**bits] * 5
    kernel = design(order, length=11)
    out = whole(Filter(kernel, rate=1), x)[10:]
    np.testing.assert_allclose(out, exact(kernel, x), rtol=0, atol=2.0 ** (bits - 51))


@pytest.mark.usefixtures("each_core")
@pytest.mark.parametrize("order", [1, 2, 3])
def test_small_moves_on_a_full_scale_offset_lose_nothing(order):
    x = 2**63 - 1 - np.random.default_rng(0).integers(0, 100, 100)
    kernel = design(order, length=15)
    np.testing.assert_array_equal(whole(Filter(kernel, rate=1), x)[14:], exact(kernel, x))


@pytest.mark.parametrize("length", [101, 1025])
@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("mode", ["causal", "centered"])
def test_taps_too_wide_for_the_accumulator(length, order, mode):
    kernel = design(order, length=length, mode=mode)
    taps, denominator = integer_taps(kernel)
    assert sum(map(abs, taps)) < 2**62
    for power in range(kernel.degree + 1):
        terms = [
            Fraction(tap * (kernel.lag - k) ** power, denominator) for k, tap in enumerate(taps)
        ]
        assert abs(sum(terms) - kernel.moment(power)) <= sum(map(abs, terms)) / 10**9
    out = Filter(kernel, rate=1000).feed(np.full(length + 5, 12345.625))
    assert out[-5:].tolist() == [0 if order else 12345.625] * 5


def test_a_kernel_beyond_fixed_point_is_refused():
    with pytest.raises(ConfigError, match="too wide a range for fixed point"):
        Filter(design(length=1025, degree=32), rate=1)


@pytest.mark.parametrize("arithmetic", ["fixed", "float"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_spoils_one_window_of_one_channel(arithmetic, bad):
    x = np.random.default_rng(1).normal(size=(50, 2))
    clean = whole(Filter(design(length=5), rate=10, arithmetic=arithmetic), x)
    x[20, 0] = bad
    clean[20:25, 0] = np.nan
    np.testing.assert_array_equal(
        whole(Filter(design(length=5), rate=10, arithmetic=arithmetic), x), clean
    )


def test_a_value_out_of_range_is_missing_counted_and_cured():
    x = np.arange(20) + 0.5
    x[10] = 1e12 + 0.5
    filter_ = Filter(design(length=3), rate=1)
    with pytest.warns(RuntimeWarning, match=r"1e\+12.*set `resolution` to 9e-04"):
        out = filter_.feed(x)
    assert np.flatnonzero(np.isnan(out)).tolist() == [0, 1, 10, 11, 12]
    assert filter_.counters["out_of_range"] == 1
    assert Filter(design(length=3), rate=1, resolution=9e-4).feed(x)[10] == pytest.approx(1.5e12)


def test_a_signal_too_small_for_its_resolution_is_reported():
    x = 1e-10 * np.sin(np.arange(300) / 10)
    with pytest.warns(RuntimeWarning, match="too little for a resolution"):
        whole(Filter(design(), rate=1), x)
    cured = Filter(design(), rate=1, resolution=1e-19)
    np.testing.assert_allclose(
        whole(cured, x)[4:], 1e-11 * np.cos(np.arange(4, 300) / 10), atol=3e-13
    )
    assert not cured.counters


@pytest.mark.parametrize("mode", ["causal", "centered"])
@pytest.mark.parametrize("count", [3, 5, 30])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_fitted_ends_are_exact_on_polynomials(mode, count, offset):
    x = offset + 0.5 + np.arange(count) ** 2 / 4
    out = whole(Filter(design(0, length=9, degree=2, mode=mode), rate=1, boundary="fit"), x)
    x[: 2 if mode == "causal" else 0] = np.nan  # two samples fix no parabola
    np.testing.assert_allclose(out, x, rtol=0, atol=1e-9)


def test_a_causal_fit_uses_no_future_sample():
    x = np.random.default_rng(2).normal(size=12)
    make = lambda: Filter(design(length=9), rate=1, boundary="fit")  # noqa: E731
    np.testing.assert_array_equal(whole(make(), x[:6]), whole(make(), x)[:6])


def test_copy_and_reset():
    x = np.random.default_rng(3).normal(size=30)
    original = Filter(design(mode="centered"), rate=100)
    start = original.feed(x[:15])
    clone = original.copy()
    clone.feed([np.inf])
    assert (clone.counters, original.counters) == ({"out_of_range": 1}, {})
    np.testing.assert_array_equal(original.copy().feed(x[15:]), original.feed(x[15:]))
    original.reset()
    np.testing.assert_array_equal(original.feed(x[:15]), start)
    assert original.t_ns.tolist() == [n * 10**7 for n in range(13)]


def test_the_caller_may_reuse_its_buffer():
    filter_, buffer = Filter(design(length=3), rate=1, arithmetic="float"), np.zeros(1)
    for n in range(4):
        buffer[0] = 2 * n
        latest = filter_.feed(buffer)
    assert latest.tolist() == [2]


def test_wrong_calls_are_explained():
    with pytest.raises(ConfigError, match="Pass t, or make the Filter with a rate"):
        Filter(design()).feed([1.0])
    with pytest.raises(ConfigError, match="Did you mean 'float'"):
        Filter(design(), arithmetic="floot")
    filter_ = Filter(design(), rate=1)
    filter_.feed([[1.0, 2.0]])
    with pytest.raises(ConfigError, match=r"reset\(\)"):
        filter_.feed([[1.0, 2.0, 3.0]])


@pytest.mark.usefixtures("each_core")
def test_the_short_way_gives_the_same_bits_and_times():
    x = (
        np.random.default_rng(4).normal(size=(3000, 4))[:, ::2]
        * np.geomspace(1, 1e9, 3000)[:, None]
    )
    x[[700, 2900], 0] = np.nan, np.inf
    kernel = design(0, length=25)
    filter_ = Filter(kernel, rate=3)
    parts = [(filter_.feed(x[n : n + 2]), filter_.t_ns) for n in range(0, 3000, 2)]
    values, times = map(np.concatenate, zip(*parts, strict=True))
    np.testing.assert_array_equal(values, Filter(kernel, rate=3).feed(x))
    np.testing.assert_array_equal(times, np.rint(np.arange(3000) * 1e9 / 3))
    assert "lost" not in filter_.counters
