"""Chooses a kernel's length by cross-validation.

A plain fit assumes that the motion never has other frequencies than the recording's, and errs badly
when it does. So it is regularised with synthetic motion: the recorded spectrum, spread to
neighbouring frequencies, which the taps must also follow.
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
from slopeline.tuning.problem import FOLDS, Problem
from slopeline.tuning.spectrum import Spectrum

_NEARBY_POWER = 0.4  # of the synthetic motion, relative to the recorded motion
_LENGTH_PENALTY = 1.02  # twice the taps must cut the error by this factor,
_LONG, _LONG_PENALTY = 64, 1.05  # and beyond so many taps, by this one
_PATIENCE = 4  # longer kernels in a row that gain next to nothing, after which the search ends


@dataclass(frozen=True)
class Choice:
    """Taps and their RMS error against the target."""

    weights: Floats
    error: float


def choose(
    problem: Problem, spectrum: Spectrum, demand: Demand | None, max_gain: float | None
) -> Choice | None:
    """Return the best taps, with length penalised. None if none meets both constraints."""
    fits: list[Choice] = []
    least, idle = inf, 0
    for fit in _fits(problem, spectrum, demand, max_gain):
        fits.append(fit)
        # A kernel that is short against the motion's period has not shown what length can do.
        long = (len(fit.weights) - problem.lag) * spectrum.bandwidth > 0.5
        idle = idle + 1 if long and fit.error > 0.99 * least else 0
        least = min(least, fit.error)
        if idle == _PATIENCE:
            break
    fits.sort(key=lambda fit: fit.error * length_penalty(len(fit.weights)))
    return next((fit for fit in fits if not demand or demand.is_met(fit.weights)), None)


def length_penalty(length: int, long: int = _LONG) -> float:
    return float(
        _LENGTH_PENALTY ** log2(min(length, long)) * _LONG_PENALTY ** log2(max(length, long))
    )


def _fits(
    problem: Problem, spectrum: Spectrum, demand: Demand | None, max_gain: float | None
) -> Iterator[Choice]:
    """Yield, for each length, the fit to all folds and its leave-one-fold-out error."""
    penalty = compress(
        sqrt(_NEARBY_POWER) * _nearby_motion(problem, spectrum), _ridge(problem, spectrum)
    )
    whole = compress(*problem.folds, penalty)
    scale = sqrt(FOLDS / (FOLDS - 1))
    others = [
        compress(*(scale * rows for rows in problem.folds if rows is not unseen), penalty)
        for unseen in problem.folds
    ]
    constraints = constraints_for(demand, len(problem.basis), problem.ratios) if demand else None
    for space in problem.spaces.values():
        if found := fit_within(space, whole, constraints, max_gain):
            unseen = [space.solve(np.vstack([rows, found.binding])) for rows in others]
            yield Choice(space.basis @ found.coefficients, problem.error(unseen))


def _nearby_motion(problem: Problem, spectrum: Spectrum) -> Floats:
    """Return equations that ask for the ideal derivative of the synthetic motion."""
    frequency = spectrum.frequency
    power = spectrum.motion * spectrum.widths
    faster = frequency[:, None] / frequency
    # Played faster, motion gets smaller: the power of its derivative falls 24 dB an octave.
    spread = np.minimum(faster, 1 / faster) ** np.where(faster > 1, 2 * problem.order + 8, 2)
    synthetic = spread @ power * spectrum.widths / frequency
    ideal = (2j * np.pi * frequency) ** problem.order
    rows = np.sqrt(synthetic)[:, None] * np.column_stack([problem.response(frequency), ideal])
    return compress(rows.real, rows.imag)


def _ridge(problem: Problem, spectrum: Spectrum) -> Floats:
    """Return equations for a little white noise, so that no band is assumed to be silent."""
    count = problem.basis.shape[1]
    level = float(np.interp(spectrum.bandwidth, spectrum.frequency, spectrum.noise)) / 2
    return np.eye(count, count + 1) * sqrt(0.01 * min(level, spectrum.noise_rms**2))
