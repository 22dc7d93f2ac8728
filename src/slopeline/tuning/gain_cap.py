"""Hold a fit's gain under a cap at every frequency, at the least cost in error."""

import numpy as np

from slopeline.tuning.arrays import Floats
from slopeline.tuning.exact import ExactSpace, compress
from slopeline.tuning.problem import Problem

_ROUNDS = 200
_AIM = 0.98  # of the cap; the rest is room for slow convergence and for peaks between frequencies


class GainCap:
    """Lagrange's method: a price on the gain at each frequency, raised where it is too high."""

    def __init__(self, problem: Problem, limit: float) -> None:
        self._problem = problem
        self._limit = limit
        # Steps that grow with the frequency, as the finest ripple comes from the smooth far taps.
        step = 1 / (8 * len(problem.basis))
        frequency = [0.0]
        while frequency[-1] < 0.5:
            frequency.append(frequency[-1] + min(max(step, frequency[-1] / 40), 1 / 400))
        self._response = problem.response(np.array(frequency))

    def restraint(self, space: ExactSpace, rows: Floats, length: int) -> Floats | None:
        """Equations that, added to `rows`, keep the gain down; None if this length can't."""
        if self._holds(space.solve(rows), length):
            return rows[:0]
        if not space.free.size or self._least_peak(space) > self._limit:
            return None
        gains = np.column_stack([self._response, np.zeros(len(self._response))])
        gains = np.vstack([gains.real, gains.imag])
        prices = self._prices(compress(space.reduce(rows)), space.reduce(gains))
        restraint = compress(np.sqrt(prices)[:, None] * gains)
        return restraint if self._holds(space.solve(np.vstack([rows, restraint])), length) else None

    def _holds(self, coefficients: Floats, length: int) -> bool:
        taps = self._problem.taps(coefficients, length)
        return bool(np.abs(np.fft.rfft(taps, 64 * length)).max() <= 0.999 * self._limit)

    @staticmethod
    def _least_peak(space: ExactSpace) -> float:
        """A bound: no peak is below the RMS gain of the quietest taps."""
        return float(np.linalg.norm(space.start))

    def _prices(self, cost: Floats, gains: Floats) -> Floats:
        """The price of each row of `gains`, which holds real parts and then imaginary ones."""
        # In these coordinates the plain fit is 0, and a move costs its squared length.
        moves = np.linalg.solve(cost[:-1, :-1].T, gains[:, :-1].T).T
        plain = moves @ cost[:-1, -1] - gains[:, -1]
        aim = _AIM * self._limit
        start = 1e-3 / np.max(np.sum(moves**2, axis=1))
        prices = np.full(len(gains), start)
        for _ in range(_ROUNDS):
            priced = prices[:, None] * moves
            move = np.linalg.solve(np.eye(moves.shape[1]) + moves.T @ priced, -priced.T @ plain)
            excess = np.hypot(*np.split(plain + moves @ move, 2)) / aim
            if excess.max() < 1.005 or prices.max() > 1e15 * start:
                break
            prices = np.maximum(prices * np.tile(np.minimum(excess, 3) ** 2, 2), 1e-3 * start)
        return prices
