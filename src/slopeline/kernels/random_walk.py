"""The tracker's model, in which the highest derivative is a random walk, and its steady response.

Time is counted in radians of the bandwidth.
"""

from math import factorial

import numpy as np

from slopeline.frame import Floats, Ints
from slopeline.kernels.transfer import Gains

DERIVATIVES = ("position", "velocity", "acceleration", "jerk")

_DOUBLINGS = 60


def model_terms(size: int) -> tuple[tuple[Floats, Floats], tuple[Ints, Ints]]:
    """Return the factors and the powers of the step, in the state transition and process noise."""
    row, column = np.indices((size, size))
    factorials = np.array([factorial(n) for n in range(size)])
    powers = np.abs(column - row), 2 * size - 1 - row - column
    noise = 1 / np.outer(factorials, factorials)[::-1, ::-1] / powers[1]
    return (np.triu(1 / factorials[powers[0]]), noise), powers


def steady_gains(size: int, step: float, omega: Floats) -> Gains:
    """Return each state's gain once the filter has settled, in a row for each frequency."""
    transition, covariance = (f * step**p for f, p in zip(*model_terms(size), strict=True))
    one = np.eye(size)
    # The doubling algorithm: each round takes the covariance twice as many samples on.
    motion, information = transition.T, np.outer(one[0], one[0]) * step
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(one + information @ covariance)
        motion, information, covariance = (
            motion @ inverse @ motion,
            information + motion @ inverse @ information @ motion.T,
            covariance + motion.T @ covariance @ inverse @ motion,
        )
    gain = covariance[:, :1] / (covariance[0, 0] + 1 / step)
    kept = transition - gain * transition[0]
    system = one - kept * np.exp(-1j * omega * step)[:, None, None]
    return np.asarray(np.linalg.solve(system, gain[None])[..., 0], dtype=np.complex128)
