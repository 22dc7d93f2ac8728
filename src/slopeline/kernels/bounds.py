"""Expresses a loop's margins as convex bounds on an estimate's frequency response.

At each frequency, the controller gains that would leave some machine with too little margin form a
region of the complex plane: a template, in the words of quantitative feedback theory. A response
on the right side of a line that touches each region is safe. The lines are chosen to suit the last
response that was found, which makes each fit convex (the convex-concave procedure).

The regions are a little larger than the demand's, as room for tolerances and for rounding the taps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.kernels.demand import CROSSOVER_FRACTIONS, MAX_OVERSHOOT, STABLE_MARGIN, Demand
from slopeline.kernels.kernel import TOLERANCE
from slopeline.kernels.loop import (
    MAX_PHASE_COST,
    MIN_GAIN_MARGIN,
    MIN_PHASE_MARGIN,
    RESONANCE_MARGIN,
    Loop,
)
from slopeline.kernels.plant import DAMPING, RESIDUE, mass_response
from slopeline.kernels.transfer import Floats, Gains

SLACK = 2e-3  # by which a response may cross a bound, against the ideal gain

_LIMIT_FRACTION = 0.95  # the fraction of each limit that is used
_STABLE_PHASE_MARGIN = 10.0  # degrees
_SLOW_AND_FAST = 0.018, 0.026  # the crossover times (loop delay + 1 sample)
_LEAST_GAIN = 0.7  # against the ideal, up to the crossover. With less, a right phase is of no use.
_PHASE_KNOWN = 0.3  # cycles a sample. Above, aliasing blurs a resonance's phase: only gain counts.
_DIRECTIONS = np.exp(2j * np.pi * np.arange(128) / 128)
_AXES = np.array([_DIRECTIONS.real, _DIRECTIONS.imag], np.float32)
# The resonances that outline a template, against its frequency. The middle one is the peak.
_DETUNING = np.exp(np.r_[-9, -2.5, -1.7, -1.2, np.linspace(-0.9, 0.9, 55), 1.2, 2, 9])


@dataclass(frozen=True)
class Lines:
    """Bounds `Re(conj(normal) * ratio) >= limit`, with a column for each frequency."""

    normal: Gains
    limit: Floats


@dataclass(frozen=True)
class _Region:
    """Forbidden values of `offset + scale * ratio`. `reach` is their support function."""

    offset: Gains
    scale: Gains
    reach: NDArray[np.float32]

    def lines(self, ratio: Gains) -> list[tuple[Gains, Floats]]:
        """Choose, for each two neighbouring frequencies, the tangent that `ratio` clears best.

        Both get that tangent, or else a response could cut through the region between them.
        """
        clearance = _projections(self.offset + self.scale * ratio) - self.reach
        best = np.minimum(clearance[:-1], clearance[1:]).argmax(axis=1)
        size, found = np.abs(self.scale) + 1e-300, []
        for chosen in np.r_[best[0], best], np.r_[best, best[-1]]:
            reach = np.broadcast_to(self.reach, clearance.shape)[np.arange(len(chosen)), chosen]
            limit = reach - (_DIRECTIONS[chosen].conj() * self.offset).real
            found.append((_DIRECTIONS[chosen] * self.scale.conj() / size, limit / size))
        return found


class Bounds:
    """The bounds that `demands` set on kernels of up to `length` taps.

    Up to a `bandwidth`, the response must also be within 10% of the ideal `lag` samples ago.
    """

    def __init__(
        self, demands: Sequence[Demand], length: int, bandwidth: float = 0.0, lag: float = 0
    ) -> None:
        crossovers = [demand.loop.crossover for demand in demands]
        self.frequency = f = _grid(min(crossovers), length, [*crossovers, bandwidth])
        # At each frequency, a disc that holds the response.
        self._centre = np.exp(-2j * np.pi * f * lag) * (f <= bandwidth)
        self._radius = np.where(f <= bandwidth, _LIMIT_FRACTION * TOLERANCE, np.inf)
        self._regions: list[_Region] = []
        self._fixed: list[tuple[Gains, Floats]] = []
        for demand in demands:
            if demand.safe:
                self._add_phase(demand)
            if demand.order != 1:
                self._radius = np.minimum(self._radius, _LIMIT_FRACTION * MAX_OVERSHOOT)
                continue
            self._add_mass(demand)
            if demand.loop.span:
                self._add_resonances(demand.loop, *demand.loop.span)

    def lines_near(self, ratio: Gains) -> Lines:
        pairs = [*self._fixed, *(line for each in self._regions for line in each.lines(ratio))]
        return Lines(np.array([n for n, _ in pairs]), np.array([limit for _, limit in pairs]))

    def violations(
        self, lines: Lines, ratio: Gains, allowed: float = 0.0
    ) -> tuple[NDArray[np.intp], Gains, Floats]:
        """Return the index, normal and limit at each local peak of `ratio`'s violations."""
        outward = ratio - self._centre
        inward = -outward / (np.abs(outward) + 1e-300)
        normal = np.vstack([lines.normal, inward])
        limit = np.vstack([lines.limit, (inward.conj() * self._centre).real - self._radius])
        excess = limit - normal.real * ratio.real - normal.imag * ratio.imag
        is_peak = excess > SLACK + allowed
        is_peak[:, 1:] &= excess[:, 1:] >= excess[:, :-1]
        is_peak[:, :-1] &= excess[:, :-1] >= excess[:, 1:]
        return np.nonzero(is_peak)[1], normal[is_peak], limit[is_peak]

    def _add_phase(self, demand: Demand) -> None:
        """Bound the phase up to the crossover: the estimate's own, and the whole controller's."""
        f, loop = self.frequency, demand.loop
        edge = np.exp(1j * np.radians(90 - _LIMIT_FRACTION * MAX_PHASE_COST))
        ahead = np.exp(2j * np.pi * f * demand.lead)
        pairs: list[tuple[Any, float]] = [(edge, 0.0), (edge.conjugate() * ahead, 0.0)]
        pairs.append((1.0, _LEAST_GAIN))
        if demand.order == 1:
            proportional, (derivative,) = loop.terms(np.array([loop.crossover]))
            own = (proportional + derivative) * edge  # the normal, in the controller's plane
            normal = own * derivative.conjugate()
            pairs.append((normal / abs(normal), -own.real * proportional / abs(normal)))
        for normal, limit in pairs:
            self._fixed.append(
                (np.full(len(f), normal + 0j), np.where(f <= loop.crossover, limit, -np.inf))
            )

    def _add_mass(self, demand: Demand) -> None:
        """Keep the open loop out of the hull of the phase margin's arc and the gain margin."""
        gain = 10 ** ((MIN_GAIN_MARGIN if demand.safe else STABLE_MARGIN) / _LIMIT_FRACTION / 20)
        mass = -mass_response(self.frequency, demand.loop.delay)
        for share in CROSSOVER_FRACTIONS[
            : 5 if demand.safe else None
        ]:  # below those, the phase bounds do it
            loop, margin = demand.loop.at(share * demand.loop.crossover), _STABLE_PHASE_MARGIN
            if demand.safe:
                margin = loop.ideal_phase_margin() - _LIMIT_FRACTION * MAX_PHASE_COST
                margin = max(margin, MIN_PHASE_MARGIN / _LIMIT_FRACTION)
            arc = np.exp(1j * np.radians(np.linspace(-margin, margin, 31)))
            proportional, derivative = loop.terms(self.frequency)
            reach = _projections(np.r_[arc, gain, 1 / gain]).max(axis=0)
            self._regions.append(_Region(proportional * mass, derivative * mass, reach))

    def _add_resonances(self, loop: Loop, low: float, high: float) -> None:
        """Keep the full gain margin where the loop is slow enough for that to cost little."""
        speed = loop.crossover * (loop.delay + 1)
        margin = np.interp(speed, _SLOW_AND_FAST, [MIN_GAIN_MARGIN, RESONANCE_MARGIN])
        f, gain = self.frequency, 10 ** (float(margin) / _LIMIT_FRACTION / 20)
        proportional, derivative = loop.terms(f)
        coarse = np.geomspace(f[0], 0.5, ceil(log(0.5 / f[0], 1.03)))
        templates = _templates(coarse, low, high, RESIDUE[loop.sensor])
        table = np.array([_projections(each).max(axis=0) for each in templates])  # to save memory
        place = np.interp(np.log(f), np.log(coarse), np.arange(len(coarse)))
        below = np.minimum(place.astype(int), len(coarse) - 2)
        share = (place - below).astype(np.float32)[:, None]
        reach = table[below] * (1 - share) + table[below + 1] * share
        reach = np.maximum(reach * np.float32(gain), reach / np.float32(gain))
        reach[f > _PHASE_KNOWN] = -1e9
        for delay in sorted(loop.delays):
            late = np.exp(-2j * np.pi * f * (delay + 0.5))
            hold: Gains = np.asarray(late * np.sinc(f) / (2 * np.pi * f) ** 2)
            self._regions.append(_Region(proportional * hold, derivative * hold, reach))
        peaks = _peak_gain(1 - f, low, high) + _peak_gain(f, low, high) * (f > _PHASE_KNOWN)
        most = np.maximum(1 / (gain * peaks) - proportional, 0) / np.abs(derivative)
        self._radius = np.minimum(self._radius, most)


