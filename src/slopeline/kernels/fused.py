"""Taps on two sensors: a position, and a sensor of its velocity or acceleration that has a bias.

A bias that drifts steadily looks just like a polynomial motion of one degree more than the second
sensor measures. So the position's taps are exact on such motion all by themselves, and the second
sensor's give 0 for a straight line. A commanded torque counts as a sensor of acceleration, whose
bias is every other force.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from math import factorial, frexp, ldexp
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.kernels.designer import design
from slopeline.kernels.kernel import MAX_TUNED_LENGTH, Kernel
from slopeline.kernels.transfer import Floats, Gains

STATES = ("position", "velocity", "acceleration", "bias")
BIAS = 3
FEWEST_TAPS = 8

_SLOPES = 20  # the second sensor is differentiated by a parabola over 1/20 of the window

Pair = tuple[Kernel, Kernel]
Exact = NDArray[Any]  # of Python's own integers


@dataclass(frozen=True)
class FusedKernel:
    """For each of `STATES`, a pair of kernels of one length: on the position, and on the sensor.

    The sensor `measures` the first or second derivative, and is `delay` samples late. A state is
    the sum of what its pair gives, for a step of 1 and a sensor in the position's unit.
    """

    measures: int
    pairs: tuple[Pair, ...]
    delay: float = 0.0
    command_gain: float | None = None
    """If the sensor is a command: how much of it gives an acceleration of 1 per second²."""
    lead: float = 0.0
    ahead: tuple[Pair, ...] = ()
    """The pairs for the position, velocity and acceleration `lead` samples after the newest."""

    @property
    def length(self) -> int:
        return self.pairs[0][0].length

    @property
    def kind(self) -> str:
        """The setting that names its second sensor."""
        return "command" if self.command_gain else STATES[self.measures]

    @property
    def gain(self) -> float:
        """What the sensor is divided by, to be in the position's unit."""
        return self.command_gain or 1.0

    def order(self, state: int) -> int:
        return self.measures if state == BIAS else state

    def predicting(self, lead: float) -> "FusedKernel":
        """Extrapolate by Taylor's series, up to the degree on which the states are exact."""
        terms = [*self.pairs[:BIAS], *[_complementary(2, self.length, 3)] * (self.measures == 2)]
        weights = np.array([[each.weights for each in pair] for pair in terms])
        factors = [lead**power / factorial(power) for power in range(len(terms))]
        sums = (np.tensordot(factors[: len(terms) - n], weights[n:], 1) for n in range(BIAS))
        return replace(self, lead=lead, ahead=tuple(as_pair(*each) for each in sums))


def as_pair(on_position: Floats, on_sensor: Floats) -> Pair:
    """Convert weights to kernels, with all the precision of their floats."""
    kernels = []
    for weights in on_position, on_sensor:
        shift = min(max(53 - frexp(np.abs(weights).max())[1], 0), 62)
        kernels.append(Kernel(tuple(round(ldexp(w, shift)) for w in weights.tolist()), 1 << shift))
    return kernels[0], kernels[1]


def moments(measures: int, state: int, lead: float = 0.0) -> tuple[list[float], list[float]]:
    """Return what a state's exact taps on each sensor give for 1, t, t², and so on."""
    if not lead:
        x, u = ([float(k.moment(n)) for n in range(k.length)] for k in shortest(measures, state))
        return x, u
    powers = range(state, measures + 2)
    wanted = [factorial(n) / factorial(n - state) * lead ** (n - state) for n in powers]
    return [0.0] * state + wanted, [0.0, 0.0]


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
    pairs = [_complementary(measures, length, order) for order in range(BIAS)]
    x, u = pairs[measures]  # the bias is the sensor, less what it should read
    on_sensor = u.denominator - u.taps[0], *(-tap for tap in u.taps[1:])
    bias = Kernel(tuple(-tap for tap in x.taps), x.denominator), Kernel(on_sensor, u.denominator)
    return FusedKernel(measures, (*pairs, bias))


def _complementary(measures: int, length: int, order: int) -> Pair:
    fit = design(order, length=length, degree=measures + 1, family="savgol")
    on_position, whole = 6 * np.array(fit.taps, dtype=object), 6 * fit.denominator
    on_sensor = -_on_integral(on_position // 6, measures)
    if order == measures:
        on_sensor[0] += whole
    elif order > measures:
        slope = design(1, length=max(length // _SLOPES, 3), degree=2, family="savgol")
        on_position, on_sensor = slope.denominator * on_position, slope.denominator * on_sensor
        on_sensor[: slope.length] += whole * np.array(slope.taps, dtype=object)
        whole *= slope.denominator
    return Kernel(tuple(on_position), whole), Kernel(tuple(on_sensor), whole)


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
