"""Refits a notch's taps to windows of uneven or missing samples, in NumPy.

The taps of a notch hold for even samples only. Any other window gets the least change to them that
is again exact on polynomials and has no gain at each notch, at the samples' own times.
"""

from math import factorial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Constraint = tuple[Floats, Any]
"""For each window, a row, and the value that its dot product with the weights must have."""

_TERMS = 1 << 15  # windows × taps at once, which then stay in the cache


def notch(
    t: Ints,
    starts: Ints | None,
    present: Flags | None,
    weights: Floats,
    radians: Floats,
    order: int,
    lag: int,
    degree: int,
    step: float,
    slope: float,
    most_noise: float,
    lead: float,
) -> Floats:
    """Return a row of weights per `step**order` for each window of `t` that begins at `starts`.

    Without `starts` that is every window. `present` has a row for each, newest sample first, and
    `weights` one row or one for each. `radians` are the notches, per unit of `t`. Polynomials up
    to `degree` give `slope` times their derivative at `lead` after the sample `lag`. A row is NaN
    if its noise gain would pass `most_noise`. The C core agrees to rounding only, as its sines are
    another library's.
    """
    length = weights.shape[1]
    starts = np.arange(len(t) - length + 1) if starts is None else starts
    out, size = np.empty((len(starts), length)), max(_TERMS // length, 1)
    for some in (slice(first, first + size) for first in range(0, len(starts), size)):
        times = t[starts[some, None] + np.arange(length - 1, -1, -1)]
        there = np.ones(times.shape, bool) if present is None else present[some]
        span = (times[:, :1] - times[:, -1:]).astype(np.float64)
        offsets = times - times[:, lag, None]
        with np.errstate(all="ignore"):
            gain = slope * (step / span) ** order
            u = (offsets - lead) / span
            rules = [(r, g * gain) for r, g in _polynomials(u, there, degree, order)]
            for phase in (offsets * each for each in radians):
                for wave in np.cos(phase), np.sin(phase):
                    rules.append(_orthonormal(wave * there, 0.0, rules))
            stretch = (step * (length - 1) / span) ** order
            own = (weights[some] if len(weights) > 1 else weights) * stretch * there
            for row, goal in rules:
                own += (goal - _dot(own, row)) * row
            sound = _dot(own, own) <= (most_noise * stretch) ** 2
        out[some] = np.where(sound & (there.sum(axis=1, keepdims=True) >= len(rules)), own, np.nan)
    return out


def _polynomials(u: Floats, present: Flags, degree: int, order: int) -> list[Constraint]:
    """Return those that are orthonormal on the present times `u`, with their derivatives at 0."""
    found: list[Constraint] = []
    row, lowest = present.astype(np.float64), np.eye(1, order + 1)  # its first few coefficients
    for _ in range(degree + 1):
        row, lowest = _orthonormal(row, lowest, found)
        found.append((row, lowest))
        row, lowest = u * row, np.hstack([np.zeros((len(row), 1)), lowest[:, :-1]])
    return [(row, factorial(order) * lowest[:, order:]) for row, lowest in found]


def _orthonormal(row: Floats, goal: Any, earlier: list[Constraint]) -> Constraint:
    """Take a step of the Gram-Schmidt process, and put `goal` through the same step."""
    for other, its_goal in earlier:
        share = _dot(row, other)
        row, goal = row - share * other, goal - share * its_goal
    size = np.sqrt(_dot(row, row))
    return row / size, goal / size


def _dot(a: Floats, b: Floats) -> Floats:
    """Multiply row by row, summing in an order that does not depend on the number of rows."""
    return np.asarray(np.multiply(a, b, order="C").sum(axis=1, keepdims=True))
