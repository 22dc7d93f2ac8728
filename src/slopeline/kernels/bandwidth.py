"""Finds the length of a kernel that must follow motion up to a given frequency.

Further taps make a kernel narrower and, as a rule, quieter. So the search is for the longest that
is still wide enough.
"""

from collections.abc import Callable, Sequence
from math import factorial

import numpy as np

from slopeline.kernels.kernel import resolvable
from slopeline.kernels.transfer import Floats

_PROBES = 16  # frequencies, evenly spaced up to the bandwidth, at which the error is examined
_GROWTH = 1.4  # from one length that is tried to the next
_MIN_CYCLES = (
    0.02  # cycles in a window. Any kernel follows so few, and rounding would swamp the error.
)
_MAX_CYCLES = 64  # cycles in a window, which none follows

Taps = Callable[[int], tuple[Floats, float]]
"""Maps a length to its weights, newest first, and their lag."""


def quietest(
    taps: Taps, lengths: range, order: int, frequency: float, tolerance: float
) -> int | None:
    """Return the quietest of `lengths` that is within tolerance up to `frequency`."""
    noise: dict[int, float] = {}  # by length, of those that hold

    def is_wide_enough(place: int) -> bool:
        length = lengths[place]
        weights, lag = taps(length)
        top = max(resolvable(frequency, length), _MIN_CYCLES / length)
        if _error(weights, lag, order, top) <= tolerance:
            noise[length] = float(weights @ weights)
        return length in noise

    # With a fixed lag, the shortest kernels are one-sided, and narrower than somewhat longer ones.
    good = place = 0
    while place < len(lengths):
        if is_wide_enough(place):
            good = place
        elif noise or lengths[place] * frequency > _MAX_CYCLES:
            break
        place = max(int(place * _GROWTH), place + 1)
    bad = min(place, len(lengths))
    while noise and bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if is_wide_enough(middle) else (good, middle)
    return min(noise, key=noise.__getitem__, default=None)


def least_noise(
    order: int, length: int, lag: float, degree: int, zeros: int, notches: Sequence[float] = ()
) -> Floats:
    """Compute the taps of `solve` in floats, which is quick enough to try many lengths."""
    legendre = np.polynomial.legendre
    half = max(length - 1, 1) / 2
    polynomials = legendre.legvander(1 - np.arange(length) / half, max(degree, zeros)).T
    rows = np.vstack([polynomials[: degree + 1], polynomials[:zeros]])
    rows[degree + 1 :, 1::2] *= -1
    slopes = legendre.legval(1 - lag / half, legendre.legder(np.eye(degree + 1), order))
    wanted = np.r_[slopes / half**order, np.zeros(zeros)]
    if notches:  # their rows can lie near the others, where squaring the matrix loses too much
        phases = 2 * np.pi * np.outer(notches, np.arange(length))
        basis, triangle = np.linalg.qr(np.vstack([rows, np.cos(phases), np.sin(phases)]).T)
        wanted = np.r_[wanted, np.zeros(2 * len(notches))]
        return np.asarray(basis @ np.linalg.lstsq(triangle.T, wanted, rcond=1e-15)[0])
    return np.asarray(np.linalg.lstsq(rows @ rows.T, wanted, rcond=None)[0] @ rows)


def _error(weights: Floats, lag: float, order: int, top: float) -> float:
    """Return the largest error up to `top` cycles per sample, as `Kernel.bandwidth` does."""
    time = lag - np.arange(len(weights), dtype=np.float64)
    time -= weights @ time ** (order + 1) / factorial(order + 1)  # from the instant described
    omega = 2 * np.pi * top / _PROBES
    turn, wave, worst = np.exp(1j * omega * time), weights.astype(np.complex128), 0.0
    for n in range(1, _PROBES + 1):
        wave *= turn
        worst = max(worst, abs(wave.sum() / (1j * omega * n) ** order - 1))
    return worst