def _templates(frequency: Floats, low: float, high: float, residue: float) -> Gains:
    """Outline the controller gains that make a flexible plant oscillate, relative to rigid."""
    f = frequency[:, None]
    modes = residue * _mode(np.clip(f * _DETUNING, low, high) / f)
    if residue > 0:  # a lighter load has less
        lighter = np.linspace(0, 1, 8, endpoint=False)
        modes = np.hstack([modes, modes[:, :1] * lighter, modes[:, -1:] * lighter])
    return np.asarray(1 / (1 - modes))


def _peak_gain(frequency: Floats, low: float, high: float) -> Floats:
    """Return the largest gain from held torque to angle, over resonances `low` to `high`."""
    mode = np.abs(_mode(np.clip(frequency, low, high) / frequency))
    return np.asarray(np.sinc(frequency) * (1 + mode) / (2 * np.pi * frequency) ** 2)


def _mode(detuning: Floats) -> Gains:
    """Return a resonance's gain relative to the rigid mass's, at a frequency of 1."""
    return np.asarray(1 / (detuning**2 - 1 + 2j * DAMPING * detuning))


def _projections(points: Gains) -> NDArray[np.float32]:
    """Project points on each direction, which makes a new last axis."""
    pairs = points.astype(np.complex64).reshape(-1, 1).view(np.float32)
    return np.asarray(pairs @ _AXES).reshape(*points.shape, -1)


def _grid(crossover: float, length: int, edges: Sequence[float]) -> Floats:
    """Return frequencies that resolve the loop, and the ripple of the taps near the crossover."""
    lowest = min(crossover / 10, max(1 / (8 * length), crossover / 100))
    spaced = np.geomspace(lowest, 0.5, ceil(log(0.5 / lowest, 1.025)))
    even = np.arange(40, min(4 * length, 640)) / (8 * length)
    return np.unique(np.r_[spaced, even, [edge for edge in edges if edge]])
