"""How a kernel's weights change for windows of uneven times, or of missing samples."""

from math import tau
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.core import twin
from slopeline.core.twin import Target
from slopeline.frame import Floats, Ints
from slopeline.kernels.band_pass import TREND_DEGREE
from slopeline.kernels.kernel import Kernel

MOST_NOISE = 30  # times the kernel's. Samples that need more cannot tell a notch's tone from motion
SAME_STEP = 1e-9  # of itself, by which a step may differ from the one that a notch was made for


def is_at_rate(kernel: Kernel, step: float, second: float) -> bool:
    """Tell whether a sample period is the one that a kernel with a notch or a lead was made for."""
    assert kernel.rate
    return abs(step * kernel.rate / second - 1) <= SAME_STEP


def band_pass(kernel: Kernel, t: Ints, step: int) -> Floats | None:
    """Refit the short kernel and the long one of which a band-pass is the difference."""
    inner = kernel.low_pass
    assert inner
    half = kernel.lag - inner.lag
    trend = np.pad(inner.weights, half) - kernel.weights
    degree = min(inner.degree or 0, kernel.order + TREND_DEGREE)
    if (fitted := core.refit(t, trend, Target(kernel.order, degree, kernel.lag, step))) is None:
        return None
    weights, target = trend - fitted, Target(inner.order, inner.degree or 0, inner.lag, step)
    if (own := core.refit(t[half:-half], inner.weights, target)) is not None:
        weights[:, half:-half] += own - inner.weights
    return weights + kernel.weights


def pairs(kernel: Kernel, t: Ints, step: int) -> Floats | None:
    """Divide each pair of samples around the centre by its own distance, as Holoborodko does."""
    if (np.diff(t) == step).all():
        return None
    times = twin.windows(t, kernel.length)
    actual = times - times[:, ::-1]
    usual = np.arange(kernel.length - 1, -kernel.length, -2, dtype=np.int64) * step
    stretch = np.divide(usual, actual, out=np.ones(actual.shape), where=actual != 0)
    return np.ascontiguousarray(kernel.weights * stretch)


class NotchRefit:
    """Refits a kernel with notches. `step` and `second` are in the unit of the windows' times."""

    def __init__(self, kernel: Kernel, step: float, second: float) -> None:
        self.is_at_rate = is_at_rate(kernel, step, second)
        """Whether windows of even steps need no change."""
        self._kernel, self._step, self._rows = kernel, step, kernel.weights[None]
        self._inner = kernel.low_pass and NotchRefit(kernel.low_pass, step, second)
        degree = kernel.order + TREND_DEGREE if self._inner else kernel.degree or 0
        radians, slope = np.array(kernel.notch) * (tau / second), 0.0 if self._inner else 1.0
        most, lead = MOST_NOISE * kernel.noise_gain, kernel.lead * second
        self._design = radians, kernel.order, kernel.lag, degree, step, slope, most, lead
        self.arguments = None if self._inner else (None, None, self._rows, *self._design)
        """Those of `core.notch` after the times, if that alone refits windows with no dropouts."""

    def weights(
        self, t: Ints, starts: Ints | None = None, present: NDArray[np.bool_] | None = None
    ) -> Floats:
        """Return a row of weights for each window, as `core.notch` does."""
        rows = self._rows
        if self._inner:  # a band-pass's short kernel follows the motion, so it is refitted first
            kernel, inner = self._kernel, self._inner._kernel
            half = kernel.lag - inner.lag
            there = None if present is None else np.ascontiguousarray(present[:, half:-half])
            own = self._inner.weights(t[half:-half], starts, there)
            spans = t[kernel.length - 1 :] - t[: len(t) - kernel.length + 1]
            spans = spans if starts is None else spans[starts]
            own *= (spans[:, None] / (self._step * (kernel.length - 1))) ** kernel.order
            rows = rows + np.pad(own - inner.weights, ((0, 0), (half, half)))
        return core.notch(t, starts, present, rows, *self._design)

    def bridge(self, sums: Floats, rows: NDArray[Any], t: Ints, most: int) -> None:
        """Fill in those of `core.weigh`'s sums whose window lacks up to `most` samples."""
        length, lag = self._kernel.length, self._kernel.lag
        absent = twin.windows(np.isnan(twin.differences(rows, rows)), length)
        dropouts = absent.sum(axis=2)
        row, channel = np.nonzero((dropouts > 0) & (dropouts <= most) & ~absent[:, :, lag])
        window, present = twin.windows(rows, length)[row, channel], ~absent[row, channel]
        changes = np.where(present, twin.differences(window, window[:, lag, None]), 0.0)
        weights = self.weights(t, np.ascontiguousarray(row), np.ascontiguousarray(present))
        sums[row, channel] = np.multiply(weights, changes, order="C").sum(axis=1)
