"""Choose the length and the regularisation by the error on stretches that the fit did not see.

A plain fit learns that the motion never holds other frequencies than the recording's, and pays
dearly on the day that it does. So the regularisation is a hedge: imagined motion, like the
recorded one but spread to its neighbouring frequencies, that the taps must follow as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slopeline.kernels import Family, Kernel, design
from slopeline.tuning.arrays import Floats
from slopeline.tuning.exact import compress
from slopeline.tuning.gain_cap import GainCap
from slopeline.tuning.problem import STRETCHES, Problem
from slopeline.tuning.spectrum import Spectrum

_HEDGES = (1.0, 0.1, 0.01, 0.001)  # the imagined motion's power, as a share of the recorded
_HEDGE_PRICE = 1.05  # a stronger hedge is worth this much more error
_LENGTH_PRICE = 1.02  # and so is a shorter kernel
_LONGEST_HOLOBORODKO = 34


@dataclass(frozen=True)
class Choice:
    """Taps and their RMS error against the target. `family` is None for fitted ones."""

    weights: Floats
    error: float
    family: Family | None = None


def choose(problem: Problem, spectrum: Spectrum, max_gain: float | None) -> Choice | None:
    """The best taps, fitted or designed; None if none keeps within `max_gain`."""
    hedge = _hedge(problem, spectrum)
    ridge = _ridge(problem, spectrum)
    penalties = [compress(np.sqrt(share) * hedge, ridge) for share in _HEDGES]
    trials = [list(_fits(problem, penalty, None)) for penalty in penalties]
    errors = [min(fit.error for fit in fits) for fits in trials]
    strongest = next(i for i, error in enumerate(errors) if error <= _HEDGE_PRICE * min(errors))

    fits = trials[strongest]
    if max_gain is not None:
        fits = list(_fits(problem, penalties[strongest], GainCap(problem, max_gain)))
    least = min((fit.error for fit in fits), default=0.0)
    shortest = [fit for fit in fits if fit.error <= _LENGTH_PRICE * least][:1]
    return min([*_designs(problem, max_gain), *shortest], key=lambda c: c.error, default=None)


def _fits(problem: Problem, penalty: Floats, cap: GainCap | None) -> Iterator[Choice]:
    """For each length, the fit to the whole recording, with the error of those that left out a part."""
    whole = compress(*problem.stretches, penalty)
    scale = np.sqrt(STRETCHES / (STRETCHES - 1))
    others = [
        compress(*(scale * rows for rows in problem.stretches if rows is not unseen), penalty)
        for unseen in problem.stretches
    ]
    for length, space in problem.spaces.items():
        restraint = cap.restraint(space, whole, length) if cap else whole[:0]
        if restraint is not None:
            error = problem.error([space.solve(np.vstack([rows, restraint])) for rows in others])
            yield Choice(problem.taps(space.solve(np.vstack([whole, restraint])), length), error)


def _hedge(problem: Problem, spectrum: Spectrum) -> Floats:
    """Equations that ask for the ideal derivative of the imagined motion."""
    frequency = spectrum.frequency
    power = spectrum.motion * spectrum.widths
    faster = frequency[:, None] / frequency
    # Played faster, motion gets smaller, such that the next derivative's power dies away too.
    spread = np.minimum(faster, 1 / faster) ** np.where(faster > 1, 2 * problem.order + 5, 2)
    imagined = spread @ power * spectrum.widths / frequency
    ideal = (2j * np.pi * frequency) ** problem.order
    rows = np.sqrt(imagined)[:, None] * np.column_stack([problem.response(frequency), ideal])
    return compress(rows.real, rows.imag)


def _ridge(problem: Problem, spectrum: Spectrum) -> Floats:
    """A little imagined white noise, so that no band is trusted to stay silent."""
    count = problem.basis.shape[1]
    level = np.interp(spectrum.crossover, spectrum.frequency, spectrum.noise) / 2
    return np.eye(count, count + 1) * np.sqrt(0.01 * min(level, spectrum.noise_rms**2))


def _designs(problem: Problem, max_gain: float | None) -> Iterator[Choice]:
    for family, kernel in _designed_kernels(problem):
        weights = kernel.weights
        if max_gain is None or np.abs(np.fft.rfft(weights, 64 * kernel.length)).max() < max_gain:
            coefficients = problem.basis[: kernel.length].T @ weights
            yield Choice(weights, problem.error([coefficients] * STRETCHES), family)


def _designed_kernels(problem: Problem) -> Iterator[tuple[Family, Kernel]]:
    """The designs that the problem's basis holds exactly, so that it can score them."""
    order, lag = problem.order, problem.lag
    for length in problem.spaces:
        families: list[Family] = ["savgol"]
        if length <= _LONGEST_HOLOBORODKO:
            families.append("holoborodko")
        for family in families:
            for degree in range(order, min(order + 3, length)):
                yield family, design(order, length=length, degree=degree, lag=lag, family=family)
