import json
from fractions import Fraction
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from slopeline import SettingError, design
from slopeline.kernels import chain
from support import ROOT

TABLE = json.loads((ROOT / "tests/data/kernels.json").read_text())


@pytest.mark.parametrize("row", TABLE, ids=lambda r: "{order}-{mode}-{length}-{degree}".format(**r))
def test_known_kernels_are_reproduced_exactly(row):
    kernel = design(row["order"], length=row["length"], degree=row["degree"], mode=row["mode"])
    assert (list(kernel.taps), kernel.denominator) == (row["taps"], row["denominator"])


@st.composite
def shapes(draw):
    """Settings for `design`, and the degree and zeros that they promise."""
    family = draw(st.sampled_from(["holoborodko", "savgol", "min-noise", "finite-difference"]))
    order = draw(st.integers(0, 3))
    degree = order + draw(st.integers(0, 4))
    spare = 0 if family == "finite-difference" else draw(st.integers(0, 40))
    length = degree + 1 + spare
    settings = {"order": order, "length": length, "degree": degree, "family": family}
    zeros = spare if family == "holoborodko" else 0
    if family == "min-noise":
        zeros = settings["zeros"] = draw(st.integers(0, min(spare, 6)))
    return settings | {"lag": draw(st.integers(0, length - 1))}, zeros


@given(shapes())
def test_exact_on_polynomials(shape):
    settings, _ = shape
    kernel = design(**settings)
    for power in range(settings["degree"] + 1):
        total = sum(tap * (settings["lag"] - k) ** power for k, tap in enumerate(kernel.taps))
        wanted = factorial(power) if power == settings["order"] else 0
        assert Fraction(total, kernel.denominator) == wanted


@given(shapes())
def test_flat_zero_at_nyquist(shape):
    settings, zeros = shape
    taps = design(**settings).taps
    sums = [sum(tap * (-1) ** k * k**power for k, tap in enumerate(taps)) for power in range(zeros)]
    assert sums == [0] * zeros


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize(("length", "degree", "lag"), [(7, 3, 3), (12, 4, 0), (31, 3, 9)])
def test_savgol_agrees_with_scipy(order, length, degree, lag):
    kernel = design(order, length=length, degree=degree, lag=lag, family="savgol")
    theirs = signal.savgol_coeffs(length, degree, order, pos=length - 1 - lag, use="dot")
    np.testing.assert_allclose(kernel.weights, theirs[::-1], atol=1e-11)


def test_min_noise_is_the_least_squares_solution():
    k = np.arange(20.0)
    rules = [(2 - k) ** p for p in range(3)] + [(-1) ** k * k**p for p in range(2)]
    smallest = np.linalg.lstsq(np.array(rules), [0, 1, 0, 0, 0])[0]
    kernel = design(length=20, lag=2, family="min-noise")
    np.testing.assert_allclose(kernel.weights, smallest, atol=1e-12)


@pytest.mark.parametrize(
    ("family", "length", "gain"),
    [("holoborodko", 8, 0.96), ("holoborodko", 64, 0.47), ("min-noise", 64, 0.027)],
)
def test_noise_gain(family, length, gain):
    assert design(length=length, family=family).noise_gain == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize(
    ("settings", "delay"),
    [
        ({"length": 8, "degree": 1}, 3.5),
        ({"length": 8, "degree": 2}, 0),
        ({"length": 9, "mode": "centered"}, 4),
        ({"length": 9, "lag": 2}, 2),
        ({"order": 0, "length": 6, "degree": 0}, 2.5),
        ({"order": 3, "length": 9, "degree": 3}, 4),
    ],
)
def test_delay_is_the_true_one(settings, delay):
    kernel = design(**settings)
    assert kernel.delay == delay
    ideal = (2j * np.pi * 1e-3) ** kernel.order
    assert -np.angle(kernel.response(1e-3) / ideal) / (2e-3 * np.pi) == pytest.approx(
        delay, abs=0.01
    )


def test_response_peak_and_bandwidth_agree_with_scipy():
    kernel = design(2, length=21, lag=4, family="min-noise")
    f, theirs = signal.freqz(kernel.weights, worN=np.linspace(1e-4, 0.5, 20001), fs=1)
    np.testing.assert_allclose(kernel.response(f), theirs, atol=1e-12)
    assert kernel.peak_gain == pytest.approx(abs(theirs).max(), rel=1e-5)
    error = abs(theirs / ((2j * np.pi * f) ** 2 * np.exp(-2j * np.pi * f * 4)) - 1)
    assert kernel.bandwidth() == pytest.approx(f[np.argmax(error > 0.1)], abs=1e-4)


def test_error_term_of_the_central_difference():
    kernel = design(mode="centered", family="finite-difference")
    assert (kernel.taps, kernel.error_term) == ((1, 0, -1), (Fraction(1, 6), 3))


def test_a_chain_adds_orders_and_delays():
    both = chain(design(0, length=5, mode="centered"), design(2, length=6, degree=2))
    assert (both.order, both.delay, both.length) == (2, 4.5, 10)


def test_the_longest_kernel_is_exact():
    kernel = design(3, length=1025, mode="centered")
    assert [kernel.moment(p) for p in range(5)] == [0, 0, 0, 6, 0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 4}, "order: must be a whole number from 0 to 3"),
        ({"length": 1026}, "length: .* 1 to 1025"),
        ({"length": 7.5}, "length: must be a whole number"),
        ({"length": 2}, "length: 2 is too short for degree 2. Use at least 3"),
        ({"length": 8, "mode": "centered"}, "odd length. Use 9"),
        ({"order": 2, "degree": 1}, "degree: must be at least the order"),
        ({"length": 5, "lag": 5}, "lag: 5 lies outside"),
        ({"lag": 1, "mode": "causal"}, "lag: takes the place of mode"),
        ({"zeros": 1}, "zeros: .* min-noise"),
        ({"family": "savgoll"}, "Did you mean 'savgol'"),
        ({"mode": "centred"}, "Did you mean 'centered'"),
        ({"family": "finite-difference", "length": 5, "degree": 2}, "has degree 4"),
        ({"family": "min-noise", "length": 4}, "with 2 zeros. Use at least 5"),
    ],
)
def test_an_impossible_kernel_names_the_cure(settings, message):
    with pytest.raises(SettingError, match=message):
        design(**settings)
