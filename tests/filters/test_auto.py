"""`auto`: the centered estimate that needs no setting, and the warning that points to it."""

import logging
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import signal

from filter_support import cut, frame_of, jittery
from slopeline import differentiate, smooth
from slopeline.errors import SettingError
from slopeline.tuning import centered_stage
from slopeline.tuning.centered_stage import AutoStage
from support import cli, read_output, rms

T = np.arange(6000) / 500
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(T))


def motion(order=0, t=T):
    tones = ((1, 3.0), (0.2, 11.0), (0.03, 23.0))
    return sum(a * w**order * np.sin(w * t + w + order * np.pi / 2) for a, w in tones)


def best_butterworth(x, truth, order):
    for _ in range(order):
        x = np.gradient(x, T)
    filters = (signal.butter(4, cut, fs=500, output="sos") for cut in np.geomspace(2, 50, 30))
    return min(rms((signal.sosfiltfilt(sos, x) - truth)[600:-600]) for sos in filters)


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("order", range(4))
def test_it_is_as_good_as_the_best_butterworth_and_has_sound_ends(order, coloured):
    x = motion() + (signal.lfilter([0.3], [1, -0.9], NOISE) if coloured else NOISE)
    miss = differentiate(x + 1e6, T, order=order, auto=True) - motion(order) - 1e6 * (not order)
    assert rms(miss[600:-600]) < 1.05 * best_butterworth(x, motion(order), order)
    assert np.abs(miss).max() < (0.005, 0.03, 0.3, 0.8)[order] * rms(motion(order))


def test_each_channel_gets_its_own_filter_and_the_choice_is_told(caplog):
    with caplog.at_level(logging.INFO, "slopeline"):
        out = differentiate(
            np.c_[np.sin(2 * T), np.sin(90 * T)] + NOISE[:, None], T, axis=0, auto=True
        )
    assert rms(out[:, 0] - 2 * np.cos(2 * T)) < 0.002
    assert rms(out[:, 1] - 90 * np.cos(90 * T)) < 0.1
    slow, fast = (float(message.split("up to ")[1].split()[0]) for message in caplog.messages)
    assert 0.32 < slow < 1.5 < 14.4 < fast < 30


@pytest.mark.parametrize("rows", [3, 8, 30, 3000])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_a_polynomial_is_exact_at_any_length(rows, degree):
    t = jittery(rows, 10**7) / 1e9
    curve = np.polynomial.Polynomial([5, 3, -4][: degree + 1])
    np.testing.assert_allclose(differentiate(curve(t), t, auto=True), curve.deriv()(t), atol=1e-4)


@pytest.mark.parametrize("ripple", [0, 0.01])
def test_a_steady_acceleration_under_noise_is_found_to_the_ends(ripple):
    x = 4.9 * T**2 + ripple * np.sin(5 * T) + NOISE
    truth = 9.8 - 25 * ripple * np.sin(5 * T)
    assert np.abs(differentiate(x, T, order=2, auto=True) - truth).max() < 1e-3 + 10 * ripple


def test_a_short_or_fast_signal_is_not_flattened():
    t = np.arange(60)
    assert rms(differentiate(np.sin(0.5 * t), t, auto=True) - 0.5 * np.cos(0.5 * t)) < 0.06


def test_a_sensor_at_rest_has_no_speed():
    assert not differentiate(NOISE, T, auto=True).any()
    np.testing.assert_allclose(smooth(7 + NOISE, auto=True), 7, atol=1e-4)


def test_uneven_stamps_cost_nothing():
    t = jittery(6000, 2_000_000, jitter=0.4) / 1e9
    assert rms(differentiate(motion(0, t) + NOISE, t, auto=True) - motion(1, t)) < 0.005


