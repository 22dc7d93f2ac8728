"""`kernel: auto` from sample to sample: outliers, rests, slow sensors and coarse counters."""

import numpy as np
import pytest

from filter_support import cut, frame_of, self_tuned
from machine_support import encoder
from slopeline.engine import AdaptiveFir
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tuning.refits import Refits
from support import rms

T = np.arange(5000) / 1000
NOISE = np.random.default_rng(0).normal(0, 5e-4, len(T))


def free(x):
    """The velocity at 1 kHz with no loop, and what was reported."""
    said = []
    return self_tuned(x, 1, lambda *words: said.append(words), crossover="none")[0], said


@pytest.mark.parametrize("width", [1, 4])
def test_an_outlier_is_counted_and_moves_neither_the_estimate_nor_the_fit(width):
    x, velocity = encoder(5, seed=1)
    clean, said = free(x)
    assert not said
    for row in range(700, 5000, 700):
        x[row : row + width] -= 0.2
    out, said = free(x)
    assert sum(count for kind, _, count in said if kind == "outliers") == 7 * width
    assert np.abs(out - velocity)[2500:].max() < 0.3
    assert rms((out - velocity)[2500:]) < 1.3 * rms((clean - velocity)[2500:])


def test_a_step_that_stays_is_no_outlier():
    out, said = free(NOISE + 0.2 * (T >= 3))
    assert not said
    assert out[3004] > 10
    assert np.abs(out[3000:3004]).max() < 1


def test_a_bump_that_rings_is_not_taken_for_a_fast_move():
    ring = np.where(T > 4, 0.02 * np.sin(900 * (T - 4)) * np.exp(-100 * np.abs(T - 4)), 0)
    out, _ = free(np.sin(2 * T) + NOISE + ring)
    assert np.abs(out - 2 * np.cos(2 * T))[4000:].max() < 1  # its own speed is 18


@pytest.mark.parametrize("crawl", [0, 0.05])
def test_it_is_quiet_at_rest_and_follows_the_next_move_at_once(crawl):
    moves = (T < 2) | (T > 4.5)
    velocity = crawl + np.where(moves, 4 * np.sin(6 * np.pi * T), 0)
    miss = free(np.cumsum(velocity) / 1000 + NOISE)[0] - velocity
    assert rms(miss[3700:4500]) < 0.25 * rms(miss[1600:2000])
    assert rms(miss[4500:]) < 0.05 * rms(velocity[4500:])


def test_a_slow_noisy_sensor_gets_a_long_memory_and_no_burst_at_first():
    rows = np.arange(5000)
    x = np.sin(0.006 * rows) + np.random.default_rng(0).normal(0, 0.1, len(rows))
    miss = free(x)[0] / 6 - np.cos(0.006 * rows)
    assert rms(miss[3000:]) < 0.2
    assert np.abs(miss[40:]).max() < 3  # the wideband kernel's own noise is 5


def test_a_coarse_counter_is_timed_by_its_edges():
    speed = np.interp(T, [0, 2, 3, 4, 4.5], [60, 90, 15, 15, 0])
    out, _ = free(np.floor(np.cumsum(speed) / 1000))
    assert rms((out - speed)[200:]) < 3
    assert out[200:].min() >= 0


@pytest.mark.parametrize("crossover", ["none", 3])
def test_the_output_is_the_same_for_any_chunks(crossover):
    x = np.where(T < 1.6, np.sin(9 * T), np.sin(14.4)) + NOISE
    x[[500, 999, 1000, 1400]] += 0.3
    x[1800:] += 0.1
    x[1801] = np.nan
    whole = frame_of({"x": x[:2600], "n": np.floor(30 * T[:2600])})
    outs = []
    for size in 2600, 7, 1:
        adaptive = AdaptiveFir(Refits(1, lambda *_: None, LoopSettings.parse(crossover=crossover)))
        frames = [out for frame in cut([whole], size) for out in adaptive.feed(frame)]
        outs.append(np.concatenate([frame.values for frame in frames]))
    np.testing.assert_array_equal(outs[0], outs[1])
    np.testing.assert_array_equal(outs[0], outs[2])


@pytest.mark.parametrize("is_idle", [False, True])
def test_work_that_is_put_off_until_a_sample_has_gone_changes_no_value(is_idle):
    whole, jobs, outs = frame_of({"x": encoder(2.2, seed=1)[0]}), [], []
    for defer in None, lambda job: not jobs.append(job):
        adaptive, frames = AdaptiveFir(Refits(1, lambda *_: None), None, defer), []
        for frame in cut([whole], 10):
            frames += adaptive.feed(frame)
            for job in jobs * is_idle:
                job()
        outs.append(np.concatenate([frame.values for frame in frames]))
    assert len(jobs) == 4
    np.testing.assert_array_equal(*outs)


def test_an_error_in_work_that_was_put_off_is_raised_with_the_next_sample():
    def begin(past, seconds):
        raise MemoryError

    jobs, whole = [], frame_of({"x": NOISE})
    refits = Refits(1, lambda *_: None, begin=begin)
    adaptive = AdaptiveFir(refits, None, lambda job: not jobs.append(job))
    adaptive.feed(whole[:1])
    adaptive.feed(whole[1:500])
    jobs.pop()()
    with pytest.raises(MemoryError):
        adaptive.feed(whole[500:501])
