import numpy as np
import pytest

from slopeline.errors import ConfigError
from slopeline.tuning import Timing

TICKS = np.arange(4000) / 200
RNG = np.random.default_rng(0)
JITTER = RNG.normal(0, 0.08 / 200, len(TICKS))
NOISE = RNG.normal(0, 1e-3, len(TICKS))
KEPT = RNG.random(len(TICKS)) > 0.05


def stamped(seconds, **settings):
    return Timing.from_stamps(np.round(seconds * 1e9).astype(np.int64) + 17 * 10**17, **settings)


def test_it_tells_which_clock_the_values_follow():
    timing = stamped(TICKS + JITTER)
    assert timing.judge(np.sin(5 * TICKS) + NOISE) == "fixed rate"
    assert timing.judge(np.sin(5 * (TICKS + JITTER)) + NOISE) == "stamps"
    assert timing.judge(np.sin(TICKS / 2) + 30 * NOISE) == "unclear"
    assert stamped(TICKS).judge(np.sin(5 * TICKS)) == "uniform"


def test_resampling_follows_the_stamps_and_keeps_the_noise():
    timing = stamped(TICKS + JITTER)
    grid = timing.on_grid(np.sin(5 * (TICKS + JITTER)) + NOISE, by_stamps=True)
    truth = np.sin(5 * (JITTER[0] + np.arange(len(grid)) / timing.rate))
    assert np.std(grid - truth) == pytest.approx(NOISE.std(), rel=0.03)


def test_lost_samples_are_found_among_jitter():
    timing = stamped((TICKS + JITTER)[KEPT])
    assert np.array_equal(timing.slots, np.flatnonzero(KEPT)[timing.rows] - KEPT.argmax())
    assert timing.rate == pytest.approx(200, rel=1e-4)


@pytest.mark.parametrize(
    "stamps",
    [np.ceil(TICKS / 0.016) * 0.016, TICKS + 0.012 * (np.arange(len(TICKS)) % 97 == 5)],
    ids=["bursts", "late rows"],
)
def test_late_arrivals_are_no_losses(stamps):
    timing = stamped(np.maximum.accumulate(stamps), fixed_rate=True)
    assert np.array_equal(timing.slots, timing.rows)
    assert timing.rate == pytest.approx(200, rel=1e-3)


@pytest.mark.parametrize("jump", [1e6, -15.0], ids=["gap", "reset"])
def test_nothing_is_bridged_across_a_jump_of_the_clock(jump):
    timing = stamped(TICKS + jump * (TICKS >= 10))
    grid = timing.on_grid(np.where(TICKS >= 10, 1.0, 0.0), by_stamps=False)
    assert timing.rate == pytest.approx(200)
    assert len(grid) < len(TICKS) + 20
    assert np.nanmax(np.abs(np.diff(grid))) == 0


def test_stamps_that_stand_still_are_refused():
    with pytest.raises(ConfigError, match="--time"):
        stamped(0 * TICKS)
