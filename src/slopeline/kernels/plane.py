"""Gradient kernels for images, after Pavel Holoborodko's noise-robust gradient operators.

His aims are a precise gradient of smooth shapes, and noise that is suppressed alike in every
direction. His one-dimensional differentiator acts as the series D + g1 * D**3 + g2 * D**5 ... in
the derivative D. With the Laplacian L in place of D**2, the series Dx * (1 + g1 * L + g2 * L**2
...) smooths just as much, and favours no direction. The kernel here has:

1. A flat zero at Nyquist along both axes.
2. As many of that series' terms as its other taps can hold.
"""

from fractions import Fraction
from functools import lru_cache
from math import comb, factorial

import numpy as np

from slopeline.kernels.recipe import solved
from slopeline.kernels.transfer import Floats

_EXACT_DEGREE = 2


@lru_cache
def gradient_weights(size: int) -> Floats:
    """Return a square window's weights for the slope along the last axis, at its centre."""
    half = size // 2
    profile = solved(1, size, half, _EXACT_DEGREE, size - 1 - _EXACT_DEGREE)
    zeros = max(size - 5, min(size - 3, 2))  # four taps go to rule 2, or two in a small window
    degree = size - 1 - zeros

    def derivative(order: int) -> list[Fraction]:
        kernel = solved(order, size, half, degree, zeros)
        return [Fraction(tap, kernel.denominator) for tap in reversed(kernel.taps)]

    total = np.zeros((size, size), dtype=object)
    for i, j in np.ndindex(degree // 2, degree // 2 + 1):
        power = 2 * (i + j) + 1
        share = comb(i + j, i) * profile.moment(power) / factorial(power)
        total += share * np.outer(np.array(derivative(2 * j)), np.array(derivative(2 * i + 1)))
    weights = total.astype(np.float64)
    weights.flags.writeable = False
    return weights


@lru_cache(maxsize=1024)
def border_weights(size: int, down: range, across: range) -> Floats:
    """Return the weights of a window that is cropped to these offsets from its centre.

    They are the least change that stays exact on quadratics, as far as the pixels allow.
    """
    y, x = np.meshgrid(down, across, indexing="ij")
    weights: Floats = gradient_weights(size)[y + size // 2, x + size // 2]
    if weights.size == size**2:
        return weights
    powers = [p for p in np.ndindex(weights.shape) if sum(p) <= _EXACT_DEGREE]
    rows = np.array([(y**j * x**i).ravel() for j, i in powers], dtype=np.float64)
    wanted = np.array([power == (0, 1) for power in powers])
    change = np.linalg.lstsq(rows, wanted - rows @ weights.ravel(), rcond=None)[0]
    return np.asarray(weights + change.reshape(weights.shape))