@pytest.mark.filterwarnings("ignore:.*(gaps|missing|jumps back)")
@pytest.mark.parametrize("rate", [None, 500])
def test_a_bad_sample_costs_its_own_row_and_nothing_spans_a_gap_or_a_reset(rate):
    n = np.arange(6000)
    x = np.where((n % 50 == 49) | (n // 12 == 100), np.nan, motion() + NOISE)
    x += 5 * (n >= 2000) - 9 * (n >= 4500)
    t = T + 3 * (n >= 2000) - 100 * (n >= 4500)
    kept = (n % 70 != 5) & (n // 10 != 300)
    out = differentiate(x[kept], t[kept], rate=rate, auto=True)
    assert np.isnan(out).tolist() == np.isnan(x[kept]).tolist()
    assert np.nanmax(np.abs(out - motion(1)[kept])) < 0.15


@pytest.mark.parametrize(
    ("rows", "when"), [(5000, 0.15), (60_000, 0.3), (60_000, 59.7), (60_000, 30)]
)
def test_a_lone_move_is_followed_wherever_it_lies(rows, when):
    t = np.arange(rows) / 1000
    move = np.tanh((t - when) / 0.03)
    speed = differentiate(move + np.random.default_rng(0).normal(0, 1e-3, rows), t, auto=True)
    assert np.abs(speed - (1 - move**2) / 0.03).max() < 0.02 / 0.03


@pytest.mark.filterwarnings("ignore:.*gaps")
def test_a_change_of_rate_is_followed():
    t = np.r_[np.arange(4000) / 1000, 4 + np.arange(2000) / 20]
    assert np.nanmax(np.abs(differentiate(np.sin(t) + NOISE / 10, t, auto=True) - np.cos(t))) < 0.01


@pytest.mark.filterwarnings("ignore:.*(gaps|jittery)")
@pytest.mark.parametrize("sparse", ["stamps", "values"])
def test_sparse_samples_are_still_smoothed(sparse):
    random = np.random.default_rng(0)
    t = np.cumsum(random.exponential(0.002, 6000)) if sparse == "stamps" else T
    x = np.where((random.random(6000) < 0.5) & (sparse == "values"), np.nan, motion(0, t) + NOISE)
    assert np.nanstd(differentiate(x, t, auto=True) - motion(1, t)) < 0.02


def with_std(x, order=1):
    """Return the estimates and their stated errors, at 500 Hz."""
    stage = AutoStage(order, lambda told: None, uncertainty=True)
    (out,) = stage.feed(frame_of({"x": x, "y": -2 * x}, step=2e6)) + stage.flush()
    assert out.channels == ("x", "y", "x.std", "y.std")
    np.testing.assert_allclose(out.values[:, 3], 2 * out.values[:, 2], rtol=1e-3)
    return out.values[:, 0], out.values[:, 2]


def test_it_is_quieter_at_rest_than_any_fixed_filter_that_follows_the_move():
    move = np.tanh((T - 6) / 0.05)
    truth, rest = (1 - move**2) / 0.05, np.abs(T - 6) > 3
    speed, std = with_std(move + NOISE)
    fixed = best_butterworth(move + NOISE, truth, 1)
    assert rms(speed - truth) < 0.6 * fixed
    assert rms(speed[rest]) < 0.4 * fixed
    assert np.median(std[rest]) < 0.3 * std[3000]


def test_the_stated_error_follows_the_noise():
    speed, std = with_std(motion() + NOISE * np.where(T < 6, 1, 4))
    for part in slice(0, 2700), slice(3300, None):
        assert 0.6 < rms(((speed - motion(1)) / std)[part]) < 1.5
    assert std[0] > 2 * np.median(std[:2700])


def test_a_polynomial_states_the_standard_error_of_one_more_degree():
    covariance = np.polyfit(T, 3 * T + NOISE, 2, cov=True)[1]
    slopes = np.c_[2 * T, T**0, 0 * T]
    expected = np.sqrt(((slopes @ covariance) * slopes).sum(axis=1))
    np.testing.assert_allclose(with_std(3 * T + NOISE)[1], expected, rtol=0.01)


def test_a_slow_sensor_whose_range_is_twenty_times_its_noise():
    t = np.arange(6000) / 50
    speed = differentiate(np.sin(0.3 * t) + 100 * NOISE, t, auto=True)
    assert rms(speed - 0.3 * np.cos(0.3 * t)) < 0.01


def test_outliers_are_counted_and_do_not_reach_the_estimate():
    x = motion() + NOISE
    x[[700, 2000, 2001, 2002, 5000]] += 0.5
    with pytest.warns(RuntimeWarning, match=r"5 outliers, the first at 1\.4 s"):
        out = differentiate(x, T, order=2, auto=True)
    assert rms((out - motion(2))[600:-600]) < 1.05 * best_butterworth(
        motion() + NOISE, motion(2), 2
    )


def test_the_ends_can_be_left_missing():
    out = differentiate(motion() + NOISE, T, auto=True, boundary="missing")
    assert np.isnan(out[[0, 50, -50, -1]]).all()
    np.testing.assert_allclose(out[600:-600], motion(1)[600:-600], atol=0.02)


def test_a_long_stream_has_no_seams_and_takes_no_more_memory(monkeypatch):
    monkeypatch.setattr(centered_stage, "_MOST_ROWS", 1 << 13)

    def worst_and_peak(rows, chunk):
        t = np.arange(rows) / 500
        x = motion(0, t) + np.random.default_rng(0).normal(0, 1e-3, rows)
        frames, stage = cut([frame_of({"x": x}, step=2e6)], chunk), AutoStage(1, lambda told: None)
        tracemalloc.start()
        misses = [
            (len(out), np.abs(out.data[:, 0] - motion(1, out.t / 1e9))[out.t > 1e9].max())
            for frame in [*frames, None]
            for out in (stage.flush() if frame is None else stage.feed(frame))
        ]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert sum(count for count, _ in misses) == rows
        return max(miss for _, miss in misses[:-1]), peak

    (worst, peak), (same, _) = worst_and_peak(20_000, 1000), worst_and_peak(20_000, 777)
    assert worst == same < 0.02
    assert worst_and_peak(80_000, 1000)[1] < 1.5 * peak


@pytest.mark.parametrize("given", [{"length": 9}, {"bandwidth": 2}, {"notch": 5}, {"lag": 0}])
def test_it_takes_no_other_choice_of_kernel(given):
    with pytest.raises(SettingError, match=f"{next(iter(given))}: auto"):
        differentiate(NOISE, T, auto=True, **given)


def test_only_a_result_that_is_mostly_noise_gets_a_warning():
    with pytest.warns(RuntimeWarning, match=r"mostly noise, about \d+ times.*auto=True"):
        differentiate(motion() + 5 * NOISE, T, order=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        differentiate(motion() + NOISE, T)
        differentiate(motion() + NOISE, T, order=2, bandwidth=5)
        for x in NOISE, np.round(NOISE * 400), np.round(3 * T, 9), T**2, 0 * T:
            differentiate(x, T, order=2)


def test_a_fast_encoder_is_noise_without_it_and_a_pendulum_with_it(recordings):
    flags = "diff", recordings / "pendulum_encoder_10khz.csv", "--order", "0,2"
    assert "mostly noise" in (plain := cli(*flags).stderr)
    assert "--auto" in plain
    done = cli(*flags, "--auto")
    assert "warning" not in done.stderr
    assert "'theta1' is followed up to" in done.stderr
    out = read_output(done.stdout)
    assert np.corrcoef(out["d0.theta1"], out["d2.theta1"])[0, 1] < -0.98


def test_a_thrown_ball_falls_with_gravity(recordings):
    done = cli("diff", recordings / "tracker_ball_toss.txt", "--order", 2, "--auto")
    assert np.median(read_output(done.stdout)["d2.y"]) == pytest.approx(-9.9, abs=0.2)
