"""`bandwidth`: the same meaning at any rate, whether that is declared or read from the stamps."""

import json

import numpy as np
import pytest
from scipy import signal

from feed_support import unopened
from filter_support import MS, cut, frame_of, jittery, listed, make, run
from slopeline import design, differentiate, smooth
from slopeline.errors import ConfigError, SettingError
from slopeline.kernels import MAX_LENGTH
from support import assert_same_bits, cli, rms, run_pushed


def worst_error(kernel, top):
    omega, gain = signal.freqz(kernel.weights, worN=2 * np.pi * top * np.linspace(0.1, 1, 30))
    return np.abs(gain * np.exp(1j * omega * kernel.lag) / (1j * omega) ** kernel.order - 1).max()


@pytest.mark.parametrize("shape", [{}, {"mode": "centered"}, {"lag": 3}, {"family": "savgol"}])
@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize(("rate", "hertz"), [(30, 0.5), (1000, 10), (20_000, 2)])
def test_it_is_the_longest_kernel_that_is_wide_enough(shape, order, rate, hertz):
    kernel = design(order, bandwidth=hertz, rate=rate, **shape)
    shape = {"family": "min-noise"} | shape
    assert kernel == design(order, length=kernel.length, **shape)
    assert worst_error(kernel, hertz / rate) <= 0.1
    assert hertz <= kernel.bandwidth() * rate
    assert worst_error(design(order, length=kernel.length + 2, **shape), hertz / rate) > 0.0999


def test_a_longer_kernel_that_is_noisier_is_not_taken():
    kernel = design(0, bandwidth=2, rate=1000, family="holoborodko")
    assert kernel.noise_gain < 1 < design(0, length=70).noise_gain


@pytest.mark.parametrize("hertz", [12, 400])
def test_a_bandwidth_beyond_the_rate_gets_the_widest_kernel_and_a_notice(hertz):
    with pytest.warns(RuntimeWarning, match=r"100 Hz cannot give .* has 8.81 Hz"):
        assert design(bandwidth=hertz, rate=100) == design(family="finite-difference")
    block = {"type": "differentiator", "input": "in", "bandwidth": hertz}
    out, counters = run_pushed({"v": block}, {"x": np.arange(20.0)}, rate=100)
    assert counters["v"]["other_bandwidth"] == 1
    np.testing.assert_allclose(out["v.x"][2:], 100)


def test_a_bandwidth_below_the_longest_kernel_gets_that_and_a_notice():
    with pytest.warns(RuntimeWarning, match="more than the 65,535 taps .* Resample"):
        assert design(3, bandwidth=0.01, rate=20_000).length == MAX_LENGTH


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidth": 5}, "rate: is needed"),
        ({"bandwidth": 5, "rate": 0}, "rate: must be a positive"),
        ({"bandwidth": float("nan"), "rate": 100}, "bandwidth: must be a positive"),
        ({"bandwidth": 5, "rate": 100, "length": 9}, "takes the place of length"),
        ({"bandwidth": 5, "rate": 100, "family": "finite-difference"}, "another family"),
    ],
)
def test_what_cannot_be_is_refused(settings, message):
    with pytest.raises(SettingError, match=message):
        design(**settings)


@pytest.mark.parametrize("arithmetic", ["fixed", "float"])
@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("rate", [30, 1000, 20_000])
def test_a_sine_at_the_bandwidth_is_a_tenth_off_at_any_rate(rate, stamped, arithmetic):
    t_ns = jittery(rate * 2, 1e9 / rate, jitter=0.1 * stamped)
    omega, t = 2 * np.pi * max(rate / 4000, 0.5), t_ns / 1e9
    frame = frame_of({"x": np.sin(omega * t)}, t_ns if stamped else None, step=1e9 / rate)
    block = make("differentiator", bandwidth=omega / (2 * np.pi), arithmetic=arithmetic)
    error = np.nanmax(np.abs(run(block, frame)["x"] / omega - np.cos(omega * t)))
    assert 0.08 < error < 0.11
    assert not block.counters


@pytest.mark.parametrize("mode", ["causal", "centered"])
@pytest.mark.parametrize("factor", [0.7, 1.5, 10])
def test_the_kernel_follows_a_change_of_rate_for_any_chunking(mode, factor):
    steps = np.where(np.arange(3000) < 1000, MS, round(factor * MS))
    t = steps.cumsum()
    x = {"x": np.sin(2 * np.pi * 2 * t / 1e9)}
    block = {"v": {"type": "differentiator", "input": "in", "bandwidth": 2, "mode": mode}}
    out, _ = run_pushed(block, x, t)
    assert_same_bits(out, run_pushed(block, x, t, cuts=range(7, 3000, 7))[0])
    assert out["t"].tolist() == t.tolist()
    error = np.abs(out["v.x"] / (4 * np.pi) - np.cos(4 * np.pi * t / 1e9))
    assert 0.07 < error[1800:-200].max() < 0.11


def test_stamps_that_keep_changing_their_pace_hold_nothing_back():
    t = np.tile(np.repeat([MS, 3 * MS], 4), 50).cumsum()
    source, given = unopened("push://")
    source.deliver(["x"], t[:, None] / 1e9, t)
    block = make("differentiator", bandwidth=5)
    out = np.concatenate([part.values for frame in given for part in listed(block.process(frame))])
    assert len(out) == len(t)
    np.testing.assert_allclose(out[100:], 1, rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 2, 5, 9, 10])
def test_a_short_stream_still_gives_a_row_for_each(rows):
    frames = cut([frame_of({"x": np.arange(rows)}, np.arange(rows) * MS)], 1)
    assert len(run(make("differentiator", bandwidth=5), *frames)["t"]) == rows


def test_a_tenth_of_the_window_may_be_missing_unless_told_otherwise():
    x = np.where(np.arange(2000) % 20 == 19, np.nan, np.arange(2000.0))
    np.testing.assert_allclose(differentiate(x, rate=1000, bandwidth=2), 1000 + 0 * x)
    assert np.isnan(differentiate(x, rate=1000, bandwidth=2, max_missing=0)).all()


def test_the_ends_are_fitted_only_to_enough_samples():
    noise = np.random.default_rng(0).normal(size=20_000)
    centered, causal = (
        differentiate(noise, rate=10_000, bandwidth=1, mode=mode) for mode in ("centered", "causal")
    )
    assert (
        np.abs(centered).max()
        < 20 * design(bandwidth=1, rate=1e4, mode="centered").noise_gain * 1e4
    )
    assert np.nanmax(np.abs(causal)) < 5 * rms(causal[5000:])
    assert np.isnan(differentiate(noise[:50], rate=10_000, bandwidth=1)).all()


def test_the_functions_take_hertz_from_any_kind_of_time():
    t = np.arange(500) / 250
    x = np.sin(9 * t)
    np.testing.assert_allclose(smooth(x, t, bandwidth=3), smooth(x, rate=250, bandwidth=3))
    with pytest.raises(ConfigError, match="Pass t, or rate"):
        smooth(x, bandwidth=3)


def test_the_kernel_command_needs_a_rate_for_it():
    assert "Give --rate" in cli("kernel", "--bandwidth", 5, status=2).stderr
    shown = json.loads(cli("kernel", "--bandwidth", 5, "--rate", 1000, "--json").stdout)
    assert tuple(shown["taps"]) == design(bandwidth=5, rate=1000).taps
