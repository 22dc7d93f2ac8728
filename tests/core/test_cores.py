"""The C core and its twin, against each other and against Python's own integers."""

import math
import os
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slopeline import core, design
from slopeline.core import twin
from slopeline.frame import MISSING

needs_c = pytest.mark.skipif(core.NAME != "c", reason="the C core is not built")
TOP = 2**63 - 1


@pytest.mark.skipif(not os.environ.get("CI"), reason="a user may have no compiler")
def test_ci_tests_the_c_core():
    assert core.NAME == "c"


def oracle(taps, shift, rows):
    """None if any result overflows."""
    out = []
    for n in range(len(taps), len(rows)):
        for column in zip(*rows[n - len(taps) + 1 : n + 1], strict=True):
            exact = Fraction(sum(h * x for h, x in zip(taps, column[::-1], strict=True)), 2**shift)
            if MISSING not in column and abs(round(exact)) > TOP:
                return None
            out.append(MISSING if MISSING in column else round(exact))  # ties go to even
    return out


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_fir_matches_big_integers(seed):
    random = np.random.default_rng(seed)
    length, channels, count = (int(random.integers(1, top)) for top in (12, 5, 70))
    tap_bits, spread_bits = int(random.integers(1, 58)), int(random.integers(1, 63))
    if random.random() < 0.6:  # small enough for the narrow accumulator, or nearly so
        tap_bits, spread_bits = tap_bits // 3 + 1, min(spread_bits, 62 - tap_bits // 3)
    taps = random.integers(-(2**tap_bits), 2**tap_bits, length)
    if random.random() < 0.3:
        taps[0] -= taps.sum()
    offset = int(random.choice([0, 1, -1])) * (TOP - 2**spread_bits) >> int(random.integers(0, 3))
    if tap_bits < 40 and random.random() < 0.4:  # small enough for doubles, or nearly so
        spread_bits, offset = int(random.integers(44, 55)) - tap_bits, 0
    rows = random.integers(-(2**spread_bits), 2**spread_bits, (length + count, channels)) + offset
    if random.random() < 0.2:
        rows[random.integers(len(rows)), 0] = MISSING
    shift = int(random.integers(0, tap_bits + 6))

    expected = oracle(taps.tolist(), shift, rows.tolist())
    for implementation in core, twin:
        out = implementation.fir(taps, shift, rows[1:])
        assert (None if out is None else out.ravel().tolist()) == expected


@pytest.mark.usefixtures("each_core")
def test_rounding_has_no_bias():
    counts = np.arange(-4096, 4096).reshape(-1, 1)
    out = core.fir(np.array([1]), 3, counts)
    assert (out * 8 - counts).sum() == 0


@needs_c
@given(st.integers(0, 2**32))
def test_refitting_gives_the_same_bits(seed):
    random = np.random.default_rng(seed)
    order = int(random.integers(4))
    length = order + 2 + int(random.integers(45))
    kernel = design(order, length=length, lag=int(random.integers(length)))
    steps = np.where(random.random(60) < 0.1, random.integers(500, 1500, 60), 1000)
    steps[30] += 1
    target = twin.Target(order, kernel.degree, kernel.lag, 1000, random.choice([0, 1234.5]))
    changes = core.refit(t := steps.cumsum(), kernel.weights, target)
    np.testing.assert_array_equal(changes, twin.refit(t, kernel.weights, target))
    several = t, random.normal(size=(3, kernel.length)), target._replace(step=-1000)
    np.testing.assert_array_equal(core.refit(*several), twin.refit(*several))

    size = 2 ** int(random.choice([20, 55, 63])) - 1
    counts = random.integers(-size, size, (60, 3))
    counts[40, 1] = MISSING
    sums = core.weigh(changes, counts)
    np.testing.assert_array_equal(sums, twin.weigh(changes, counts))
    ours = random.integers(-size, size, (len(changes), 3))
    theirs = ours.copy()
    assert core.add_sums(ours, sums, 8.0) == twin.add_sums(theirs, sums, 8.0)
    np.testing.assert_array_equal(ours, theirs)


@needs_c
@given(st.integers(0, 2**32))
def test_bridging_gives_the_same_bits(seed):
    random = np.random.default_rng(seed)
    length, size = int(random.integers(1, 50)), 2 ** int(random.choice([20, 55, 63])) - 1
    rows = random.integers(-size, size, (60, 2))
    holes = np.repeat(random.random((30, 2)) < 0.1, 2, axis=0) | (random.random((60, 2)) < 0.1)
    rows = np.where(holes, *((np.nan, rows / 7) if random.random() < 0.5 else (MISSING, rows)))
    weights = random.normal(size=(2, random.choice([1, 61 - length]), length)[seed % 2 :])
    t, (lag, most) = random.integers(1, 999, 60).cumsum(), random.integers(length, size=2).tolist()
    arguments = weights, rows, t, lag, most, int(random.integers(3)), int(random.integers(2, 6))
    np.testing.assert_array_equal(core.weigh(*arguments), twin.weigh(*arguments))
    assert core.missing(rows) == twin.missing(rows) == holes.sum()


@needs_c
@given(st.lists(st.floats(), min_size=2, max_size=2), st.booleans())
def test_quantising_gives_the_same_bits(row, whole):
    arguments = np.array([row]), np.array([2.0**-32, 0.003]), np.array([whole, False])
    np.testing.assert_array_equal(core.quantise(*arguments), twin.quantise(*arguments))


