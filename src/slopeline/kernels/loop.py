"""Analyses what a velocity estimate does to the stability margins of a control loop.

The controller is PD. Its P term takes the sample as it is, and its D term the estimate. Its gains
give the stated crossover and a damping of 0.8 on a rigid mass with a perfect velocity. It is judged
on that mass, and on the flexible machines of `plant`. Frequencies are in cycles a sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, inf, log, sqrt
from typing import Literal

import numpy as np

from slopeline.kernels.plant import RESIDUE, mass_response, mode_crossings
from slopeline.kernels.transfer import Floats, Gains

Sensor = Literal["motor", "load"]
Span = tuple[float, float]

MAX_PHASE_COST = 15.0  # degrees
MIN_PHASE_MARGIN = 30.0  # degrees
MIN_GAIN_MARGIN = 6.0  # dB
RESONANCE_MARGIN = 4.0  # dB, on each flexible machine
HIGHEST_CROSSOVER = 0.25
STIFFEST = 2.0  # a faster resonance hardly shows in the samples

_DAMPING = 0.8
_CROSSOVER = sqrt(2 * _DAMPING**2 + sqrt(4 * _DAMPING**4 + 1))  # over the natural frequency
_FREQUENCY_STEP, _RESONANCE_STEP = 1.004, 1.015  # from one that is examined to the next


@dataclass(frozen=True)
class Loop:
    """A loop's crossover and the machines that it may drive. `delay` is in sample periods."""

    crossover: float
    delay: float = 1.0
    resonance: Span | tuple[()] | None = None
    """Where a machine may resonate. None: from twice the crossover up. Empty: it is rigid."""
    sensor: Sensor = "motor"

    @property
    def span(self) -> Span | None:
        """The lowest and highest resonance, or None for a rigid machine."""
        return (2 * self.crossover, inf) if self.resonance is None else self.resonance or None

    @property
    def slowest(self) -> float:
        """The lower of the crossover and the lowest resonance."""
        return min(self.crossover, (self.span or (inf,))[0])

    @property
    def delays(self) -> set[float]:
        """The delays at which a safe loop keeps its gain margin, as few know theirs exactly."""
        return {self.delay, self.delay / 2, 0.0}

    def at(self, crossover: float) -> "Loop":
        return replace(self, crossover=crossover)

    def terms(self, frequency: Floats) -> tuple[float, Gains]:
        """Return the gains of the P term, and of the D term with a perfect velocity."""
        natural = 2 * np.pi * self.crossover / _CROSSOVER
        return natural**2, np.asarray(2 * _DAMPING * natural * 2j * np.pi * frequency)

    def controller(self, frequency: Floats, ratio: Gains | float) -> Gains:
        """Return its complex gain with a velocity whose gain over the ideal is `ratio`."""
        proportional, derivative = self.terms(frequency)
        return proportional + derivative * ratio

    def ideal_phase_margin(self) -> float:
        """Return the phase margin in degrees with a perfect velocity, on the rigid mass."""
        near = self.crossover * np.geomspace(0.5, 2, 50)
        gain = self.controller(near, 1.0) * mass_response(near, self.delay)
        return _phase_margin(gain)


@dataclass(frozen=True)
class Margins:
    """Margins on the rigid mass, in degrees and dB. They are valid only if `stable`.

    `phase_cost` is the worst of three: the estimate's own phase error at the crossover, the phase
    that the loop loses there, and the phase margin that it loses.
    """

    stable: bool
    phase_margin: float
    gain_margin: float
    phase_cost: float

    @property
    def are_sufficient(self) -> bool:
        return (
            self.stable
            and self.phase_cost <= MAX_PHASE_COST
            and self.phase_margin >= MIN_PHASE_MARGIN
            and self.gain_margin >= MIN_GAIN_MARGIN
        )


def frequencies(lowest: float) -> Floats:
    """Return enough frequencies to judge loops with crossovers from `lowest` up."""
    return _spaced(lowest / 20, 0.5, _FREQUENCY_STEP)


