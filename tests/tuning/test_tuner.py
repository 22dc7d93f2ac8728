from math import factorial

import numpy as np
import pytest
from scipy import linalg, optimize, signal

from slopeline import Filter
from slopeline.errors import ConfigError, SettingError
from slopeline.kernels.constrained import fit_within
from slopeline.kernels.subspace import ExactSpace
from slopeline.tuning import Timing, tune
from slopeline.tuning.spectrum import split_spectrum

RATE = 100
T = np.arange(3000) / RATE
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(T))


def motion(order=0, t=T):
    tones = ((1, 3.0), (0.2, 11.0), (0.03, 23.0))
    return sum(a * w**order * np.sin(w * t + w + order * np.pi / 2) for a, w in tones)


def tuned(values, order=1, **settings):
    settings = {"other_lags": False, **settings}
    return tune(values, Timing.uniform(len(values), RATE), order, **settings)


def error(taps, values, truth, order=1):
    miss = signal.lfilter(taps, 1, values) * RATE**order - truth
    return np.sqrt(np.mean(miss[500:] ** 2))


def best_savgol(values, truth, order):
    return min(
        error(signal.savgol_coeffs(n, degree, deriv=order, pos=n - 1), values, truth, order)
        for degree in range(order, order + 3)
        for n in range(degree + 1, 60, 2)
    )


def test_outliers_are_reported_and_do_not_spoil_the_fit():
    values = motion() + NOISE
    clean, glitchy = tuned(values), tuned(values + 50 * np.isin(T, T[[400, 1500, 1501, 2200]]))
    errors = [error(each.kernel.weights, values, motion(1)) for each in (clean, glitchy)]
    assert errors[1] < 1.02 * errors[0]
    assert "4 outliers, the first in sample 401" in glitchy.notes[0]
    assert glitchy.notes[1:] == clean.notes


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_it_beats_the_best_savgol_on_new_data_and_knows_its_error(order):
    tuning = tuned(motion() + NOISE, order)
    later, truth = motion(0, T + 77) + NOISE[::-1], motion(order, T + 77)
    measured = error(tuning.kernel.weights, later, truth, order)
    assert measured < 0.9 * best_savgol(later, truth, order)
    assert tuning.error == pytest.approx(measured, rel=0.25)
    assert tuning.noise == pytest.approx(1e-3, rel=0.1)
    moments = [tuning.kernel.moment(power) for power in range(order + 1)]
    assert moments == [0] * order + [factorial(order)]
    assert tuning.kernel.denominator.bit_count() == 1
    assert sum(map(abs, tuning.kernel.taps)) < 2**31


def test_it_comes_close_to_the_kalman_filter_where_that_is_optimal():
    move, push = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]), np.array([[1 / 6], [0.5], [1]])
    rng = np.random.default_rng(1)
    states = signal.dlsim((move, push, np.eye(3), np.zeros((3, 1)), 1), rng.normal(size=6000))[1]
    values = states[:, 0] + rng.normal(0, 100, 6000)
    before = linalg.solve_discrete_are(move.T, np.eye(3, 1), push @ push.T, 100.0**2)
    optimum = RATE * np.sqrt(before[1, 1] - before[0, 1] ** 2 / (before[0, 0] + 100**2))
    tuning = tuned(values)
    assert error(tuning.kernel.weights, values, states[:, 1] * RATE) < 1.07 * optimum
    assert tuning.error == pytest.approx(optimum, rel=0.1)


def test_the_expected_error_of_jerk_holds_no_motion_guessed_under_the_noise():
    t = np.arange(6000) / 1000
    values = np.sin(25 * t) + np.random.default_rng(5).normal(0, 1e-3, len(t))
    tuning = tune(values, Timing.uniform(len(t), 1000), 3, other_lags=False)
    miss = np.convolve(values, tuning.kernel.weights)[:6000] * 1000**3 + 25**3 * np.cos(25 * t)
    assert tuning.error == pytest.approx(np.std(miss[2000:]), rel=0.25)
    assert not tuning.notes


def test_a_fit_to_one_tone_survives_motion_a_third_faster():
    kernel = tuned(np.sin(6 * T) + NOISE).kernel
    faster, truth = np.sin(8 * T) + NOISE, 8 * np.cos(8 * T)
    assert error(kernel.weights, faster, truth) < 2 * best_savgol(faster, truth, 1)


def test_a_lag_buys_accuracy_and_the_curve_says_how_much():
    values = motion() + NOISE
    curve = tuned(values, other_lags=True).errors
    assert len(curve) >= 4
    assert list(curve.values()) == sorted(curve.values(), reverse=True)
    lag = max(curve)
    kernel = tuned(values, lag=lag).kernel
    measured = error(kernel.weights, values, motion(1, T - lag / RATE))
    assert kernel.lag == lag
    assert measured == pytest.approx(curve[lag], rel=0.25)


