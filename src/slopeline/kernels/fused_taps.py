"""A fused kernel's taps as they run, on windows of a position and a second sensor in turn."""

from dataclasses import dataclass
from fractions import Fraction
from math import floor, log2

import numpy as np

from slopeline.errors import SettingError
from slopeline.frame import SECOND, Floats, Ints
from slopeline.kernels.fixed_point import EXPECTED_BITS, TAP_BITS
from slopeline.kernels.fused import BIAS, FusedKernel, Pair, scaled, shortest

SHIFT = EXPECTED_BITS + TAP_BITS - 63  # holds the output for any input of the expected width
_FEWEST_BITS = 8  # in the largest tap on either sensor


@dataclass(frozen=True)
class Interleaved:
    """One state's taps on both sensors' counts in turn, newest first, and its LSB weight."""

    taps: Ints
    scale: float


def float_weights(kernel: FusedKernel, pairs: tuple[Pair, ...], step: float) -> Floats:
    """Return a row for each state's pair, oldest sample first. `step` is in nanoseconds."""
    seconds, tables = step / SECOND, []
    for state, (x, u) in enumerate(pairs):
        both = np.column_stack([x.weights, u.weights * seconds**kernel.measures / kernel.gain])
        tables.append(both[::-1].ravel() / seconds ** kernel.order(state) * _unit(kernel, state))
    return np.array(tables)


def _unit(kernel: FusedKernel, state: int) -> float:
    """Return the factor that leaves the bias in the second sensor's own unit."""
    return kernel.gain if state == BIAS else 1.0


def interleaved(
    kernel: FusedKernel, state: int, step: float, units: tuple[float, float]
) -> Interleaved:
    """Scale one state's taps for sensors whose counts have the weights `units`."""
    seconds, pair = Fraction(step) / SECOND, kernel.pairs[state]
    count = Fraction(units[1]) / Fraction(kernel.gain)
    lsb_weights = Fraction(1), count / Fraction(units[0]) * seconds**kernel.measures
    size = sum(
        abs(w) * sum(map(abs, k.taps)) / k.denominator
        for k, w in zip(pair, lsb_weights, strict=True)
    )
    # The factor 6 keeps the position's moments whole. The spare bit is room for rounding.
    bits = TAP_BITS - 1 - (log2(6 * size.numerator) - log2(size.denominator))
    denominator = 6 * Fraction(2) ** floor(bits)
    x, u = (
        scaled(k.taps, denominator * w / k.denominator, like, denominator * w)
        for k, w, like in zip(pair, lsb_weights, shortest(kernel.measures, state), strict=True)
    )
    coarse = (
        any(k.taps) and max(map(abs, t)) < 1 << _FEWEST_BITS
        for k, t in zip(pair, (x, u), strict=True)
    )
    if bits < 0 or any(coarse):
        raise SettingError(
            "arithmetic",
            f"the sensors' resolutions, {units[0]:.3g} and {units[1]:.3g}, are too far apart for "
            "fixed point. Set each source's `resolution` to its sensor's count, or use float.",
        )
    scale = Fraction(units[0]) * (1 << SHIFT) / denominator / seconds ** kernel.order(state)
    return Interleaved(np.array([u, x], np.int64).T.ravel(), float(scale) * _unit(kernel, state))
