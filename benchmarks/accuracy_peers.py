"""The causal estimators that a tuned kernel is compared with, each over a grid of its settings.

Each yields estimates of the derivative for a step of 1.
"""

from math import factorial

import numpy as np
from scipy import linalg, signal

from slopeline.kernels import SHORT, design

CUTOFFS = np.geomspace(1e-4, 0.45, 70)  # cycles per sample, 13% apart
LENGTHS = np.unique(np.geomspace(2, SHORT, 60).round().astype(int))


def butterworth(x, order):
    """Backward differences, then a low-pass of 1 to 4 poles."""
    differences = np.diff(x, order, prepend=[x[0]] * order)
    yield differences
    for poles in (1, 2, 3, 4):
        for cutoff in CUTOFFS:
            yield signal.sosfilt(signal.butter(poles, cutoff, fs=1, output="sos"), differences)


def savitzky_golay(x, order):
    """A polynomial fit, read at its newest sample."""
    for degree in range(order, order + 4):
        for length in LENGTHS[degree < LENGTHS]:
            fit = np.linalg.pinv(np.vander(-np.arange(length) / length, degree + 1, True))
            yield _fir(x, fit[order] * factorial(order) / float(length) ** order)


def holoborodko(x, order):
    """The one-sided smooth noise-robust differentiators."""
    for degree in (order, order + 1, order + 2):
        for length in LENGTHS[(degree < LENGTHS) & (LENGTHS <= 256)]:
            yield _fir(x, design(order, length=int(length), degree=degree).weights)


def kalman(x, order):
    """The steady-state filter for a chain of integrators that white noise drives."""
    for states in (order + 1, order + 2, order + 3):
        for cutoff in CUTOFFS:
            yield _kalman(x - x[0], order, states, 2 * np.pi * cutoff)


def _kalman(x, order, states, omega):
    # Time is counted in units of 1/omega, which keeps the Riccati equation well conditioned.
    move = linalg.expm(np.eye(states, k=1) * omega)
    rest = np.arange(states)[::-1]
    powers = rest[:, None] + rest + 1
    factorials = np.array([factorial(n) for n in rest])
    drive = omega ** (powers + 1) / powers / np.outer(factorials, factorials)
    seen = np.eye(1, states)
    spread = linalg.solve_discrete_are(move.T, seen.T, drive, np.eye(1))
    gain = spread[:, 0] / (spread[0, 0] + 1)
    poles, modes = np.linalg.eig(move - np.outer(gain, move[0]))
    shares = modes[order] * np.linalg.solve(modes, gain)
    parts = (
        signal.lfilter([share], [1, -pole], x) for share, pole in zip(shares, poles, strict=True)
    )
    return sum(parts).real * omega**order


def _fir(x, taps):
    return signal.oaconvolve(x - x[0], taps)[: len(x)]


PEERS = {
    "Butterworth": butterworth,
    "Savitzky-Golay": savitzky_golay,
    "Kalman": kalman,
    "Holoborodko": holoborodko,
}
