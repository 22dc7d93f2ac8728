"""Estimates near the start or end of a run, from one polynomial through the samples at hand.

Each function gives a row of samples, and for each wanted row the weighted differences from those.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.core import twin
from slopeline.frame import MISSING, Floats
from slopeline.kernels import Kernel
from slopeline.kernels.uneven import MOST_NOISE

Fit = tuple[NDArray[Any], Floats]


def by_weights(kernel: Kernel, steps: Floats, rows: NDArray[Any]) -> Fit:
    """Fit least-squares taps for each row: accurate at any degree, but slow for long windows.

    `steps` has a row for each, with the times of all the samples against its own, newest first.
    """
    assert kernel.degree is not None
    start = np.zeros(len(rows))
    weights = twin.fit_taps(start, steps, kernel.order, kernel.degree, twin.in_order_sum)
    changes = twin.differences(rows[::-1], rows[-1]).T
    return rows[-1:], np.array([twin.in_order_sum(taps * changes) for taps in weights])


def by_polynomial(
    kernel: Kernel,
    steps: Floats,
    rows: NDArray[Any],
    wanted: range,
    max_missing: int,
    notches: Floats,
    lead: float,
) -> Fit:
    """Return the same estimates in linear time, and on the samples that are present.

    `steps` are the times of the samples, oldest first and from 0. A sine at each of `notches`, in
    cycles a step, is fitted along with the polynomial, and left out of the estimates. Those
    are for `lead` steps after their rows.
    """
    assert kernel.degree is not None
    present = ~np.isnan(rows) if rows.dtype.kind == "f" else rows != MISSING
    base = np.take_along_axis(rows, present.argmax(axis=0)[None], axis=0)
    changes = twin.differences(rows, base)
    half = steps[-1] / 2 or 1.0
    u, at = steps / half - 1, (steps[wanted] + lead) / half - 1
    phases = 2 * np.pi * np.outer(steps, notches)
    waves = np.hstack(
        [np.polynomial.legendre.legvander(u, kernel.degree), np.cos(phases), np.sin(phases)]
    )
    sums = np.full((len(wanted), rows.shape[1]), np.nan)
    patterns, kinds = np.unique(present, axis=1, return_inverse=True)
    for kind, there in enumerate(patterns.T):
        if there.sum() >= max(waves.shape[1], len(rows) - max_missing):
            alike = kinds.ravel() == kind
            curve = np.linalg.lstsq(waves[there], changes[there][:, alike], rcond=None)[0]
            curve = curve[: kernel.degree + 1]
            slope = np.polynomial.legendre.legder(curve, kernel.order, scl=1 / half)
            sums[:, alike] = np.polynomial.legendre.legval(at, slope).T
            if len(notches):
                noise = _noise_gains(kernel, waves[there], at) / half**kernel.order
                sums[np.ix_(noise > MOST_NOISE * kernel.noise_gain, alike)] = np.nan
    return base, np.where(present[wanted], sums, np.nan)


def _noise_gains(kernel: Kernel, waves: Floats, u: Floats) -> Floats:
    """Return the noise gains of the estimates at `u`, from a fit to the columns of `waves`."""
    assert kernel.degree is not None
    _, sizes, directions = np.linalg.svd(waves, full_matrices=False)
    curves = (directions.T / sizes)[: kernel.degree + 1]
    slopes = np.polynomial.legendre.legval(u, np.polynomial.legendre.legder(curves, kernel.order))
    return np.asarray(np.linalg.norm(slopes, axis=0))
