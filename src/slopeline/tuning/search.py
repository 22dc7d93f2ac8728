"""Choose the length by the error on stretches that the fit did not see.

A plain fit learns that the motion never holds other frequencies than the recording's, and pays
dearly on the day that it does. So it is also given imagined motion, like the recorded one but
spread to its neighbouring frequencies, which the taps must follow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, log2, sqrt

import numpy as np

from slopeline.kernels.constrained import fit_within
from slopeline.kernels.demand import Demand
from slopeline.kernels.for_loop import constraints_for
from slopeline.kernels.subspace import compress
from slopeline.tuning.arrays import Floats
from slopeline.tuning.problem import STRETCHES, Problem
from slopeline.tuning.spectrum import Spectrum

_NEARBY_POWER = 0.4  # the imagined motion's power against the recorded one's
_LENGTH_PRICE = 1.02  # half the taps are worth this much more error,
_LONG, _LONG_PRICE = 64, 1.05  # and beyond so many, this much
_PATIENCE = 4  # longer kernels in a row that gain next to nothing, after which the search ends


@dataclass(frozen=True)
class Choice:
    """Taps and their RMS error against the target."""

    weights: Floats
    error: float


def choose(
    problem: Problem, spectrum: Spectrum, demand: Demand | None, max_gain: float | None
) -> Choice | None:
    """The best taps for their length. None if none meets both conditions."""
    fits: list[Choice] = []
    least, idle = inf, 0
    for fit in _fits(problem, spectrum, demand, max_gain):
        fits.append(fit)
        # A kernel that is short against the motion's period has not shown what length can do.
        long = (len(fit.weights) - problem.lag) * spectrum.crossover > 0.5
        idle = idle + 1 if long and fit.error > 0.99 * least else 0
        least = min(least, fit.error)
        if idle == _PATIENCE:
            break
    fits.sort(key=lambda fit: fit.error * _price(len(fit.weights)))
    return next((fit for fit in fits if not demand or demand.is_met(fit.weights)), None)


def _price(length: int) -> float:
    return float(
        _LENGTH_PRICE ** log2(min(length, _LONG)) * _LONG_PRICE ** log2(max(length, _LONG))
    )


def _fits(
    problem: Problem, spectrum: Spectrum, demand: Demand | None, max_gain: float | None
) -> Iterator[Choice]:
    """For each length, the fit to all stretches and the error of fits that each left one out."""
    penalty = compress(
        sqrt(_NEARBY_POWER) * _nearby_motion(problem, spectrum), _ridge(problem, spectrum)
    )
    whole = compress(*problem.stretches, penalty)
    scale = sqrt(STRETCHES / (STRETCHES - 1))
    others = [
        compress(*(scale * rows for rows in problem.stretches if rows is not unseen), penalty)
        for unseen in problem.stretches
    ]
    constraints = constraints_for(demand, len(problem.basis), problem.ratios) if demand else None
    for space in problem.spaces.values():
        if found := fit_within(space, whole, constraints, max_gain):
            unseen = [space.solve(np.vstack([rows, found.binding])) for rows in others]
            yield Choice(space.basis @ found.coefficients, problem.error(unseen))


def _nearby_motion(problem: Problem, spectrum: Spectrum) -> Floats:
    """Equations that ask for the ideal derivative of the imagined motion."""
    frequency = spectrum.frequency
    power = spectrum.motion * spectrum.widths
    faster = frequency[:, None] / frequency
    # Played faster, motion gets smaller: the power of its derivative falls 24 dB an octave.
    spread = np.minimum(faster, 1 / faster) ** np.where(faster > 1, 2 * problem.order + 8, 2)
    imagined = spread @ power * spectrum.widths / frequency
    ideal = (2j * np.pi * frequency) ** problem.order
    rows = np.sqrt(imagined)[:, None] * np.column_stack([problem.response(frequency), ideal])
    return compress(rows.real, rows.imag)


def _ridge(problem: Problem, spectrum: Spectrum) -> Floats:
    """A little imagined white noise, so that no band is trusted to stay silent."""
    count = problem.basis.shape[1]
    level = float(np.interp(spectrum.crossover, spectrum.frequency, spectrum.noise)) / 2
    return np.eye(count, count + 1) * sqrt(0.01 * min(level, spectrum.noise_rms**2))
