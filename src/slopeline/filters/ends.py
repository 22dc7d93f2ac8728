"""Estimates near the start or end of a run, from one polynomial through the samples at hand.

Each function gives a row of samples, and for each wanted row the weighted differences from those.
"""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from slopeline.core import twin
from slopeline.frame import MISSING, Floats
from slopeline.kernels import Kernel

Fit = tuple[NDArray[Any], Floats]


def by_weights(kernel: Kernel, steps: Floats, rows: NDArray[Any]) -> Fit:
    """Least-squares taps for each wanted row: accurate at any degree, but slow for long windows.

    `steps` has a row for each, with the times of all the samples against its own, newest first.
    """
    assert kernel.degree is not None
    start = np.zeros(len(rows))
    weights = twin.fit_taps(start, steps, kernel.order, kernel.degree, twin.in_order_sum)
    changes = twin.differences(rows[::-1], rows[-1]).T
    return rows[-1:], np.array([twin.in_order_sum(taps * changes) for taps in weights])


def by_polynomial(
    kernel: Kernel, steps: Floats, rows: NDArray[Any], wanted: range, max_missing: int
) -> Fit:
    """The same estimates in linear time, and on the samples that are present.

    `steps` are the times of the samples, oldest first and from 0.
    """
    assert kernel.degree is not None
    present = ~np.isnan(rows) if rows.dtype.kind == "f" else rows != MISSING
    base = np.take_along_axis(rows, present.argmax(axis=0)[None], axis=0)
    changes = twin.differences(rows, base)
    half = steps[-1] / 2 or 1.0
    u = steps / half - 1
    sums = np.full((len(wanted), rows.shape[1]), np.nan)
    patterns, kinds = np.unique(present, axis=1, return_inverse=True)
    for kind, there in enumerate(patterns.T):
        if there.sum() > max(kernel.degree, len(rows) - max_missing - 1):
            alike = kinds.ravel() == kind
            waves = legendre.legvander(u[there], kernel.degree)
            curve = np.linalg.lstsq(waves, changes[there][:, alike])[0]
            slope = legendre.legder(curve, kernel.order, scl=1 / half)
            sums[:, alike] = legendre.legval(u[wanted], slope).T
    return base, np.where(present[wanted], sums, np.nan)
