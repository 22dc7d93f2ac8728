"""What a velocity estimate does to a control loop.

The loop is the usual test case: a PD controller on a mass, with a damping of 0.8. Its P term takes
the sample as it is, its D term the estimate, and its output is held for one step. Its gains are
those that would give the stated crossover with a perfect velocity. Frequencies are in cycles a
sample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from slopeline.kernels.transfer import Floats, Gains

MAX_PHASE_COST = 15.0  # degrees
MIN_GAIN_MARGIN = 6.0  # dB
HIGHEST_CROSSOVER = 0.25

_DAMPING = 0.8
_CROSSOVER = sqrt(2 * _DAMPING**2 + sqrt(4 * _DAMPING**4 + 1))  # over the natural frequency
_POINTS = 3000


@dataclass(frozen=True)
class Margins:
    """In degrees and dB. Neither margin means anything unless the loop is `stable`.

    `phase_cost` is the worst of three: the estimate's own phase error at the crossover, the phase
    that the loop loses there, and the phase margin that it loses.
    """

    stable: bool
    phase_margin: float
    gain_margin: float
    phase_cost: float

    @property
    def safe(self) -> bool:
        return (
            self.stable
            and self.phase_cost <= MAX_PHASE_COST
            and self.gain_margin >= MIN_GAIN_MARGIN
        )


def frequencies(lowest: float) -> Floats:
    """Enough to judge loops with crossovers from `lowest` up."""
    return np.geomspace(lowest / 20, 0.5, _POINTS)


class Loop:
    """Loops on an estimate whose gain over the ideal is `ratio`, at each of `frequency`."""

    def __init__(self, frequency: Floats, ratio: Gains) -> None:
        self._frequency = frequency
        self._ratio = ratio
        self._s = 2j * np.pi * frequency
        half = np.pi * frequency
        self._mass = -np.exp(-1j * half) * np.cos(half) / (2 * np.sin(half)) ** 2

    @classmethod
    def on(cls, ratio: Callable[[Floats], Gains], lowest: float) -> "Loop":
        return cls(grid := frequencies(lowest), ratio(grid))

    def margins(self, crossover: float) -> Margins:
        natural = 2 * np.pi * crossover / _CROSSOVER
        ideal, actual = (
            self._mass * natural * (natural + 2 * _DAMPING * self._s * ratio)
            for ratio in (1, self._ratio)
        )
        # Nyquist's criterion: 1 + gain starts on the negative axis, and must turn by half a turn.
        distance = -1 - actual
        turned = np.angle(distance[0]) + np.angle(distance[1:] * distance[:-1].conj()).sum()
        margin = _phase_margin(actual)
        own, lost = (
            np.degrees(np.angle(np.interp(crossover, self._frequency, change)))
            for change in (self._ratio, actual / ideal)
        )
        cost = max(abs(own), -lost, _phase_margin(ideal) - margin)
        return Margins(bool(abs(turned - np.pi) < 1), margin, _gain_margin(actual), float(cost))

    def safe_up_to(self, highest: float = HIGHEST_CROSSOVER) -> float:
        """The crossover up to which every loop is safe. 0 if none is."""
        good, bad = 0.0, min(20 * float(self._frequency[0]), highest)
        while self.margins(bad).safe:
            if bad == highest:
                return highest
            good, bad = bad, min(1.25 * bad, highest)
        for _ in range(5 if good else 0):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.margins(middle).safe else (good, middle)
        return good


def _phase_margin(gain: Gains) -> float:
    """The least angle from -1 at which the gain's size is 1."""
    angles = np.abs(np.angle(-_where_zero(np.abs(gain) - 1, gain)))
    return float(np.degrees(angles.min(initial=np.pi)))


def _gain_margin(gain: Gains) -> float:
    """The least change of the controller's gain, up or down, that puts a point on -1."""
    sizes = -_where_zero(gain.imag, gain).real
    return float(np.abs(20 * np.log10(sizes[sizes > 0])).min(initial=inf))


def _where_zero(curve: Floats, values: Gains) -> Gains:
    """The values, interpolated to each place where the curve changes its sign."""
    at = np.flatnonzero((curve[:-1] > 0) != (curve[1:] > 0))
    share = curve[at] / (curve[at] - curve[at + 1])
    return np.asarray(values[at] + share * (values[at + 1] - values[at]))
