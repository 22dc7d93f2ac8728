"""Fits a velocity from a position and a command that is safe in the loop that computes it.

With the command fed back, the controller is a ratio of two linear functions of the taps. So each
round linearises it about the last fit, and keeps that within the bounds of any other controller.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from slopeline.kernels.bounds import Bounds, Lines
from slopeline.kernels.command_loop import CommandedEstimate, inner_gain
from slopeline.kernels.constrained import Constraints, Solution, fit_within
from slopeline.kernels.demand import STABLE_MARGIN, Demand
from slopeline.kernels.for_loop import constraints_for
from slopeline.kernels.loop import MAX_PHASE_COST, MIN_PHASE_MARGIN, RESONANCE_MARGIN, Loop
from slopeline.kernels.plant import mass_response
from slopeline.kernels.subspace import ExactSpace
from slopeline.kernels.transfer import Floats, Gains

Paths = Callable[[Floats], tuple[Gains, Gains]]
"""Gives, for frequencies, each coefficient's `ratio` and `command` of a `CommandedEstimate`."""

_ROUNDS = 8
_SETTLED = 0.05  # the change of the inner loop's gain from which another round is made
_LEAST_INNER = 0.4  # the real part of 1 plus that gain, which keeps the inner loop stable
_SOFTNESS = 1e-3  # the bounds' relaxation for the error of a fit without them
_MORE = 1.03 * 10 ** (RESONANCE_MARGIN / 20)


@dataclass(frozen=True)
class _AtMachine(Loop):
    """A loop that need keep only the least phase margin, as its goal bypasses the filter's lag."""

    def ideal_phase_margin(self) -> float:
        return MIN_PHASE_MARGIN + MAX_PHASE_COST


class _Margins(Bounds):
    """Bounds on the ratio that the machine sees. They hold a resonance, and perhaps the mass."""

    def __init__(self, demand: Demand, length: int, of_mass: bool) -> None:
        self._of_mass = of_mass
        super().__init__([replace(demand, loop=_AtMachine(**vars(demand.loop)))], length)

    def _add_phase(self, demand: Demand) -> None:
        """Leave the phase to the margins."""

    def _add_mass(self, demand: Demand) -> None:
        if self._of_mass:
            super()._add_mass(demand)
            del self._regions[1:]  # at a slower crossover, the machine sees another ratio


class _HalfPlanes(Bounds):
    """The bounds `Re(conj(normal) * response) >= limit`, at the frequencies up to `top`."""

    def __init__(self, frequency: Floats, normals: list[complex], limit: float, top: float) -> None:
        self.frequency, self._regions, count = frequency, [], len(frequency)
        self._centre, self._radius = np.zeros(count, np.complex128), np.full(count, np.inf)
        limits = np.where(frequency <= top, limit, -np.inf)
        self._fixed = [(np.full(count, normal + 0j), limits) for normal in normals]


class _Several(Bounds):
    """Bounds on several responses at the same frequencies, which stand end to end."""

    def __init__(self, parts: list[Bounds]) -> None:
        self._parts = parts

    def lines_near(self, ratio: Gains) -> Lines:
        pairs = zip(self._parts, np.split(ratio, len(self._parts)), strict=True)
        self._lines = [part.lines_near(own) for part, own in pairs]
        return self._lines[0]

    def violations(
        self, lines: Lines, ratio: Gains, allowed: float = 0.0
    ) -> tuple[NDArray[np.intp], Gains, Floats]:
        found = []
        for n, own in enumerate(np.split(ratio, len(self._parts))):
            places, normals, limits = self._parts[n].violations(self._lines[n], own, allowed)
            found.append((places + n * len(own), normals, limits))
        places, normals, limits = map(np.concatenate, zip(*found, strict=True))
        return places, normals, limits


def fit_in_loop(
    space: ExactSpace, rows: Floats, demand: Demand, length: int, paths: Paths
) -> Solution | None:
    """Solve `rows` as `fit_within` does, or return None if no fit meets the demand."""
    loop = demand.loop
    gains = [1.0, _MORE, 1 / _MORE] if loop.span else [1.0]  # of the controller
    margins: list[Bounds] = [_Margins(demand, length, gain == 1) for gain in gains]
    f = margins[0].frequency
    edge = np.exp(1j * np.radians(90 - 0.9 * MAX_PHASE_COST))
    stable = _HalfPlanes(f, [1], _LEAST_INNER, 0.5)
    in_phase = _HalfPlanes(f, [edge, edge.conjugate()], 0, loop.crossover * demand.safe)
    bounds = _Several([*margins, stable, in_phase])

    (proportional, derivative), (on_position, on_command) = loop.terms(f), paths(f)
    one = space.start / (space.start @ space.start)  # gives 1 for all exact coefficients
    offset = proportional / derivative
    numerator = on_position + np.outer(offset, one)
    denominators = [one + (gain * inner_gain(loop, f))[:, None] * on_command for gain in gains]
    plant = mass_response(f, loop.delay) * (2j * np.pi * f) ** 2
    linear = [denominators[0], on_position + on_command / plant[:, None]]

    # It starts from a safe kernel on the position alone.
    ratios = [constraints_for(demand, length, lambda _: on_position).start] * len(gains)
    inners = [np.ones(len(f), np.complex128)] * len(gains)
    softness = _SOFTNESS / float(np.linalg.norm(rows @ np.r_[space.solve(rows), -1]))
    fine = paths(demand.frequency)
    for left in reversed(range(_ROUNDS)):
        tangents = [
            np.outer(ratio, one) + (numerator - (ratio + offset)[:, None] * below) / inner[:, None]
            for ratio, inner, below in zip(ratios, inners, denominators, strict=True)
        ]
        start = np.concatenate([*ratios, inners[0], inners[0]])
        constraints = Constraints(bounds, np.vstack([*tangents, *linear]), start)
        if not (found := fit_within(space, rows, constraints, softness=softness)):
            break
        taps, before = found.coefficients, inners[0]
        inners = [below @ taps for below in denominators]
        ratios = [numerator @ taps / inner - offset for inner in inners]
        is_settled = np.abs(inners[0] / before - 1).max() < _SETTLED or left < _ROUNDS // 2
        estimate = CommandedEstimate(demand.frequency, fine[0] @ taps, fine[1] @ taps)
        if is_settled and _meets(estimate, demand):
            return found
    return None


def _meets(estimate: CommandedEstimate, demand: Demand) -> bool:
    if demand.safe:
        return estimate.is_safe(demand.loop)
    margins = estimate.margins(demand.loop)
    return margins.stable and margins.gain_margin >= STABLE_MARGIN
