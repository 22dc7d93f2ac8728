"""A wavelet filter bank that splits a derivative into octaves, and its gains for white noise."""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slopeline.kernels.bandwidth import least_noise

Floats = NDArray[np.float64]

OCTAVES = 12
MOMENTS = 6  # vanishing moments of the wavelet, which has twice as many taps
DIFFERENCE = 7  # taps of the central difference


class FilterBank(NamedTuple):
    """Taps are newest first, for a sample period of 1. Gains are output variance over input's."""

    difference: Floats
    low_pass: Floats
    high_pass: Floats
    """Its power gain and that of `low_pass` add up to 1 at every frequency."""
    band_gains: list[float]
    """From the input of `difference` to each octave, the highest first."""
    below_gains: list[float]
    """The same, to each octave together with all lower frequencies."""


@cache
def filter_bank(order: int) -> FilterBank:
    """Return Daubechies' minimum-phase filters, after a central difference of this order."""
    roots = np.roots([comb(MOMENTS - 1 + k, k) for k in reversed(range(MOMENTS))])
    zeros = [min(np.roots([1, 4 * root - 2, 1]), key=abs) for root in roots]
    low = np.poly([-1] * MOMENTS + zeros).real
    low = low / low.sum()
    high = low * (-1.0) ** np.arange(len(low))
    difference = np.array(least_noise(order, DIFFERENCE, DIFFERENCE // 2, DIFFERENCE - 1, 0))
    impulse, band, below = difference, [], []
    for octave in range(OCTAVES):
        below.append(float(impulse @ impulse))
        band.append(float(np.sum(_dilated(impulse, high, 2**octave) ** 2)))
        impulse = _dilated(impulse, low, 2**octave)
    return FilterBank(difference, low, high, band, below)


def _dilated(signal: Floats, taps: Floats, stride: int) -> Floats:
    """Convolve with taps that lie `stride` samples apart."""
    out = np.zeros(len(signal) + (len(taps) - 1) * stride)
    for k, tap in enumerate(taps):
        out[k * stride : k * stride + len(signal)] += tap * signal
    return out
