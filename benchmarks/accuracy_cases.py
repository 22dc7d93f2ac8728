"""Signals whose derivative is known: recordings with a second sensor, and simulated encoders."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.interpolate import BSpline


@dataclass(frozen=True)
class Case:
    name: str
    order: int
    rate: float
    values: np.ndarray
    truth: np.ndarray


def recorded(folder):
    """Each .npz file has `x`, its `step` in seconds, an `order`, and that derivative, `reference`.

    The reference is from another sensor, with its delay and bias against `x` taken out.
    """
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            order, rate = int(file["order"]), 1 / float(file["step"])
            yield Case(path.stem, order, rate, file["x"], file["reference"].astype(float))


def sines(rng, t):
    """A few tones, the faster the smaller."""
    hertz = np.geomspace(0.3, rng.uniform(1.5, 6), rng.integers(2, 5)) * rng.uniform(0.8, 1.2)
    return _tones(rng, t, hertz, (hertz[0] / hertz) ** rng.uniform(1, 2))


def wander(rng, t):
    """Random motion that fades out above a corner frequency."""
    hertz = rng.uniform(0.02, 15, 400)
    return _tones(rng, t, hertz, 0.2 / np.sqrt(1 + (hertz / rng.uniform(0.7, 2)) ** 10))


def moves(rng, t):
    """A robot joint: smooth moves from point to point, with rests between them."""
    knots = np.cumsum(rng.uniform(0.1, 0.3, int(10 * t[-1]) + 40)) - 3
    stops = np.repeat(rng.uniform(-1, 1, len(knots)), 7)[: len(knots) - 6]
    spline = BSpline(knots, stops, 5)
    return lambda order: spline(t, order)


def sweep(rng, t):
    """A tone whose frequency swings up and down by a factor of three."""
    hertz, swing = rng.uniform(0.7, 2), 2 * np.pi / rng.uniform(5, 9)
    depth = np.pi * hertz / swing
    phase = 2 * np.pi * hertz * t + depth * np.sin(swing * t)
    a = 1j * (2 * np.pi * hertz + depth * swing * np.cos(swing * t))
    b, c = -1j * depth * swing**2 * np.sin(swing * t), -1j * depth * swing**3 * np.cos(swing * t)
    factors = [1, a, a**2 + b, a**3 + 3 * a * b + c]
    return lambda order: 0.5 * (factors[order] * np.exp(1j * phase)).imag


def _tones(rng, t, hertz, sizes):
    tones = list(zip(2 * np.pi * hertz, sizes, rng.uniform(0, 2 * np.pi, len(hertz)), strict=True))
    return lambda order: sum(
        size * omega**order * np.sin(omega * t + phase + order * np.pi / 2)
        for omega, size, phase in tones
    )


MOTIONS = (sines, wander, moves, sweep)
RATES = {100: 60, 1000: 30, 5000: 16}  # Hz, and seconds recorded
SENSORS = {"17 bit": (17, 0.0), "12 bit": (12, 0.0), "14 bit, noisy": (14, 3e-3)}  # noise in rad


def simulated(seed):
    """Every rate, sensor and order, with the kinds of motion taking turns."""
    for i, (rate, sensor, order) in enumerate(product(RATES, SENSORS, (1, 2, 3))):
        rng = np.random.default_rng([seed, i])
        motion = MOTIONS[(i + seed) % len(MOTIONS)]
        derivative = motion(rng, np.arange(rate * RATES[rate]) / rate)
        bits, noise = SENSORS[sensor]
        count = 2 * np.pi / 2**bits
        angle = derivative(0)
        values = np.round((angle + rng.normal(0, noise, len(angle))) / count) * count
        yield Case(
            f"{motion.__name__}, {rate} Hz, {sensor}", order, rate, values, derivative(order)
        )
