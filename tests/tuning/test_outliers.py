"""Outliers are found and interpolated, and moves are left alone."""

import numpy as np
import pytest
from scipy import signal

from slopeline.tuning.outliers import without_outliers

N = np.arange(4000)
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(N))


@pytest.mark.parametrize("jitter", [0, 0.4])
@pytest.mark.parametrize("width", [1, 2, 3, 5])
def test_outliers_are_interpolated_and_nothing_else_changes(width, jitter):
    t = N + np.random.default_rng(1).uniform(-jitter, jitter, len(N))
    clean = np.where(N % 97 == 50, np.nan, np.sin(t / 20) + NOISE)
    bad = ((N % 400 >= 200) & (200 + width > N % 400)) | np.isin(N, [0, 1100, 1103, N[-1]])
    values, mask = without_outliers(clean + bad * np.where(N < 2000, 0.1, -9.9e37), t)
    assert mask.tolist() == bad.tolist()
    np.testing.assert_array_equal(values[~bad], clean[~bad])
    np.testing.assert_allclose(values, clean, atol=0.01)


CLEAN = {
    "noise": NOISE,
    "coloured noise": signal.lfilter(*signal.butter(4, 0.2), NOISE),
    "growing noise": NOISE * np.where(N < 3000, 1, 30),
    "flicker at rest": np.round(NOISE * 170),
    "constant": 0.0 * N,
    "line": 0.1 * N,
    "step": (N > 2000) + NOISE,
    "fast move": np.tanh(N - 2000.3) + NOISE,
    "pulse": np.exp(-(((N - 2000) / 2) ** 2)) + NOISE,
    "bounces": np.abs(np.sin(N / 100)),
    "move at the end": np.maximum(N - N[-4], 0) + NOISE,
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_signals_and_lone_moves_have_none(name):
    assert not without_outliers(CLEAN[name])[1].any()
