"""Hold a fit to what a control loop can bear, at little cost in error.

A least-error kernel may ring at frequencies that the recording lacked, and a loop finds those. So
the fit is also asked to be the ideal derivative around the loop's crossover, ever more firmly,
until the loop has its margins.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slopeline.kernels.loop import MAX_PHASE_COST, MIN_GAIN_MARGIN, Loop, frequencies
from slopeline.kernels.transfer import Gains
from slopeline.tuning.arrays import Floats
from slopeline.tuning.exact import ExactSpace, compress
from slopeline.tuning.problem import Problem

_SPARE = 0.97  # of each limit is used; the rest is room for rounding the taps
_HOLDING_MARGIN = 2.0  # dB
_LOWER = 0.75 ** np.arange(10)  # the crossovers that are tried, against the highest
_MAX_OVERSHOOT = 2.0
_DECADES = 6.0  # of firmness, on each side of that at which both aims weigh the same
_HALVINGS = 8


@dataclass(frozen=True)
class Demand:
    """Loops with crossovers up to this, in cycles a sample, must be `safe`; or else only stable.

    Only a velocity closes the loop of `kernels.loop`. Any other order must keep its phase error
    within the same limit up to the crossover, and nowhere have over twice the ideal gain.
    """

    order: int
    crossover: float
    safe: bool

    @cached_property
    def _frequency(self) -> Floats:
        return frequencies(self.crossover * _LOWER[-1])[::-3][::-1]

    def is_met(self, weights: Floats, *, lower: bool = True) -> bool:
        """Without the `lower` crossovers, which seldom fail, this is ten times as quick."""
        ratio = self._ratio(weights)
        if self.order != 1:
            phase = np.degrees(np.angle(ratio[self._frequency <= 1.02 * self.crossover]))
            worst = max(np.abs(phase).max() / MAX_PHASE_COST, np.abs(ratio).max() / _MAX_OVERSHOOT)
            return bool(worst <= _SPARE)
        loop = Loop(self._frequency, ratio)
        cost = _SPARE * MAX_PHASE_COST if self.safe else np.inf
        margin = MIN_GAIN_MARGIN / _SPARE if self.safe else _HOLDING_MARGIN
        return all(
            found.stable and found.phase_cost <= cost and found.gain_margin >= margin
            for found in map(loop.margins, self.crossover * _LOWER[: None if lower else 1])
        )

    def equations(self, problem: Problem) -> Floats:
        """They ask for the ideal, up to a little beyond the crossover."""
        frequency = np.geomspace(self.crossover / 10, 0.5, 240)
        ratio = problem.response(frequency, delay=True) / _ideal(frequency, self.order)[:, None]
        relative = frequency / self.crossover
        weight = np.sqrt(np.gradient(relative) / (1 + (relative / 1.25) ** 6))
        rows = weight[:, None] * np.column_stack([ratio, np.ones(len(ratio))])
        return compress(rows.real, rows.imag)

    def _ratio(self, weights: Floats) -> Gains:
        size = 1 << max(32 * len(weights), 1024).bit_length()
        even = np.linspace(0, 0.5, size // 2 + 1)
        values = np.r_[1, np.fft.rfft(weights, size)[1:] / _ideal(even[1:], self.order)]
        return np.asarray(np.interp(self._frequency, even, values))


def _ideal(frequency: Floats, order: int) -> Gains:
    return np.asarray((2j * np.pi * frequency) ** order)


def discipline(space: ExactSpace, rows: Floats, wishes: Floats, demand: Demand) -> Floats | None:
    """The least multiple of `wishes` that, added to `rows`, meets the demand. None if none does."""

    def meets(added: Floats, lower: bool) -> bool:
        return demand.is_met(space.basis @ space.solve(np.vstack([rows, added])), lower=lower)

    if meets(wishes[:0], lower=True):
        return wishes[:0]
    plain = space.solve(rows)
    own, wished = (np.linalg.norm(e[:, : len(plain)] @ plain - e[:, -1]) for e in (rows, wishes))
    wishes = wishes * (own / wished)
    low = -_DECADES
    for lower in False, True:
        if not meets(wishes * 10 ** (high := _DECADES), lower):
            return None
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if meets(wishes * 10**middle, lower) else (middle, high)
        if lower or meets(wishes * 10**high, lower=True):
            break
    return np.asarray(wishes * 10**high)
