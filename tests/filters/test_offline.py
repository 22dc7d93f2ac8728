"""The forms in which arrays and their times reach `differentiate`."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from slopeline import ConfigError, differentiate

N = np.arange(20)


@pytest.mark.parametrize(
    ("t", "step"),
    [
        (5 - N / 4, -0.25),
        ([datetime(2024, 1, 31, tzinfo=timezone.utc) + timedelta(seconds=n / 4) for n in N], 0.25),
        ([timedelta(seconds=n / 4) for n in N], 0.25),
        ((N * 2500).astype("m8[ps]"), 2.5e-9),
    ],
)
def test_times(t, step):
    np.testing.assert_allclose(differentiate(N**2, t) * step, 2 * N, atol=1e-9)


def test_a_none_costs_a_small_signal_no_digit():
    np.testing.assert_allclose(differentiate([*(N * 1e-12), None], rate=1)[:15], 1e-12)


@pytest.mark.parametrize(("t", "cure"), [(0.1, "rate"), (np.ma.masked_equal(N, 5), "masked")])
def test_unusable_times(t, cure):
    with pytest.raises(ConfigError, match=cure):
        differentiate(N, t)