@pytest.mark.usefixtures("each_core")
def test_conversions_round_once_at_every_size():
    near = [sign * (2**bits + n) for sign in (1, -1) for bits in range(63) for n in range(-3, 4)]
    counts = np.array([*near, *np.random.default_rng(0).integers(-TOP, TOP, 999)])[:, None]
    assert core.floats(counts, np.ones(1)).ravel().tolist() == [float(n) for n in counts.flat]
    for n in near:
        for values in np.full((1, 1), n / 4), np.full((300, 1), n / 4):
            assert set(core.quantise(values, np.ones(1), np.zeros(1, bool)).flat) == {round(n / 4)}


@needs_c
def test_the_c_core_refuses_arrays_that_it_would_misread():
    for counts in np.zeros((1, 3), np.int64), np.zeros((4, 2)), np.zeros((4, 4), np.int64)[:, ::2]:
        with pytest.raises(ValueError, match="core needs"):
            core.fir(np.array([1, 1, 1]), 0, counts)


@needs_c
@given(st.integers(0, 2**32))
def test_filtering_many_uneven_windows_at_once_gives_the_same_bits(seed):
    random = np.random.default_rng(seed)
    order, rows = int(random.integers(4)), int(random.integers(1, 400))
    length = order + 2 + int(random.integers(35))
    kernel = design(order, length=length, lag=int(random.integers(length)))
    size, step = 2 ** int(random.choice([20, 49, 52, 63])) - 1, int(random.choice([1e3, 1e14]))
    steps = step + (random.random(rows + length) < random.random()) * random.integers(-400, 400)
    counts = random.integers(-size, size, (rows + length, channels := random.choice([2, 4, 6])))
    counts[random.integers(len(counts)), 1] = MISSING
    taps = random.integers(-99, 99, length)
    total, lead = np.array([taps.sum() * (seed % 2)]), random.choice([0, 0.37 * step])
    target = twin.Target(order, kernel.degree, kernel.lag, step, lead)
    arguments = twin.Uneven(taps, 8, total, kernel.weights, target, 8.0), steps.cumsum(), counts
    ours, theirs = np.zeros((2, rows, channels), np.int64)
    end = len(counts) - seed % 3 // 2
    assert core.fir_uneven(*arguments, end, ours) == twin.fir_uneven(*arguments, end, theirs)
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.usefixtures("each_core")
@pytest.mark.parametrize("order", range(4))
def test_a_refitted_notch_is_exact_on_polynomials_and_has_no_gain_at_its_tones(order):
    random, length, radians = np.random.default_rng(order), 60, np.array([3e-4, 9e-4])
    t, starts = random.integers(700, 1300, 80).cumsum(), np.array([0, 7, 20])
    present, start = random.random((3, length)) > 0.1, random.normal(size=(1, length)) / 100
    arguments = t, starts, present, start, radians, order, 5, 3, 1000.0, 1.0, 1e3, 700.0
    for first, there, weights in zip(starts, present, core.notch(*arguments), strict=True):
        times = t[first : first + length][::-1]
        steps = (times - times[5] - 700) / 1000
        moments = [weights @ steps**power / 60**power for power in range(4)]
        wanted = [(power == order) * math.factorial(order) / 60**power for power in range(4)]
        assert moments == pytest.approx(wanted, abs=1e-12)
        assert np.abs(weights @ np.exp(1j * np.outer(times, radians))).max() < 1e-11
        assert not weights[~there].any()
    assert np.isnan(core.notch(*arguments[:-2], 1e-9, 0.0)).all()


@given(st.integers(0, 2**32))
def test_resampling_is_exact_on_cubics_and_gives_the_same_bits(seed):
    random = np.random.default_rng(seed)
    t = random.integers(300, 4500, random.integers(4, 50)).cumsum()
    length, cubics = int((t[-1] - t[0]) / 1000 + 1.01), random.normal(size=(4, 2))
    rows = np.vander((t - t[-1]) / 1e5, 4) @ cubics
    out = core.resample(t, rows, 1000.0, length)
    wanted = np.vander(np.arange(1 - length, 1) / 100, 4) @ cubics
    np.testing.assert_allclose(out, wanted, atol=1e-9)
    np.testing.assert_array_equal(out, twin.resample(t, rows, 1000.0, length))


@needs_c
@pytest.mark.parametrize("seed", range(12))
def test_floats_in_one_pass_have_the_bits_of_three(seed):
    random = np.random.default_rng(seed)
    channels, length = random.integers(1, 8), random.integers(1, 140)
    taps, shift = random.integers(-99, 99, length), int(random.integers(0, 9))
    unit, history = random.choice([2.0**-32, 1e-6]), np.zeros((length, channels), np.int64)
    units, whole = np.full(channels, unit), np.zeros(channels, bool)
    for rows in 1, 1500, 3, 400, 1, 33, 700:
        values = random.normal(size=(rows, channels))
        counts = np.vstack([history[1:], twin.quantise(values, units, whole)])
        got = core.fir_floats(taps, shift, history, values, unit, unit / 3)
        np.testing.assert_array_equal(got, twin.floats(twin.fir(taps, shift, counts), units / 3))
        np.testing.assert_array_equal(history, counts[-length:])
        values[-1, 0] = random.choice([1e12, np.nan])
        assert core.fir_floats(taps, shift, history, values, unit, 1.0) is None
        np.testing.assert_array_equal(history, counts[-length:])