def test_the_gain_stays_under_its_cap():
    assert tuned(motion() + NOISE).kernel.peak_gain * RATE > 50
    tuning = tuned(motion() + NOISE, max_gain=35)
    assert 33 < np.abs(signal.freqz(tuning.kernel.weights, worN=20_000)[1]).max() * RATE <= 35
    assert tuning.error < 0.02 * tuning.size
    with pytest.raises(SettingError, match="max_gain"):
        tuned((motion() + NOISE)[:300], max_gain=0.01)


def test_a_capped_fit_is_as_good_as_a_general_solver_finds():
    rows = np.random.default_rng(2).normal(size=(40, 13))
    space = ExactSpace.of(np.eye(12), order=1, lag=0)
    taps = fit_within(space, rows, None, 0.3).coefficients

    def cost(taps):
        return np.sum((rows[:, :-1] @ taps - rows[:, -1]) ** 2)

    rules = [
        {"type": "eq", "fun": lambda h: [h.sum(), h @ np.arange(12) + 1]},
        {"type": "ineq", "fun": lambda h: 0.3**2 - np.abs(np.fft.rfft(h, 256)) ** 2},
    ]
    best = optimize.minimize(cost, space.start, constraints=rules)
    assert best.success
    assert np.abs(np.fft.rfft(taps, 4096)).max() <= 0.3
    assert cost(taps) == pytest.approx(best.fun, rel=0.02)


def test_noise_that_the_sensor_has_filtered_is_not_taken_for_motion():
    t, random = np.arange(8000) / 300, np.random.default_rng(0)
    noise = signal.sosfilt(signal.butter(2, 30, fs=300, output="sos"), random.normal(size=8000))
    tuning = tune(motion(0, t) + 1e-3 * noise, Timing.uniform(8000, 300), 2, other_lags=False)
    assert 4 < tuning.bandwidth < 8
    miss = np.convolve(motion(0, t) + 1e-3 * noise[::-1], tuning.kernel.weights)[:8000] * 300**2
    assert np.std((miss - motion(2, t))[1000:]) < 0.1 * np.std(motion(2, t))


def test_hum_on_a_single_move_is_not_motion():
    t = np.arange(15_000) / 5000
    values = np.tanh(4 * t - 5) / 2 + 3e-3 * np.sin(2 * np.pi * 50 * t)
    values += np.random.default_rng(0).normal(0, 1e-3, len(t))
    assert split_spectrum(values, 5000).bandwidth * 5000 < 10


def test_an_encoder_that_turns_fast_keeps_its_small_wiggles():
    values = np.round((1e4 + 30 * T + motion()) / 1e-3) * 1e-3
    assert error(tuned(values).kernel.weights, values, 30 + motion(1)) < 0.03


def test_mains_hum_is_not_motion():
    t = np.arange(8000) / 500
    values = motion(0, 3 * t) + 0.01 * np.sin(2 * np.pi * 50 * t)
    values += np.random.default_rng(3).normal(0, 1e-3, len(t))
    tuning = tune(values, Timing.uniform(len(t), 500), 1, other_lags=False)
    assert tuning.bandwidth < 25
    assert abs(tuning.kernel.response(50 / 500)) < 0.2 * (2 * np.pi * 50 / 500)
    assert "taken for interference" in tuning.notes[0]


def test_missing_values_shorten_the_kernel_so_that_most_output_survives():
    values = motion() + NOISE
    holed = np.where(np.random.default_rng(4).random(len(T)) < 0.01, np.nan, values)
    kernel = tuned(holed).kernel
    assert np.isfinite(np.convolve(holed, kernel.weights, "valid")).mean() > 0.7
    assert error(kernel.weights, values, motion(1)) < best_savgol(values, motion(1), 1)


def test_a_tuned_kernel_bridges_holes_at_little_cost():
    values = motion() + NOISE
    kernel = tuned(values).kernel
    holed = np.where(np.arange(len(T)) % 50 == 49, np.nan, values)
    miss = Filter(kernel, rate=RATE, max_missing=9).feed(holed) - motion(1)
    assert np.isnan(miss[500:]).sum() == 50
    assert np.nanstd(miss[500:]) < 1.15 * error(kernel.weights, values, motion(1))


def test_a_reference_is_followed_and_checked():
    values, late = motion() + NOISE, motion(1, T - 1 / RATE)
    tuning = tuned(values, reference=late)
    assert (
        error(tuning.kernel.weights, values, late)
        < error(tuning.kernel.weights, values, motion(1)) / 3
    )
    assert "1.0 samples late" in tuning.notes[0]
    with pytest.raises(SettingError, match=r"57\.3 times"):
        tuned(values, reference=np.degrees(motion(1)))


def test_a_wrapping_angle_gets_a_warning():
    assert "unwrap" in tuned((5 * motion()[:1000]) % (2 * np.pi)).notes[0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (motion()[:60], "too few"),
        (np.full(3000, 1.5), "no motion"),
        (np.round(NOISE * 400), "no motion"),
        (NOISE, "no motion"),
        (T + NOISE, "steady speed"),
        (T, "steady speed"),
        (np.where(np.arange(3000) % 6, motion(), np.nan), "too many gaps"),
    ],
)
def test_a_useless_recording_is_refused(values, message):
    with pytest.raises(ConfigError, match=message):
        tuned(values)
