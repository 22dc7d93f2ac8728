"""Choose the length and the regularisation by the error on stretches that the fit did not see.

A plain fit learns that the motion never holds other frequencies than the recording's, and pays
dearly on the day that it does. So the regularisation is a hedge: imagined motion, like the
recorded one but spread to its neighbouring frequencies, that the taps must follow as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial, inf, sqrt

import numpy as np

from slopeline.kernels import Family, design
from slopeline.tuning.arrays import Floats
from slopeline.tuning.exact import compress
from slopeline.tuning.gain_cap import restraint, within
from slopeline.tuning.problem import STRETCHES, Problem
from slopeline.tuning.spectrum import Spectrum

# The imagined motion's power against the recorded one's. At 2 they weigh about the same, and more
# would fit the taps to larger motion than was recorded, at the price of noise on all other.
_HEDGES = np.geomspace(2, 0.002, 7)
_HEDGE_PRICE = 1.01  # a stronger hedge is worth this much more error,
_LEAD_SPENT = 0.4  # or this part of the fit's lead over designed kernels, on a log scale
_LENGTH_PRICE = 1.01  # a shorter kernel is worth this much more error
_LONGEST_HOLOBORODKO = 34


@dataclass(frozen=True)
class Choice:
    """Taps and their RMS error against the target. `family` is None for fitted ones."""

    weights: Floats
    error: float
    family: Family | None = None


def choose_hedge(problem: Problem, spectrum: Spectrum, max_gain: float | None) -> float:
    """The strongest hedge that is worth its price."""
    hedge, ridge = _hedge(problem, spectrum), _ridge(problem, spectrum)

    def error(share: float, lengths: list[int], cap: float | None) -> float:
        fits = _fits(problem, compress(sqrt(share) * hedge, ridge), lengths, cap)
        return min((fit.error for fit in fits), default=inf)

    lengths = list(problem.spaces)[::-2]
    errors = [error(share, lengths, None) for share in _HEDGES]
    # A wide lead comes from narrow, repetitive motion: just where a change would hurt the most.
    lead = min(design.error for design in _designs(problem)) / max(min(errors), 1e-300)
    price = max(_HEDGE_PRICE, lead**_LEAD_SPENT)
    if max_gain is not None:  # under a cap, the same hedge costs more
        errors = [error(share, lengths[:2], max_gain) for share in _HEDGES]
    return float(max(s for s, e in zip(_HEDGES, errors, strict=True) if e <= price * min(errors)))


def choose(
    problem: Problem, spectrum: Spectrum, hedge: float, max_gain: float | None
) -> Choice | None:
    """The best taps, fitted or designed; None if none keeps within `max_gain`."""
    penalty = compress(sqrt(hedge) * _hedge(problem, spectrum), _ridge(problem, spectrum))
    fits = list(_fits(problem, penalty, list(problem.spaces), max_gain))
    least = min((fit.error for fit in fits), default=0.0)
    shortest = [fit for fit in fits if fit.error <= _LENGTH_PRICE * least][:1]
    designs = [c for c in _designs(problem) if max_gain is None or within(c.weights, max_gain)]
    return min([*designs, *shortest], key=lambda choice: choice.error, default=None)


def _fits(
    problem: Problem, penalty: Floats, lengths: list[int], max_gain: float | None = None
) -> Iterator[Choice]:
    """For each length, the fit to all stretches and the error of fits that each left one out."""
    whole = compress(*problem.stretches, penalty)
    scale = sqrt(STRETCHES / (STRETCHES - 1))
    others = [
        compress(*(scale * rows for rows in problem.stretches if rows is not unseen), penalty)
        for unseen in problem.stretches
    ]
    for length in lengths:
        space = problem.spaces[length]
        added = whole[:0] if max_gain is None else restraint(space, whole, max_gain)
        if added is not None:
            error = problem.error([space.solve(np.vstack([rows, added])) for rows in others])
            yield Choice(space.basis @ space.solve(np.vstack([whole, added])), error)


def _hedge(problem: Problem, spectrum: Spectrum) -> Floats:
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


def _designs(problem: Problem) -> Iterator[Choice]:
    for family, weights in _designed_taps(problem):
        coefficients = problem.basis[: len(weights)].T @ weights
        yield Choice(weights, problem.error([coefficients] * STRETCHES), family)


def _designed_taps(problem: Problem) -> Iterator[tuple[Family, Floats]]:
    """The designs that the problem's basis holds exactly, so that it can score them."""
    order, lag = problem.order, problem.lag
    for length in problem.spaces:
        degrees = range(order, min(order + 3, length))
        for degree in degrees:
            yield "savgol", _savgol(order, length, degree, lag)
        if length <= _LONGEST_HOLOBORODKO:
            for degree in degrees:
                yield "holoborodko", design(order, length=length, degree=degree, lag=lag).weights


def _savgol(order: int, length: int, degree: int, lag: int) -> Floats:
    """In floats, as `design` does not reach a tuned kernel's lengths."""
    powers = np.vander((lag - np.arange(length)) / length, degree + 1, increasing=True)
    return np.asarray(np.linalg.pinv(powers)[order] * factorial(order) / length**order)
