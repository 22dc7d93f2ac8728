"""Designs the quietest kernel that is safe in a loop. Frequencies are in cycles per sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil

import numpy as np

from slopeline.kernels.bounds import Bounds
from slopeline.kernels.constrained import Constraints, fit_within
from slopeline.kernels.demand import Demand
from slopeline.kernels.kernel import MAX_TUNED_LENGTH, Kernel, in_samples
from slopeline.kernels.loop import HIGHEST_CROSSOVER, MAX_PHASE_COST
from slopeline.kernels.notch import as_integers, rounded
from slopeline.kernels.solve import determined, nearest
from slopeline.kernels.subspace import ExactSpace, Pieces, responses
from slopeline.kernels.transfer import Floats, Gains, ratio

FOLLOWED = 0.5  # of the crossover: a designed kernel follows motion up to there, to within 10%

_WINDOWS = 0.42, 0.85, 1.7  # that are tried, in periods of the crossover
_MIN_IMPROVEMENT = 0.85  # of the noise, which a longer window must get below
_PIECE_TERMS = 4
_SOFTNESS = 1e-4  # the bounds' relaxation for about the noise of a low-passed difference
_BITS, _NOTCH_BITS = 14, 32  # of the largest tap, above the error of rounding


@dataclass(frozen=True)
class Shape:
    """A kernel's equality constraints. `nulls` are the frequencies of its notches."""

    order: int
    degree: int
    lag: int = 0
    nulls: tuple[float, ...] = ()


@lru_cache(maxsize=128)
def quietest_safe(
    demand: Demand, shape: Shape, bandwidth: float = 0.0, most: int = MAX_TUNED_LENGTH
) -> Kernel | None:
    """Design the kernel with the least white noise that meets the demand, or return None.

    It follows motion up to `bandwidth` or half the crossover, and has at most `most` taps.
    """
    crossover = demand.loop.crossover
    if crossover > HIGHEST_CROSSOVER or 360 * crossover * shape.lag > 3 * MAX_PHASE_COST:
        return None
    bandwidth = max(bandwidth, FOLLOWED * crossover)
    fewest = shape.degree + 2 * len(shape.nulls) + 4
    fewest += ceil(1 / min(shape.nulls)) if shape.nulls else 0
    stretch = FOLLOWED * (1 + shape.order) / 2 / bandwidth
    lengths = [min(max(round(each * stretch), fewest) + shape.lag, most) for each in _WINDOWS]
    lag = shape.lag - demand.lead
    bounds = Bounds([demand], lengths[-1], bandwidth, lag)
    f, best = bounds.frequency, None
    start = rough_response(demand, f)
    for length in dict.fromkeys(lengths):
        basis = Pieces(length, shape.lag, _PIECE_TERMS).basis
        space = ExactSpace.of(basis, shape.order, lag, shape.degree, np.array(shape.nulls))
        ideal = (2j * np.pi * f) ** shape.order
        constraints = Constraints(bounds, responses(basis, f) / ideal[:, None], start)
        usual = 4 * (4 * np.pi * bandwidth) ** shape.order * bandwidth**0.5
        noise = np.eye(basis.shape[1], basis.shape[1] + 1) / usual
        if found := fit_within(space, noise, constraints, softness=_SOFTNESS):
            start, weights = constraints.start, basis @ found.coefficients
            if best and np.linalg.norm(weights) > _MIN_IMPROVEMENT * best.noise_gain:
                break
            if demand.is_met((kernel := _as_kernel(weights, shape, demand.lead)).weights):
                best = kernel
    return best


def rough_response(demand: Demand, frequency: Floats) -> Gains:
    """Return the gain over the ideal of a simple estimate that passes each bound on its safe side.

    A resonance needs phase lead from a sensor on the motor, and lag from one on the load.
    """
    relative = 1j * frequency / demand.loop.crossover
    if demand.loop.sensor == "load" and demand.loop.span:
        return np.asarray((1 + 0.6 * relative) / (1 + 0.3 * relative) ** 3)
    return np.asarray(1 / (1 + relative / 3))


def constraints_for(demand: Demand, length: int, ratios: Callable[[Floats], Gains]) -> Constraints:
    """Set up the bounds of a fit. `ratios` gives each coefficient's gain over the ideal."""
    bounds = Bounds([demand], length)
    f = bounds.frequency
    known = quietest_safe(demand, Shape(1, 2)) if demand.order == 1 and demand.loop.span else None
    return Constraints(bounds, ratios(f), ratio(known, f) if known else rough_response(demand, f))


def highest_crossover(demand: Demand, works: Callable[[Demand], object]) -> float:
    """Find about the highest crossover below the demand's that `works`, or 0 if there is none."""

    def at(crossover: float) -> object:
        return works(replace(demand, loop=demand.loop.at(crossover)))

    bad = min(demand.loop.crossover, HIGHEST_CROSSOVER)
    usual = (0.035 if demand.loop.span else 0.12) / (demand.loop.delay + 1)  # to start near it
    good = min(bad / 2, usual)
    for _ in range(8):
        if at(good):
            break
        good, bad = good / 2, good
    else:
        return 0.0
    while bad > 1.05 * good:
        middle = min((good * bad) ** 0.5, 1.5 * good)
        good, bad = (middle, bad) if at(middle) else (good, middle)
    return good


def _as_kernel(weights: Floats, shape: Shape, lead: float) -> Kernel:
    """Round to small integer taps that are exact on the shape's polynomials, `lead` ahead."""
    exact = shape.order, shape.lag - in_samples(lead, 1.0), shape.degree, 0
    fine = nearest(as_integers(weights.tolist()), *exact)
    bits = _NOTCH_BITS if shape.nulls else _BITS
    taps, denominator = rounded(fine, determined(*exact), shape.degree + 1, 0, bits)
    return Kernel(tuple(taps), denominator, shape.order, shape.lag, shape.degree)
