"""Weights for windows that the integer kernel does not suit: uneven ones, and a stream's ends."""

import numpy as np

from slopeline import core
from slopeline.core import twin
from slopeline.frame import Floats, Ints, Stream
from slopeline.kernels import Kernel


def fit_changes(kernel: Kernel, t: Ints, step: int) -> Floats | None:
    """For each window of `t`, the least change that keeps the kernel exact on polynomials."""
    degree = -1 if kernel.degree is None else kernel.degree
    return core.refit(t, kernel.weights, kernel.order, kernel.lag, degree, step)


def pairs_changes(kernel: Kernel, t: Ints, step: int) -> Floats | None:
    """Holoborodko's form: each pair of samples around the centre is divided by its own distance."""
    if (np.diff(t) == step).all():
        return None
    times = twin.windows(t, kernel.length)
    actual = times - times[:, ::-1]
    usual = np.arange(kernel.length - 1, -kernel.length, -2) * step
    stretch = np.divide(usual, actual, out=np.ones(actual.shape), where=actual != 0)
    changes: Floats = kernel.weights * (stretch - 1)
    return changes


def end_weights(kernel: Kernel, t: Ints, rows: range, stream: Stream) -> Floats | None:
    """For each of `rows`, the least-squares weights of the kernel's degree on all the times `t`.

    None if there are too few times for that degree.
    """
    if kernel.degree is None or len(t) <= kernel.degree:
        return None
    ticks, step = (np.arange(len(t)), 1.0) if stream.uniform else (t, stream.step or 1.0)
    u = (ticks[::-1] - ticks[rows.start : rows.stop, None]) / step
    return twin.fit_taps(np.zeros(len(t)), u, kernel.order, kernel.degree)
