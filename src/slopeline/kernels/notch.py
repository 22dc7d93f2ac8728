"""Designs taps with a zero at given frequencies, in cycles per sample.

A notch's rows hold sines, which no fraction equals. So the taps are found to many digits, and then
rounded to integers in a way that leaves the polynomial rows exact.
"""

from collections.abc import Sequence
from fractions import Fraction
from math import pi, sin

import numpy as np

from slopeline.kernels.bandwidth import least_noise
from slopeline.kernels.solve import Lag, Taps, determined, nearest

_BITS = 32  # of the largest tap, above the error of rounding
_EXACT_ZEROS = 2  # at Nyquist. Each further one would cost a bit, so those hold to rounding.


def solve_notched(
    order: int, length: int, lag: Lag, degree: int, zeros: int, notches: Sequence[float]
) -> Taps:
    if degree + 1 + zeros + 2 * len(notches) == length:
        pairs = [Fraction(4 * sin(pi * notch) ** 2) for notch in notches]
        fine = determined(order, lag, degree, zeros, pairs)
    else:
        start = least_noise(order, length, float(lag), degree, zeros, notches)
        fine = nearest(as_integers(start.tolist()), order, lag, degree, zeros)
    zeros = min(zeros, _EXACT_ZEROS)
    taps = rounded(fine, determined(order, lag, degree, zeros), degree + 1, zeros)
    return mirrored(taps, order) if length == 2 * lag + 1 else taps


def as_integers(weights: Sequence[float]) -> Taps:
    ratios = [weight.as_integer_ratio() for weight in weights]
    denominator = max(under for _, under in ratios)
    return [over * (denominator // under) for over, under in ratios], denominator


def rounded(fine: Taps, model: Taps, at_zero: int, at_nyquist: int, bits: int = _BITS) -> Taps:
    """Round `fine` to smaller integers that keep the constraints it shares with `model`.

    As polynomials in the delay w, the two differ by a multiple of (1 - w)**at_zero and
    (1 + w)**at_nyquist. Only that multiple is rounded.
    """
    (taps, denominator), (base, unit) = fine, model
    largest = max(map(abs, taps)).bit_length() - denominator.bit_length() + unit.bit_length()
    shift = max(bits + at_zero + at_nyquist - largest, 0)
    padded = np.array(base + [0] * (len(taps) - len(base)), dtype=object)
    multiple = np.array(taps, dtype=object) * unit - padded * denominator
    roots = [1] * at_zero + [-1] * at_nyquist
    for root in roots:
        signs = (root ** np.arange(len(multiple))).astype(object)
        multiple = (np.cumsum(multiple * signs) * signs)[:-1]
    change = ((multiple << shift + 1) + denominator) // (2 * denominator)
    for root in roots:
        change = np.append(change, 0) - root * np.insert(change, 0, 0)
    return ((padded << shift) + change).tolist(), unit << shift


def mirrored(exact: Taps, order: int) -> Taps:
    """Average centered taps with their mirror image, to restore symmetry after rounding."""
    taps, denominator = exact
    return [a + (-1) ** order * b for a, b in zip(taps, taps[::-1], strict=True)], 2 * denominator
