"""Finds outliers: up to five samples that jump off a smooth curve, which then carries on.

A move is not one, however fast: after a step, a kink or a smooth pulse, no cubic fits the samples
on both sides.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.tuning.arrays import Floats, Indices
from slopeline.tuning.regrid import MAX_STEP

_WIDEST = 5  # samples
_SIDE = 4  # samples on each side, to which the cubic is fitted
_SIGMAS = 8.0
_BLOCK = 64  # samples that share a noise estimate
_ROUNDING = 1e-9  # of the values' size; a smaller deviation is no outlier


def without_outliers(
    values: Floats, times: Floats | None = None
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return a copy with each outlier interpolated from its neighbours, and a mask of them.

    NaN is a missing sample, and stays one. `times` are in sample periods, and uniform by default.
    """
    values, mask = values.astype(np.float64), np.zeros(len(values), bool)
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < _BLOCK:
        return values, mask
    t, x = (rows if times is None else times[rows]).astype(np.float64), values[rows]
    unit = float(np.quantile(np.abs(x), 0.9) or np.abs(x).max() or 1.0)
    x = np.clip(x, -1e100 * unit, 1e100 * unit) / unit  # squares must not overflow
    residual = _residual(t, x)
    noise = np.maximum(_local_noise(residual), _resolution(x) / 2)
    # Only a part of a wide outlier shows in the residual, and perhaps one sample to the side.
    suspect = np.convolve(residual > _SIGMAS * noise / 2, np.ones(3), "same") > 0
    for width in [*range(1, _WIDEST + 1), 1]:  # a wide outlier may have hidden a single one
        first = np.flatnonzero(suspect[: len(x) - width + 1] & suspect[width - 1 :])
        # At an end, several samples off the curve may be the start of a move.
        first = first[(width == 1) | ((first > 0) & (first + width < len(x)))]
        at, fitted = _outliers(t, x, noise, first, width)
        x[at], values[rows[at]], mask[rows[at]] = fitted, fitted * unit, True
    return values, mask


def _residual(t: Floats, x: Floats) -> Floats:
    """Return the size of the fourth divided difference, scaled to a noise gain of 1."""
    count = len(x) - 4
    total, gain = np.zeros(count), np.zeros(count)
    t = t + 1e-3 * np.arange(len(t))  # timestamps may coincide
    for k in range(5):
        tap = np.ones(count)
        for other in {0, 1, 2, 3, 4} - {k}:
            tap /= t[k : k + count] - t[other : other + count]
        total += tap * x[k : k + count]
        gain += tap**2
    size = np.abs(total) / np.sqrt(gain)
    # The first sample has an eighth of the weight in the only difference that includes it.
    return np.hstack([6 * size[0], size[0], size, size[-1], 6 * size[-1]])


def _local_noise(residual: Floats) -> Floats:
    """Estimate the noise's RMS from quartiles: the largest nearby, and at least the usual one."""
    blocks = sliding_window_view(residual, _BLOCK)[:: _BLOCK // 2]
    levels = np.quantile(blocks, 0.75, axis=1) / 1.15  # a normal variable's quartile in size
    levels = sliding_window_view(np.pad(levels, 2, "edge"), 4).max(axis=1)
    levels = np.maximum(levels, np.median(levels))
    return np.asarray(levels[np.minimum(np.arange(len(residual)) * 2 // _BLOCK, len(levels) - 1)])


def _resolution(x: Floats) -> float:
    """Return the LSB of a quantised signal, whose flicker at rest is no outlier."""
    steps = np.abs(np.diff(x, 2))
    steps = steps[steps > _ROUNDING]
    return float(np.quantile(steps, 0.05, method="lower")) if len(steps) else 1.0


def _outliers(
    t: Floats, x: Floats, noise: Floats, first: Indices, width: int
) -> tuple[Indices, Floats]:
    """Test the `width` samples from each `first`. Return the outliers, and the cubic there."""
    inside = first[:, None] + np.arange(width)
    start = np.clip(first - _SIDE, 0, len(x) - 2 * _SIDE - width)
    around = start[:, None] + np.arange(2 * _SIDE)
    around += width * (around >= first[:, None])
    both = np.hstack([around, inside])
    u, y = (t[both] - t[first, None]) / _SIDE, x[both] - x[around[:, :1]]
    powers = np.stack([u**0, u, u * u, u * u * u], axis=-1)
    known = powers[:, : 2 * _SIDE].swapaxes(1, 2)
    hat = powers @ np.linalg.solve(known @ known.swapaxes(1, 2) + 1e-12 * np.eye(4), known)
    fitted = (hat @ y[:, : 2 * _SIDE, None])[..., 0]
    miss = y - fitted
    scatter = np.sqrt((miss[:, : 2 * _SIDE] ** 2).sum(axis=1) / (2 * _SIDE - 4))
    spread = np.maximum(scatter, noise[first])[:, None] * np.sqrt(1 + (hat**2).sum(axis=2))
    off = (np.abs(miss) > _SIGMAS * spread)[:, 2 * _SIDE :]
    unbroken = np.diff(np.sort(u)).max(axis=1) * _SIDE <= MAX_STEP
    off &= (off[:, 0] & off[:, -1] & unbroken)[:, None]
    return inside[off], (x[around[:, :1]] + fitted[:, 2 * _SIDE :])[off]
