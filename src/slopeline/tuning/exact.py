"""Round fitted taps to integers that stay exact on polynomials up to the order."""

from collections.abc import Iterator
from math import ldexp

import numpy as np

from slopeline.kernels import MAX_SHIFT, Kernel
from slopeline.tuning.arrays import Floats


def roundings(weights: Floats, order: int, lag: int, first: int = 0) -> Iterator[Kernel]:
    """Yield ever finer integer versions of `weights`, from the shift `first` on.

    Taps are exact on polynomials if and only if their running sum, taken `order + 1` times, settles
    at 1. So round that sum and take its differences. This also shapes the rounding error away from
    low frequencies.
    """
    # In whole numbers: the sum is up to 2**50 times a long kernel's taps, too much for a float.
    summed = np.array([round(ldexp(weight, 128)) for weight in weights.tolist()], dtype=object)
    for _ in range(order + 1):
        summed = np.cumsum(summed)
    rising, total = summed[: len(weights) - order - 1], summed[-1]
    for shift in range(first, MAX_SHIFT + 1):
        whole = ((rising << shift) + total // 2) // total
        taps = np.array([0] * (order + 1) + [*whole] + [1 << shift] * (order + 1), dtype=object)
        yield Kernel(tuple(np.diff(taps, order + 1)), 1 << shift, order, lag, degree=order)
