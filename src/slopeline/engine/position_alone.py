"""Position and velocity from the position alone, while the second sensor is faulty."""

from math import inf, nan

import numpy as np

from slopeline.engine.native import doubles, sqrt
from slopeline.engine.sensor_noise import PositionNoise
from slopeline.frame import SECOND, Floats
from slopeline.kernels.bandwidth import least_noise

_LONGEST_CUBIC = 400  # samples
_CUBIC_GROWTH = 1.4  # from one length to the next
_CONFIDENCE = 2.5  # standard deviations on each side of an estimate
_MOST_NOISE = 0.06  # the velocity's standard deviation, as a share of the speed


class Cubic:
    """Holds the weights of a least-squares cubic's value and two derivatives, newest first."""

    length: int
    weights: Floats
    noise_gain: float
    """That of the velocity, per second."""

    def __init__(self, length: int, step: float) -> None:
        self.length, self.weights = length, np.zeros((3, length))
        for order in range(3):
            per_second = (SECOND / step) ** float(order)
            self.weights[order] = least_noise(order, length, 0, 3, 0) * per_second
        self.noise_gain = float(np.linalg.norm(self.weights[1]))

    def of(self, window: Floats, rows: int, order: int) -> float:
        """Return a derivative of the fit to the positions, less the newest."""
        weights, values = doubles(self.weights, 3 * self.length), doubles(window, 2 * rows)
        total, first, newest = 0.0, order * self.length, 2 * rows - 2
        for age in range(self.length):
            total += weights[first + age] * (values[newest - 2 * age] - values[newest])
        return total


class PositionAlone:
    """Fits the longest cubic whose velocity's confidence interval meets those of all shorter ones.

    So its length follows the motion from one sample to the next. `step` is in nanoseconds.
    """

    acceleration: float
    """That of the latest fit. It is too noisy for more than a step of extrapolation."""
    _usual: float  # the mean of the chosen fits' noise over the latest window
    _fits: int
    _rows: int
    _cubics: list[Cubic]

    def __init__(self, rows: int, step: float) -> None:
        self.acceleration, self._rows, self._cubics = nan, rows, []
        self._usual, self._fits = 0.0, 0
        length = 4
        while length <= min(rows, _LONGEST_CUBIC):
            self._cubics.append(Cubic(length, step))
            length = round(length * _CUBIC_GROWTH)

    def of(self, window: Floats, noise: PositionNoise, speed: float) -> list[float]:
        """Return the states. All are missing if the noise is too much for this `speed`."""
        deviation = sqrt(max(noise.variance, noise.quantum * noise.quantum / 12))
        low, high, velocity = -inf, inf, nan
        best: Cubic = self._cubics[0]
        for cubic in self._cubics:
            estimate = cubic.of(window, self._rows, 1)
            margin = _CONFIDENCE * deviation * cubic.noise_gain
            low, high = max(low, estimate - margin), min(high, estimate + margin)
            if low > high:
                break
            best, velocity = cubic, estimate
        spread = deviation * best.noise_gain
        self._fits += 1
        self._usual += (spread - self._usual) / min(self._fits, self._rows)
        # Where most fits are short and noisy, a long one has passed by chance, and is biased.
        if max(spread, self._usual) > _MOST_NOISE * speed:
            return [nan, nan, nan, nan]
        self.acceleration = best.of(window, self._rows, 2)
        newest = doubles(window, 2 * self._rows)[2 * self._rows - 2]
        return [newest + best.of(window, self._rows, 0), velocity, nan, nan]
