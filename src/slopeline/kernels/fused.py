"""Taps on two sensors: a position, and a sensor of its velocity or acceleration that has a bias.

A bias that drifts steadily looks just like a polynomial motion of one degree more than the second
sensor measures. So the position's taps are exact on such motion all by themselves, and the second
sensor's give 0 for a straight line.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.kernels.designer import design
from slopeline.kernels.kernel import MAX_TUNED_LENGTH, Kernel
from slopeline.kernels.transfer import Floats, Gains, Transfer

STATES = ("position", "velocity", "acceleration", "bias")
BIAS = 3
FEWEST_TAPS = 8

_SLOPES = 20  # a gyro is differentiated by a parabola over 1/20 of the window

Pair = tuple[Kernel, Kernel]
Exact = NDArray[Any]  # of Python's own integers


@dataclass(frozen=True)
class FusedKernel:
    """For each of `STATES`, a pair of kernels of one length: on the position, and on the sensor.

    The sensor `measures` the first or second derivative, and is `delay` samples late. A state is
    the sum of what its pair gives, for a step of 1.
    """

    measures: int
    pairs: tuple[Pair, ...]
    delay: float = 0.0

    @property
    def length(self) -> int:
        return self.pairs[0][0].length

    def order(self, state: int) -> int:
        return self.measures if state == BIAS else state

    def transfer(self, state: int, rate: float) -> Transfer:
        """Return a state's response to motion. Its noise gain is for the position's noise."""
        on_position, on_sensor = self.pairs[state]

        def ratio(hertz: Floats) -> Gains:
            f = hertz / rate
            sensed = sensor_gain(f, self.measures, self.delay) * on_sensor.response(f)
            return np.asarray((on_position.response(f) + sensed) / (2j * np.pi * f) ** state)

        def noise(hertz: Floats) -> Gains:
            f = hertz / rate
            return np.asarray(on_position.response(f) / (2j * np.pi * f) ** state)

        return Transfer(state, rate, 0.0, self.length / rate, ratio, noise)


def sensor_gain(frequency: Floats, measures: int, delay: float) -> Gains:
    """Return the gain from position to the sensor, at frequencies in cycles per sample."""
    s = 2j * np.pi * frequency
    return np.asarray(s**measures * np.exp(-s * delay))


def shortest(measures: int, state: int) -> Pair:
    """Return the shortest exact pair. Any other has its moments, for powers below its length."""
    count = measures + 2
    fit = design(measures if state == BIAS else state, length=count, degree=count - 1)
    if state == BIAS:
        return Kernel(tuple(-tap for tap in fit.taps), fit.denominator), Kernel((1, 0), 1)
    return Kernel(fit.taps, fit.denominator), Kernel((0, 0), 1)


def for_bandwidth(measures: int, bandwidth: float, rate: float) -> FusedKernel:
    """Design a complementary filter whose window is `1 / bandwidth` seconds long."""
    if bandwidth > rate / 2:
        raise SettingError(
            "bandwidth", f"is over half the position's rate. Use {rate / 2:g} Hz or less."
        )
    if rate / bandwidth > MAX_TUNED_LENGTH:
        raise SettingError(
            "bandwidth",
            f"would take over {MAX_TUNED_LENGTH:,} taps at {rate:.4g} Hz. Use "
            f"{1.05 * rate / MAX_TUNED_LENGTH:.2g} Hz or more, or resample to a lower rate.",
        )
    return complementary(measures, max(round(rate / bandwidth), FEWEST_TAPS))


@lru_cache(maxsize=8)
def complementary(measures: int, length: int) -> FusedKernel:
    """Integrate the sensor, and fit a polynomial to the position minus that integral."""
    pairs = []
    for order in range(3):
        fit = design(order, length=length, degree=measures + 1, family="savgol")
        on_position, whole = 6 * np.array(fit.taps, dtype=object), 6 * fit.denominator
        on_sensor = -_on_integral(on_position // 6, measures)
        if order == measures:
            bias = -on_position, -on_sensor, whole
            on_sensor[0] += whole
        elif order > measures:
            slope = design(1, length=max(length // _SLOPES, 3), degree=2, family="savgol")
            on_position, on_sensor = slope.denominator * on_position, slope.denominator * on_sensor
            on_sensor[: slope.length] += whole * np.array(slope.taps, dtype=object)
            whole *= slope.denominator
        pairs.append((on_position, on_sensor, whole))
    kernels = ((Kernel(tuple(x), d), Kernel(tuple(u), d)) for x, u, d in [*pairs, bias])
    return FusedKernel(measures, tuple(kernels))


def _on_integral(taps: Exact, times: int) -> Exact:
    """Convert `taps` on a signal's integral to taps on the signal itself, times 6.

    The integral is taken `times` times from the newest sample, with linear interpolation.
    """
    older = np.cumsum(taps[::-1])[::-1] - taps  # the sum of the taps behind each
    if times == 1:
        return np.array([-3 * older[0], *(-6 * older - 3 * taps)[1:]], dtype=object)
    levers = np.cumsum(older[::-1])[::-1]
    return np.array([3 * levers[0] - older[0], *(6 * levers + taps)[1:]], dtype=object)


def scaled(taps: Sequence[int], gain: Fraction, like: Kernel, scale: Fraction) -> list[int]:
    """Round `gain` times the taps to integers, with the moments of `scale` times `like`.

    The last terms of the taps' repeated running sum settle those moments. So round that sum, put
    the right last terms in, and take differences again.
    """
    count = like.length
    summed = np.array([taps, like.taps + (0,) * (len(taps) - count)], dtype=object)
    for _ in range(count):
        summed = np.cumsum(summed, axis=1)
    own = [round(gain * term) for term in summed[0, :-count]]
    last = [round(scale * term / like.denominator) for term in summed[1, -count:]]
    whole: list[int] = np.diff(np.array([0] * count + own + last, dtype=object), count).tolist()
    return whole
