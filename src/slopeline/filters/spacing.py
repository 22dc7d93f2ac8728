"""How a kernel's weights change for a window of uneven times."""

import numpy as np

from slopeline import core
from slopeline.core import twin
from slopeline.frame import Floats, Ints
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
