"""The estimate of the sample period, and what values say of a step that is longer."""

import numpy as np

from slopeline.frame import Floats, Ints

ONE_SAMPLE, TIME_PASSED = 1, 2  # for `step_evidence`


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


@np.errstate(all="ignore")
def step_evidence(rows: Floats, periods: float) -> int:
    """Judge a last step of so many periods, after even ones, by how far the values moved in it.

    Returns TIME_PASSED if any channel moved otherwise than in one period, ONE_SAMPLE if none did
    though one clearly should have, and 0 if they move too little to tell. A jump against the
    motion may be a wrap, and tells nothing.
    """
    if len(rows) < 5:
        return 0
    changes = rows[1:] - rows[:-1]
    last, (surprise, tolerance) = changes[-2], _surprise(changes)
    may_wrap = (changes[-1] * last < 0) & (surprise > 2 * np.abs(last))
    if ((surprise > tolerance) & ~may_wrap).any():
        return TIME_PASSED
    speed = np.maximum(changes[:-1].min(axis=0), -changes[:-1].max(axis=0))  # the least, if any
    is_clear = (speed * abs(periods - 1) > 2 * tolerance) & (surprise <= tolerance)
    bend = (last - changes[0]) / (len(changes) - 2)
    in_time = periods * (last + bend * (periods + 1) / 2)  # which is as small before a reversal
    return ONE_SAMPLE if (is_clear & (np.abs(changes[-1] - in_time) > tolerance)).any() else 0


@np.errstate(all="ignore")
def may_go_on(rows: Floats) -> bool:
    """Tell whether the last row could be the next sample: neither a jump, nor a copy of another."""
    if len(rows) < 5:
        return False
    surprise, tolerance = _surprise(rows[1:] - rows[:-1])
    is_copy = not (np.abs(rows[:-1] - rows[-1]) > 0).any(axis=1).all()
    return not (is_copy or (surprise > tolerance).any())


def _surprise(changes: Floats) -> tuple[Floats, Floats]:
    """Return by how much each channel's last change differs from the one before, and may do so."""
    tolerance = 3 * np.abs(changes[1:-1] - changes[:-2]).max(axis=0) + 0.2 * np.abs(changes[-2])
    return np.abs(changes[-1] - changes[-2]), tolerance
