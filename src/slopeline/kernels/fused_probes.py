"""Parity relations of two fused sensors: pairs of weighted sums that are equal if both are right.

A probe is the lowest Legendre polynomial that no drifting bias reaches, on the position, and its
integral on the second sensor. Each is half as long as the one before, so it sees an octave higher.
"""

from math import ceil, floor

import numpy as np

from slopeline.frame import SECOND, Floats
from slopeline.kernels.fused import FEWEST_TAPS, FusedKernel, sensor_gain

_SHORTEST_PROBE = 10  # samples of the slower sensor
_QUADRATURE = [[0.5, 0.5], [1 / 12, 10 / 12, 1 / 12]]  # the trapezoid rule, and Numerov's


def probe_weights(kernel: FusedKernel, step: float, sensor_step: float) -> list[Floats]:
    """Return the probes, longest first: rows from old to new, with a column for each sensor.

    They allow for the kernel's delay and gain. The difference of a probe's two sums is about the
    error of the fused velocity in its band, per second. Steps are in nanoseconds.
    """
    longest, lowest = kernel.length - ceil(abs(kernel.delay)), kernel.measures + 2
    if longest < FEWEST_TAPS:
        return []
    shapes = [(longest, lowest), (longest, lowest + 1)]  # the odd one sees the other phase
    while (size := shapes[-1][0] // 2) >= _SHORTEST_PROBE * max(sensor_step / step, 1):
        shapes.append((size, lowest))
    seconds = step / SECOND
    units = np.array([1, seconds**kernel.measures / expected_gain(kernel)]) / seconds
    return [np.ascontiguousarray(_probe(kernel, *shape) * units) for shape in shapes]


def expected_gain(kernel: FusedKernel) -> float:
    """Return the second sensor's gain for which the velocity's taps are right."""
    if kernel.command_gain:
        return kernel.command_gain
    on_position, on_sensor = kernel.pairs[1]
    f = np.geomspace(0.3 / kernel.length, 0.1, 60)
    sensed = sensor_gain(f, kernel.measures, kernel.delay) * on_sensor.response(f)
    gains = (2j * np.pi * f - on_position.response(f)) / sensed
    # Tuned taps are right only where the recording had motion. There the gain is real and flat.
    misfit = np.abs(gains.imag) + 10 * np.abs(np.gradient(gains))
    return float(np.clip(np.median(gains.real[np.argsort(misfit)[:15]]), 0.5, 2))


def _probe(kernel: FusedKernel, size: int, degree: int) -> Floats:
    x = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree))[0][:, -1]
    u = x
    for _ in range(kernel.measures):
        u = -np.cumsum(u)[:-1]
    u = np.convolve(u, _QUADRATURE[kernel.measures - 1])
    f = np.geomspace(0.2 / size, 2.5 / size, 24)
    own = np.abs(np.exp(2j * np.pi * np.outer(f, np.arange(size))) @ u)
    scale = np.median(np.abs(kernel.pairs[1][1].response(f[12:])) / own[12:])
    shift = ceil(abs(kernel.delay))
    first = shift if kernel.delay < 0 else 0
    start, share = first + floor(kernel.delay), kernel.delay % 1
    table = np.zeros((size + shift + 1, 2))
    table[first : first + size, 0] = x
    table[start : start + size + 1, 1] = np.convolve(u, [1 - share, share])
    return np.asarray(table[:-1] * scale)
