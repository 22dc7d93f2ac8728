"""What real sensors do to time. Each signal is a line, so any spike or wrong scale shows."""

import re

import numpy as np
import pytest

from slopeline import Chain
from support import assert_same_bits, run_pushed

MS = 10**6
VELOCITY = {"type": "differentiator", "input": "in", "length": 5}


def slope(x, t_ns, block=(), **source):
    """The causal velocity and the source's counters, which must not depend on the chunking."""
    blocks = {"v": VELOCITY | dict(block)}
    x, t_ns = np.asarray(x, float), np.asarray(t_ns, np.int64)
    out, counters = run_pushed(blocks, {"x": x}, t_ns, **source)
    cuts = range(1, len(x), 1 if len(x) < 200 else 37)
    assert_same_bits(out, run_pushed(blocks, {"x": x}, t_ns, cuts=cuts, **source)[0])
    return out["v.x"], counters["in"]


def assert_line(v, missing, value=1000):
    assert np.flatnonzero(np.isnan(v)).tolist() == [0, 1, 2, 3, *missing]
    np.testing.assert_allclose(v[~np.isnan(v)], value, rtol=1e-9)


def test_outages_among_the_first_bursts_change_neither_the_verdict_nor_the_advice(caplog):
    n = np.r_[0:17, 50:95, 105:400]
    v, counters = slope(n, (n // 5 * 5 + 4) * 20 * MS + n % 5 * 10_000)
    assert np.isnan(v).all()
    assert counters["bursts"] == len(n) - 1
    assert "It seems to be 50 Hz" in caplog.text


def test_a_wrap_among_the_first_bursts_does_not_spoil_the_advice(caplog):
    n = np.arange(100)
    us = (2**32 - 500_000 + (n // 5 * 5 + 4) * 20_000 + n % 5 * 10) % 2**32
    assert np.isnan(slope(n, us * 1000, time_unit="us", time_bits=32)[0]).all()
    assert "It seems to be 50 Hz" in caplog.text


def test_a_gap_restarts_the_window():
    ms = np.r_[0:20, 25:45]
    v, counters = slope(ms + 500 * (ms > 20), ms * MS)
    assert_line(v, range(20, 24))
    assert counters["gaps"] == 1


@pytest.mark.parametrize("growth", [1.1, 1.4])
def test_a_logarithmic_grid_has_no_gaps(growth):
    t_ns = np.rint(growth ** np.arange(60) * MS)
    v, counters = slope(t_ns / MS, t_ns)
    assert_line(v, [])
    assert "gaps" not in counters


def test_a_few_lost_samples_are_bridged_at_their_real_times():
    ms = np.r_[0:20, 23:45]
    assert_line(slope(ms, ms * MS)[0], [])


@pytest.mark.parametrize("where", ["source", "block"])
@pytest.mark.parametrize(
    ("max_gap", "missing"), [(0.1, []), (0.002, [20, 21, 22, 23, 30, 31, 32, 33])]
)
def test_max_gap(where, max_gap, missing):
    ms = np.r_[0:20, 22:32, 60:70]
    setting = {"max_gap": max_gap}
    v, _ = slope(ms, ms * MS, **({"block": setting} if where == "block" else setting))
    assert_line(v, missing)


def test_a_gap_at_the_very_first_step_is_not_spanned():
    ms = np.r_[0, 1000:1020]
    v, _ = slope(ms + 99 * (ms > 0), ms * MS)
    assert_line(v, [4, 5])


@pytest.mark.parametrize("steps", [(1, 5, 15), (15, 5, 1), (1, 3, 1)])
def test_a_change_of_rate_is_followed(steps):
    ms = np.repeat(steps, 12).cumsum()
    v, counters = slope(ms, ms * MS)
    assert_line(v, [])
    assert "gaps" not in counters


def test_a_far_slower_rate_is_a_gap_only_at_first():
    ms = np.repeat([1, 50], 30).cumsum()
    assert_line(slope(ms, ms * MS)[0], range(30, 37))


@pytest.mark.parametrize("rate", [None, 1000])
@pytest.mark.parametrize("stray", [19, 17, -5000])
def test_a_repeated_or_backward_stamp_is_dropped_and_counted(rate, stray):
    ms = np.r_[0:20, stray, 20:40]
    v, counters = slope(np.r_[0:20, 777, 20:40], ms * MS, rate=rate)
    assert_line(v, [])
    assert (len(v), counters["dropped_stamps"]) == (40, 1)


@pytest.mark.parametrize("rate", [None, 1000])
def test_a_clock_reset_restarts_the_window_and_loses_no_row(rate):
    v, counters = slope(np.r_[0:30, 500:530], np.r_[1000:1030, 0:30] * MS, rate=rate)
    assert_line(v, range(30, 34))
    assert (len(v), counters["clock_resets"]) == (60, 1)


@pytest.mark.parametrize("stray", [10**9, 27, -(10**9)])
def test_one_stray_stamp_costs_one_row(stray):
    v, counters = slope(np.arange(41), np.r_[0:20, stray, 21:41] * MS)
    assert_line(v, [])
    assert (len(v), counters["dropped_stamps"]) == (40, 1)


def test_a_clock_set_back_a_little_makes_no_spike():
    v, _ = slope(np.arange(44), np.r_[0:20, 16:40] * MS)
    assert_line(v, range(20, 24))


@pytest.mark.parametrize("rate", [None, 1000])
def test_a_32_bit_microsecond_clock_wraps_unnoticed(rate):
    micros = (2**32 - 20_500 + 1000 * np.arange(40)) % 2**32
    v, counters = slope(np.arange(40), micros * 1000, rate=rate)
    assert_line(v, [])
    assert "clock_resets" not in counters


def test_a_counter_of_known_width_wraps_again_and_again():
    seconds = np.arange(0, 1000, 10)
    assert_line(slope(seconds, seconds % 256 * 10**9, time_bits=8)[0], [], value=1)


def test_an_epoch_offset_changes_no_derivative():
    random = np.random.default_rng(0)
    t, x = random.integers(MS // 2, 2 * MS, 100).cumsum(), random.normal(size=100)
    np.testing.assert_array_equal(slope(x, t + 17 * 10**17)[0], slope(x, t)[0])


def test_jitter_is_reported_and_rate_is_the_cure(caplog):
    n = np.arange(3000)
    t = n * MS + np.random.default_rng(0).normal(0, 0.2 * MS, len(n)).astype(int)
    v, counters = slope(n, t)
    assert np.nanstd(v) > 50
    assert counters["jittery_stamps"] == 1
    assert "set `rate` (in diff, --rate) to about 100" in caplog.text
    v, counters = slope(n, t, rate=1000)
    assert_line(v, [])
    assert counters["lost"] == 0


def test_truly_uneven_sampling_is_not_called_jitter():
    t = np.random.default_rng(0).integers(MS // 2, 2 * MS, 600).cumsum()
    assert "jittery_stamps" not in slope(np.sin(t / 1e8), t)[1]


@pytest.mark.parametrize("within_burst", [0, 3000])
def test_bursts_are_no_noise_with_a_rate(within_burst):
    n = np.arange(2000)
    v, counters = slope(n, (n // 16 + 1) * 16 * MS + n % 16 * within_burst, rate=1000)
    assert_line(v, [])
    assert len(v) == 2000
    assert counters["lost"] == 0


@pytest.mark.parametrize("jitter", [0, 0.2])
def test_with_a_rate_stamps_reveal_even_one_lost_sample(jitter):
    n = np.r_[0:100, 101:150, 160:199]
    shake = np.random.default_rng(1).uniform(-jitter, jitter, len(n))
    v, counters = slope(n, (n + shake) * MS, rate=1000)
    assert_line(v, [100, 101, 102, 103, 149, 150, 151, 152])
    assert counters["lost"] == 11


@pytest.mark.parametrize("drift", [-0.003, 0.003])
def test_the_grid_follows_a_drifting_clock(drift):
    t = (np.arange(20_000) * MS * (1 + drift)).astype(np.int64)
    out, counters = run_pushed({}, {"x": np.zeros(len(t))}, t, rate=1000)
    assert abs(out["t"] - t).max() < 2 * MS
    assert "gaps" not in counters["in"]
    assert counters["in"]["wrong_rate"] == 1
    assert counters["in"]["lost"] == 0


@pytest.mark.parametrize("true_rate", [100, 800, 1250, 10_000])
def test_a_wrong_rate_is_never_silent(true_rate, caplog):
    slope(np.arange(500), np.arange(500) * 10**9 // true_rate, rate=1000)
    assert "`rate`" in caplog.text


@pytest.mark.parametrize("true_rate", [500, 250, 100])
def test_a_far_slower_sensor_that_sends_seq_is_told_its_rate(true_rate, caplog):
    n = np.arange(200)
    with Chain({"blocks": {"in": {"type": "push_source", "rate": 1000}, "v": VELOCITY}}) as chain:
        chain.step({"x": n, "seq": n, "t": n / true_rate})
    assert f"at about {true_rate} Hz" in caplog.text


def assert_near(v, value, share, tolerance=0.1):
    assert np.isfinite(v).mean() > share
    np.testing.assert_allclose(v[np.isfinite(v)], value, rtol=tolerance)


def held_up(ms, first, periods, spacing):
    """Return the stamps of a sender that stalls, and then sends a message every `spacing` ms."""
    ready, queue = ms.astype(float), spacing * np.arange(len(ms))
    ready[first] += periods
    return np.rint((np.maximum.accumulate(ready - queue) + queue) * MS)


@pytest.mark.parametrize("seed", range(20))
def test_a_stall_shows_through_jitter_of_most_of_a_period(seed):
    n = np.arange(400)
    stamps = n + np.random.default_rng(seed).uniform(0, 0.8, 400)
    for first in range(40, 400, 60):
        stamps = held_up(stamps, first, 12, 0.01) / MS
    v, _ = slope(n, stamps * MS, {"length": 9, "degree": 1})
    assert_near(v, 1000, 0.6, tolerance=0.6)


@pytest.mark.parametrize("lost", [range(100, 103), range(104, 124)])
def test_a_backlog_that_has_lost_samples_is_no_faster_rate(lost):
    n = np.delete(np.arange(300), lost)
    assert_near(slope(n, held_up(np.arange(300), 100, 50, 0.05)[n])[0], 1000, 0.75)


@pytest.mark.parametrize("rate", [None, 1000])
@pytest.mark.parametrize("back", [1.1, 1.9])
def test_a_noisy_sample_that_is_dropped_for_its_stamp_leaves_a_gap(rate, back):
    n = np.arange(100)
    x = n + np.random.default_rng(0).normal(0, 0.1, 100)
    v, clean = (slope(x, (n - each * (n >= 50)) * MS, rate=rate)[0] for each in (back, 0))
    assert_near(v / np.delete(clean, 50), 1, 0.8, tolerance=1e-4)


@pytest.mark.parametrize("back", [1, 3, 500])
@pytest.mark.parametrize("at", [96, 97, 100, 103])
def test_a_clock_that_is_set_back_in_a_burst_gives_no_spike_and_no_lasting_error(at, back):
    n = np.arange(190)
    stamps = (n // 8 * 8 + 7 - back * (n >= at) + 1000) * MS + n % 8 * 1000
    out, _ = run_pushed({"v": VELOCITY}, {"x": n * 1.0}, stamps, rate=1000)
    assert_near(out["v.x"], 1000, 0.8, tolerance=1e-6)
    assert out["t"][-20] / MS == pytest.approx(170 - back + 1000, abs=0.6)


@pytest.mark.parametrize(("pause", "step"), [(3, 0.1), (2, 0.02), (300, 10), (1500, 50)])
def test_a_new_rate_after_a_pause_is_no_backlog_and_no_run_of_stalls(pause, step):
    ms = np.cumsum(np.r_[np.ones(100), pause, np.full(200, step)])
    assert_near(slope(ms, ms * MS)[0], 1000, 0.9, tolerance=1e-4)


def test_random_steps_that_begin_like_bursts_are_trusted_again():
    random = np.random.default_rng(0)
    ms = np.cumsum(np.r_[1, 0.001, 0.3, 0.001, 0.3, random.exponential(0.2, 1000) + 0.001])
    _, counters = slope(random.normal(size=len(ms)), ms * MS)
    assert counters["bursts"] < 50


def test_jitter_within_bursts_neither_ends_them_nor_spoils_the_advice(caplog):
    n = np.arange(600)
    ready = n // 6 * 6 + 5 + np.random.default_rng(3).uniform(0, 0.3, 600)
    v, _ = slope(n, 20 * held_up(ready, 0, 0, 0.0005))
    assert np.isnan(v[30:]).all()
    assert float(re.search(r"It seems to be (\S+) Hz", caplog.text)[1]) == pytest.approx(
        50, rel=0.1
    )


@pytest.mark.parametrize("drift", [-5e-4, 5e-4])
def test_a_link_that_is_polled_at_about_the_sensors_rate_restarts_no_filter(drift):
    """Every 2,000 samples, a poll finds none or two."""
    n = np.arange(6000)
    ms = np.ceil(n * (1 + drift) + 0.5) + np.random.default_rng(0).uniform(0, 0.05, 6000)
    source = {"type": "push_source", "rate": 1000}
    with Chain({"blocks": {"in": source, "v": VELOCITY}}) as chain:
        stamps = held_up(ms, 0, 0, 0.02) / 1e9
        v = [chain.step({"x": k, "seq": k, "t": stamps[k]})["v.x"] for k in range(6000)]
    assert_near(np.array(v), 1000, 0.998)
    assert not chain.counters["in"]


def test_a_loss_after_a_late_sample_is_no_drift():
    n = np.delete(np.arange(200), 100)
    ms = n + np.random.default_rng(0).uniform(0, 0.2, 199)
    ms[99] = 99.7
    v, counters = slope(n, ms * MS, rate=1000)
    assert_near(v, 1000, 0.9, tolerance=1e-6)
    assert counters["lost"] == 1


def test_exact_steps_that_are_short_and_long_by_turns_may_have_a_longer_one():
    ms = np.cumsum(np.r_[np.tile([0.22, 1.9], 30), 4, np.tile([0.22, 1.9], 10)])
    assert_near(slope(ms, np.rint(ms * MS))[0], 1000, 0.8, tolerance=1e-4)


def test_a_loss_just_before_a_reversal_is_no_stall():
    n = np.delete(np.arange(6000), np.r_[100:6000:97, 101:6000:97])
    assert "bursts" not in slope(np.sin(n * np.pi / 30), n * MS)[1]
