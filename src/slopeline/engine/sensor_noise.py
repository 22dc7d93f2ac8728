"""Running estimates of two fused sensors' noise, from high differences of their own samples."""

from math import nan

import numpy as np

from slopeline.engine.native import doubles, isnan, longs, sqrt
from slopeline.frame import Floats, Ints

_NOISE_MEMORY = 64  # samples, at least
_FEW_SAMPLES = 24.0  # a variance from so few is doubled
_STRIDE_TIME = 1e7  # nanoseconds, over which a sensor's own filter may spread its noise
_LONGEST_STRIDE = 4
_KEPT_SAMPLES = 4 * _LONGEST_STRIDE + 1
_JUMP_VARIANCES = 36.0  # a difference so far above the noise is a glitch
_QUANTUM_GROWTH = 1.02  # at each difference, so that one odd sample is forgotten


class PositionNoise:
    """Measures a position's noise, its count and its glitches, by fourth differences.

    `length` is the window's, and `step` is in nanoseconds.
    """

    variance: float
    """That of the white noise, raised while it rests on few samples."""
    wander: float
    """The same from samples further apart, which also shows noise that the sensor has filtered."""
    density: float
    """The variance of white noise that would be as strong at low frequencies."""
    quantum: float
    """The size of one count, or about that of the noise if there are no counts."""
    jump: float
    """The largest glitch that is still in the window."""
    _near: float  # the mean squares of the two differences,
    _far: float
    _near_count: int  # and how many there were
    _far_count: int
    _stride: int
    _length: int
    _run: int  # of samples since the restart
    _jump_age: int
    _t: Ints  # the latest samples, newest first
    _x: Floats

    def __init__(self, length: int, step: float) -> None:
        self.variance = self.wander = self.density = self.quantum = self.jump = 0.0
        self._near = self._far = 0.0
        self._near_count = self._far_count = self._run = self._jump_age = 0
        self._length = length
        self._stride = min(2 + int(_STRIDE_TIME / step), _LONGEST_STRIDE, max(length // 8, 1))
        self._t, self._x = np.zeros(_KEPT_SAMPLES, np.int64), np.zeros(_KEPT_SAMPLES)

    def restart(self) -> None:
        self._run = 0

    def add(self, time: int, position: float) -> None:
        t, x = longs(self._t, _KEPT_SAMPLES), doubles(self._x, _KEPT_SAMPLES)
        for n in range(4 * self._stride, 0, -1):
            t[n], x[n] = t[n - 1], x[n - 1]
        t[0], x[0] = time, position
        self._run += 1
        if self._run <= 4:
            return
        square, memory = self._square(1), max(self._length, _NOISE_MEMORY)
        self._jump_age += 1
        if self._jump_age > self._length:
            self.jump = 0.0
        if square > _JUMP_VARIANCES * self.variance and self._near_count >= 4:
            self.jump, self._jump_age = max(self.jump, sqrt(70 * square)), 0
        self._near_count += 1
        self._near += (square - self._near) / min(self._near_count, memory)
        self.variance = self._near * (1 + _FEW_SAMPLES / self._near_count)
        if self._run > 4 * self._stride:
            self._far_count += 1
            self._far += (self._square(self._stride) - self._far) / min(self._far_count, memory)
            self.wander = self._far * (1 + _FEW_SAMPLES / self._far_count)
        self.density = max(self.variance, self._stride * (self.wander - self.variance))
        counts = abs(x[0] - x[1] - 3 * (x[1] - x[2]) + 3 * (x[2] - x[3]) - (x[3] - x[4]))
        if 4 * counts * counts > self._near:  # a count is over the noise that it makes
            is_known: bool = 4 * self.quantum * self.quantum > self._near
            self.quantum = min(counts, _QUANTUM_GROWTH * self.quantum) if is_known else counts

    def _square(self, stride: int) -> float:
        """Return the square of the latest divided difference, with a gain of 1 for white noise."""
        t, x = longs(self._t, _KEPT_SAMPLES), doubles(self._x, _KEPT_SAMPLES)
        total = norm = 0.0
        for n in range(5):
            product = 1.0
            for other in range(5):
                if other != n:
                    product *= t[n * stride] - t[other * stride]
            total += (x[n * stride] - x[0]) / product
            norm += 1 / (product * product)
        return total * total / norm


class SensorNoise:
    """Measures the second sensor's white noise and vibration, by second differences."""

    variance: float
    _memory: int
    _taken: int
    _last: float
    _change: float

    def __init__(self, samples: int) -> None:
        self._memory, self._taken = max(samples, _NOISE_MEMORY), 0
        self.variance, self._last, self._change = 0.0, nan, nan

    def add(self, sensed: float) -> None:
        bend = sensed - self._last - self._change
        self._last, self._change = sensed, sensed - self._last
        if not isnan(bend):
            self._taken += 1
            self.variance += (bend * bend / 6 - self.variance) / min(self._taken, self._memory)