class Estimate:
    """A velocity whose complex gain over the ideal is `ratio`, at each of `frequency`."""

    def __init__(self, frequency: Floats, ratio: Gains) -> None:
        self.frequency, self.ratio = frequency, ratio

    @classmethod
    def of(cls, ratio: Callable[[Floats], Gains], loop: Loop, lowest: float) -> "Estimate":
        """Sample `ratio` for loops like this one, with crossovers from `lowest` up."""
        grid = frequencies(min(lowest, loop.slowest))
        return cls(grid, ratio(grid))

    def controller(self, loop: Loop) -> Gains:
        """Return the complex gain from the angle to the torque."""
        return loop.controller(self.frequency, self.ratio)

    def at_machine(self, loop: Loop) -> "Estimate":
        """Return the estimate from the angle alone that would give the machine the same torque."""
        return self

    def open_loop(self, loop: Loop) -> Gains:
        """Return the open-loop gain on the rigid mass."""
        return self.controller(loop) * mass_response(self.frequency, loop.delay)

    def is_stable(self, loop: Loop, open_loop: Gains) -> bool:
        """Apply Nyquist's criterion to this gain on a rigid mass."""
        return makes_half_a_turn(1 + open_loop)

    def margins(self, loop: Loop) -> Margins:
        gain = self.open_loop(loop)
        margin = _phase_margin(gain)
        cost = self.phase_cost(loop, margin)
        return Margins(self.is_stable(loop, gain), margin, _gain_margin(gain), cost)

    def phase_cost(self, loop: Loop, margin: float) -> float:
        """Return `Margins.phase_cost` for this phase margin."""
        own = np.interp([loop.crossover], self.frequency, self.ratio)
        at = np.array([loop.crossover])
        lost = np.angle(loop.controller(at, 1.0) / loop.controller(at, own), deg=True)
        return float(
            max(abs(np.angle(own[0], deg=True)), lost[0], loop.ideal_phase_margin() - margin)
        )

    def unstable_resonances(self, loop: Loop, gain: float = 1.0) -> list[Span]:
        """Return the ranges of resonance at which a machine oscillates, at `gain` times the gains.

        Closing the loop on the rigid mass leaves the resonance in a feedback path of its own, to
        which Nyquist's criterion applies. A lighter load only scales that path down, so at the
        motor any crossing beyond -1 is a load that makes the loop oscillate.
        """
        if not (span := loop.span):
            return []
        controller = gain * self.controller(loop)
        rigid = controller * mass_response(self.frequency, loop.delay)
        if not self.is_stable(loop, rigid):
            return [span]
        resonances = _spaced(span[0], max(min(span[1], STIFFEST), span[0]), _RESONANCE_STEP)
        used = self.frequency > loop.slowest / 8
        path = (RESIDUE[loop.sensor] * controller / (1 + rigid))[used]
        crossings, turns = mode_crossings(resonances, self.frequency[used], loop.delay, path)
        unstable = (crossings if loop.sensor == "motor" else turns) != 0
        edges = np.flatnonzero(np.diff(unstable, prepend=False, append=False)).reshape(-1, 2)
        return [(float(resonances[first]), float(resonances[end - 1])) for first, end in edges]

    def is_robust(self, loop: Loop) -> bool:
        """Tell whether every machine is stable with more and less gain, and with less delay."""
        more = 10 ** (RESONANCE_MARGIN / 20)
        trials = [(more, delay) for delay in sorted(loop.delays, reverse=True)]
        return not any(
            self.unstable_resonances(replace(loop, delay=delay), gain)
            for gain, delay in [*trials, (1.0, loop.delay), (1 / more, loop.delay)]
        )

    def is_safe(self, loop: Loop) -> bool:
        return self.margins(loop).are_sufficient and self.is_robust(loop)

    def safe_up_to(self, loop: Loop) -> float:
        """Return the crossover up to which every such loop is safe, or 0 if none is."""
        good, bad = 0.0, min(20 * float(self.frequency[0]), HIGHEST_CROSSOVER)
        while self.is_safe(loop.at(bad)):
            if bad == HIGHEST_CROSSOVER:
                return bad
            good, bad = bad, min(1.33 * bad, HIGHEST_CROSSOVER)
        for _ in range(5 if good else 0):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.is_safe(loop.at(middle)) else (good, middle)
        return good


def _spaced(low: float, high: float, step: float) -> Floats:
    return np.geomspace(low, high, ceil(log(high / low, step)) + 1)


def makes_half_a_turn(difference: Gains) -> bool:
    """Tell whether 1 + gain turns from the negative axis to the positive, as it must if stable."""
    distance = -difference
    turned = np.angle(distance[0]) + np.angle(distance[1:] * distance[:-1].conj()).sum()
    return bool(abs(turned - np.pi) < 1)


def _phase_margin(gain: Gains) -> float:
    """Return the least angle from -1, in degrees, at which the gain's size is 1."""
    angles = np.abs(np.angle(-_where_zero(np.abs(gain) - 1, gain)))
    return float(np.degrees(angles.min(initial=np.pi)))


def _gain_margin(gain: Gains) -> float:
    """Return the least change of the controller's gain, up or down, that puts a point on -1."""
    sizes = -np.r_[_where_zero(gain.imag, gain), gain[-1]].real
    return float(np.abs(20 * np.log10(sizes[sizes > 0])).min(initial=inf))


def _where_zero(curve: Floats, values: Gains) -> Gains:
    """Interpolate the values to each place where the curve changes its sign."""
    at = np.flatnonzero((curve[:-1] > 0) != (curve[1:] > 0))
    share = curve[at] / (curve[at] - curve[at + 1])
    return np.asarray(values[at] + share * (values[at + 1] - values[at]))
