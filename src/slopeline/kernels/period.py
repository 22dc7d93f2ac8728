"""The one estimate of the sample period that kernels are designed for."""

import numpy as np

from slopeline.frame import Ints


def mean_period(t: Ints, shortest: float, longest: float) -> tuple[float, float]:
    """Return the mean step between rising timestamps, or 0, and its relative standard error.

    Only steps from `shortest` to `longest` times the median count, which leaves out gaps.
    """
    steps = np.sort(t[1:] - t[:-1])  # NumPy's own statistics would hold up the next sample
    steps = steps[steps.searchsorted(1) :]
    if not len(steps):
        return 0.0, 0.0
    median = steps.item(len(steps) // 2)
    usual = steps[steps.searchsorted(shortest * median) : steps.searchsorted(longest * median)]
    mean = float(np.add.reduce(usual, dtype=np.float64)) / len(usual)
    deviations = usual - mean
    return mean, float(deviations.dot(deviations)) ** 0.5 / mean / len(usual)


def steady_period(t: Ints) -> float:
    """Return the mean step between timestamps, without their gaps and their bursts."""
    return mean_period(t, 0.5, 1.5)[0] or 1.0
