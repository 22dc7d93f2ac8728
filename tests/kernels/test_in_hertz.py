"""Notches and band-passes, against SciPy's responses and a plain solution of their rules."""

from math import factorial

import numpy as np
import pytest
from scipy.signal import freqz

from slopeline import SettingError, design
from slopeline.kernels.fixed_point import integer_taps

pytestmark = pytest.mark.filterwarnings("error")


def over_ideal(kernel, hertz, rate):
    omega = 2 * np.pi * np.atleast_1d(hertz) / rate
    gain = freqz(kernel.weights, worN=omega)[1]
    return gain * np.exp(1j * omega * kernel.lag) / (1j * omega) ** kernel.order


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("mode", ["causal", "centered"])
@pytest.mark.parametrize(
    "shape", [{}, {"length": 61}, {"bandwidth": 4}, {"length": 101, "family": "holoborodko"}]
)
def test_a_notch_is_deep_and_polynomials_stay_exact(order, mode, shape):
    kernel = design(order, notch=[50, 150], rate=1000, mode=mode, **shape)
    assert np.abs(over_ideal(kernel, [50, 150], 1000)).max() < 1e-8
    assert integer_taps(kernel) == (kernel.taps, kernel.denominator)
    for power in range(order + 2):
        total = sum(tap * (kernel.lag - k) ** power for k, tap in enumerate(kernel.taps))
        assert total == (power == order) * factorial(order) * kernel.denominator
    assert kernel.delay == kernel.lag
    assert kernel.bandwidth() * 1000 >= shape.get("bandwidth", 0)


@pytest.mark.parametrize(
    ("family", "length", "zeros"), [("min-noise", 40, 2), ("holoborodko", 9, 4)]
)
def test_the_taps_are_the_smallest_that_obey_the_rules(family, length, zeros):
    u = 3.0 - np.arange(length)
    rows = [u**p for p in range(3)] + [(-1) ** u * u**p for p in range(zeros)]
    rows += [np.cos(0.4 * np.pi * u), np.sin(0.4 * np.pi * u)]
    kernel = design(1, length=length, lag=3, notch=200, rate=1000, family=family)
    np.testing.assert_allclose(kernel.weights, np.linalg.pinv(rows)[:, 1], atol=1e-9)


def test_a_bandwidth_near_a_notch_gets_a_higher_degree():
    kernel = design(1, bandwidth=25, notch=50, rate=1000, mode="centered")
    assert kernel.degree > 2
    assert np.abs(over_ideal(kernel, np.linspace(1, 25), 1000) - 1).max() <= 0.1


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize(
    ("low", "high", "rate", "notch"),
    [(5, 20, 1000, 50), (10, 11, 200, ()), (0.5, 30, 100, ()), (100, 200, 2000, 50)],
)
def test_a_band_pass_keeps_its_band_and_drops_what_is_slower(order, low, high, rate, notch):
    kernel = design(order, bandwidth=[low, high], notch=notch, rate=rate, mode="centered")
    assert np.abs(over_ideal(kernel, np.geomspace(low, high, 300), rate) - 1).max() <= 0.1
    assert np.abs(over_ideal(kernel, np.linspace(low / 50, low / 4), rate)).max() <= 0.1
    assert (np.abs(over_ideal(kernel, notch, rate)) < 1e-7).all()
    assert not any(kernel.moment(power) for power in range(order + 4))
    assert (kernel.delay, kernel.bandwidth(), kernel.degree) == (kernel.length // 2, 0, None)
    edges = np.multiply(kernel.passband(), rate)
    np.testing.assert_allclose(np.abs(over_ideal(kernel, edges, rate) - 1), 0.1, atol=0.002)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"notch": 500}, "notch: 500 Hz is not below half the rate"),
        ({"notch": 950}, "shows at 50 Hz"),
        ({"notch": 50, "bandwidth": 60}, "notch: 50 Hz lies inside"),
        ({"notch": 50, "bandwidth": 45}, "notch: 50 Hz is so near"),
        ({"notch": 50, "length": 6}, "length: 6 is too short.*at least 7"),
        ({"notch": 0.001}, "notch: .*Resample"),
        ({"notch": [50, "a"]}, "notch: must be a positive number"),
        ({"notch": 50, "family": "finite-difference"}, "notch: .*another family"),
        ({"bandwidth": [5, 20]}, "mode: a band-pass must be centered"),
        ({"bandwidth": [20, 5]}, "LOW, then HIGH"),
        ({"bandwidth": [1, 2, 3]}, "LOW and HIGH"),
        ({"bandwidth": [0.01, 20], "mode": "centered"}, "lower edge"),
        ({"bandwidth": [5, 600], "mode": "centered"}, "upper edge"),
    ],
)
def test_what_cannot_be_had_is_refused(settings, words):
    with pytest.raises(SettingError, match=words):
        design(rate=1000, **settings)


def test_too_few_taps_get_a_notice_whose_cure_works():
    with pytest.warns(RuntimeWarning, match="too few.*`length` of 28"):
        short = design(length=11, notch=50, rate=1000)
    assert design(length=28, notch=50, rate=1000).noise_gain < short.noise_gain / 10
