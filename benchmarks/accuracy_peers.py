"""The estimators that `tune` and `auto` are compared with, each over a grid of its settings.

Each yields estimates of the derivative for a step of 1.
"""

from functools import partial
from itertools import product
from math import factorial

import numpy as np
import pynumdiff
from OneEuroFilter import OneEuroFilter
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


def one_euro(x, order):
    """Casiez, Roussel and Vogel's own code, run before the differences or after them."""
    differences = np.diff(x, order, prepend=[x[0]] * order)
    for values, still_to_do in (x, order), (differences, 0):
        speed = np.std(np.diff(values))
        for cutoff, boost in product(CUTOFFS[20::5], (0, 0.5, 3)):
            smoother = OneEuroFilter(1, cutoff, boost * cutoff / speed, dcutoff=cutoff)
            smooth = np.array([smoother(value) for value in values.tolist()])
            yield np.diff(smooth, still_to_do, prepend=[smooth[0]] * still_to_do)


def two_way_butterworth(x, order):
    """Central differences, then a low-pass run forwards and backwards."""
    differences = np.pad(np.diff(x, 2), 1, "edge") if order > 1 else x
    differences = np.gradient(differences) if order % 2 else differences
    for poles, cutoff in product((1, 2, 4), CUTOFFS):
        yield signal.sosfiltfilt(signal.butter(poles, cutoff, fs=1, output="sos"), differences)


def centered_savitzky_golay(x, order):
    for degree in range(order, order + 5, 2):
        for length in np.unique(LENGTHS[degree < LENGTHS] | 1):
            if length < len(x) // 2:
                yield signal.savgol_filter(x, length, degree, deriv=order)


def py_num_diff(x, order):
    """Three of PyNumDiff's methods. It gives first derivatives, so each is run `order` times."""
    windows = np.unique(LENGTHS[(LENGTHS > 4) & (len(x) // 8 > LENGTHS)][::2] | 1).tolist()
    methods = [
        *(partial(pynumdiff.butterdiff, filter_order=4, cutoff_freq=2 * c) for c in CUTOFFS[10::2]),
        *(
            partial(pynumdiff.savgoldiff, degree=4, window_size=n, smoothing_win=n // 2 | 1)
            for n in windows
        ),
        *(partial(pynumdiff.rtsdiff, order=3, log_qr_ratio=q) for q in np.arange(-12.0, 3)),
    ]
    for method in methods:
        estimate = x - x[0]
        for _ in range(order):
            estimate = method(estimate, 1.0)[1]
        yield estimate


CAUSAL = {
    "Butterworth": butterworth,
    "Savitzky-Golay": savitzky_golay,
    "Kalman": kalman,
    "Holoborodko": holoborodko,
    "One Euro": one_euro,
}
CENTERED = {
    "Butterworth": two_way_butterworth,
    "Savitzky-Golay": centered_savitzky_golay,
    "PyNumDiff": py_num_diff,
}
