"""Array tools for recordings with dropouts. A missing sample is NaN throughout this package."""

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


def run_lengths(present: NDArray[np.bool_]) -> Indices:
    """Return, for each sample, the length of the run of present samples that ends with it."""
    index = np.arange(len(present))
    return index - np.maximum.accumulate(np.where(present, -1, index))


def longest_window(present: NDArray[np.bool_], share: float) -> int:
    """Return the longest window that has no dropout at a fraction `share` of the samples."""
    return int(np.quantile(run_lengths(present)[present], 1 - share))


def convolve(values: Floats, taps: Floats) -> Floats:
    """Return `sum(taps[k] * values[n-k])` for each n, or NaN if the window has a dropout."""
    present = np.isfinite(values)
    # An offset would drown the result in the FFT's rounding.
    offset = float(np.mean(values[present]))
    size = 1 << (len(values) + len(taps)).bit_length()
    product = np.fft.rfft(np.where(present, values - offset, 0), size) * np.fft.rfft(taps, size)
    result = np.fft.irfft(product, size)[: len(values)] + offset * taps.sum()
    return np.where(run_lengths(present) >= len(taps), result, np.nan)


def delayed(values: Floats, samples: int) -> Floats:
    """Delay `values` by `samples`, or advance them if that is negative."""
    padded = np.pad(values, abs(samples), constant_values=np.nan)
    return padded[abs(samples) - samples :][: len(values)]


def moving_average(values: Floats, window: float) -> Floats:
    """Average over a centered triangle `window` samples wide, reflecting at the ends."""
    half = max(round(window / 4), 1)
    for _ in range(2):
        sums = np.cumsum(np.pad(values, (half + 1, half), "symmetric"))
        values = (sums[2 * half + 1 :] - sums[: len(values)]) / (2 * half + 1)
    return values


def trend(run: Floats) -> Polynomial:
    """Fit a cubic trend. It is differentiated separately, and so exactly up to the ends."""
    steps = np.arange(0, len(run), len(run) // 2000 + 1)
    return Polynomial.fit(steps, run[steps], 3)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def cubic(values: Floats, places: Floats) -> Floats:
    """Interpolate at fractional indices, with the cubic through the nearest four values."""
    first = np.clip(places.astype(np.intp) - 1, 0, len(values) - 4)
    u = places - first
    a, b, c, d = (values[first + k] for k in range(4))
    bend = (c - 2 * b + a) / 2 + (u - 2) * (d - a + 3 * (b - c)) / 6
    return np.asarray(a + u * (b - a + (u - 1) * bend))


def advanced(values: Floats, samples: float) -> Floats:
    """Return the values as of so many samples later, by cubic interpolation."""
    whole, s = divmod(samples, 1)
    if not s:
        return delayed(values, -int(whole)) if whole else values
    nodes = range(-1, 3)
    shares = [np.prod([(s - j) / (k - j) for j in nodes if j != k]) for k in nodes]
    return np.asarray(sum(w * delayed(values, 1 - k - int(whole)) for k, w in enumerate(shares)))
