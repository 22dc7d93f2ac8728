"""Least-squares taps whose frequency response stays within bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slopeline.kernels.bounds import SLACK, Bounds, Lines
from slopeline.kernels.quadratic import shortest_vector
from slopeline.kernels.subspace import ExactSpace, compress
from slopeline.kernels.transfer import Floats, Gains

_ROUNDS = 4  # of choosing the bounds' tangents
_SETTLED = 0.97  # a round that leaves more of the squared error than this is the last
_BOUND_WEIGHT = 1e4  # the weight of an active bound as an equation, relative to the fit's
_CAP_AIM, _CAP_MOST = 0.98, 0.995  # of the cap, which leaves room for a peak between two FFT bins
_CAP_PEAKS = 48  # peaks that are constrained at once


@dataclass(frozen=True)
class Solution:
    """A fit. `binding` has equations that hold a plain least-squares fit to its bounds."""

    coefficients: Floats
    binding: Floats


class Constraints:
    """Bounds on an estimate whose gain over the ideal is `ratios @ coefficients`.

    `start` is a response on the side of each bound where the fits should stay. Each fit that
    succeeds takes its place, so fit the shortest kernel first.
    """

    def __init__(self, bounds: Bounds, ratios: Gains, start: Gains) -> None:
        self.bounds, self.ratios, self.start = bounds, ratios, start


def fit_within(
    space: ExactSpace,
    rows: Floats,
    constraints: Constraints | None,
    max_gain: float | None = None,
    softness: float = 0.0,
) -> Solution | None:
    """Solve `rows` as `ExactSpace.solve` does, but within bounds. Return None if infeasible.

    `max_gain` caps the taps' gain at every frequency. `softness` makes the bounds soft: they all
    relax by that much for an added squared error of 1, which helps from an infeasible start.
    """
    fit = _Fit(space, rows, max_gain, softness)
    if not constraints:
        return fit.solve([])
    found, least = None, np.inf
    ratios = constraints.ratios[:, : len(space.start)]
    for _ in range(_ROUNDS if max_gain is None else 1):  # under a cap, a round takes far longer
        lines = constraints.bounds.lines_near(constraints.start)
        if not (solution := fit.solve([_bound_cuts(constraints.bounds, lines, ratios)])):
            break
        found, constraints.start = solution, ratios @ solution.coefficients
        if not len(solution.binding) or fit.cost > _SETTLED * least:
            break
        least = fit.cost
    return found


Cuts = Callable[[Floats, float], tuple[Floats, Floats]]
"""Maps coefficients and a relaxation to the violated `rows @ coefficients >= limits`."""


class _Fit:
    """Works in coordinates where the plain fit is at 0, and a move costs its squared length."""

    def __init__(self, space: ExactSpace, rows: Floats, max_gain: float | None, softness: float):
        count = space.free.shape[1]
        triangle = compress(space.reduce(rows))
        self._weights, self._width = triangle[:count, :count] @ space.free.T, rows.shape[1]
        self._moves = np.linalg.solve(triangle[:count, :count].T, space.free.T).T
        self._plain = space.solve(rows)
        self._cap = [] if max_gain is None else [_cap_cuts(space.basis, max_gain)]
        self._softness = softness
        self.cost = self._least = float(np.sum(triangle[count:, -1] ** 2))

    def solve(self, sources: list[Cuts]) -> Solution | None:
        def cuts(move: Floats) -> tuple[Floats, Floats]:
            at, relaxation = self._plain + self._moves @ move[:-1], self._softness * move[-1]
            found = [each(at, relaxation) for each in [*sources, *self._cap]]
            rows = np.vstack([np.zeros((0, len(at))), *(own for own, _ in found)])
            limits = np.concatenate([[], *(own for _, own in found)]) - rows @ self._plain
            return np.c_[rows @ self._moves, np.full(len(rows), self._softness)], limits

        if not (found := shortest_vector(cuts, self._moves.shape[1] + 1, SLACK)):
            return None
        move, active = found
        self.cost = self._least + float(move @ move)
        coefficients = self._plain + self._moves @ move[:-1]
        binding = np.zeros((len(active), self._width))
        binding[:, : len(coefficients)] = own = _BOUND_WEIGHT * active[:, :-1] @ self._weights
        binding[:, -1] = own @ coefficients
        return Solution(coefficients, binding)


def _bound_cuts(bounds: Bounds, lines: Lines, ratios: Gains) -> Cuts:
    def cuts(coefficients: Floats, relaxation: float) -> tuple[Floats, Floats]:
        places, normals, limits = bounds.violations(lines, ratios @ coefficients, relaxation)
        return (normals.conj()[:, None] * ratios[places]).real, limits

    return cuts


def _cap_cuts(basis: Floats, max_gain: float) -> Cuts:
    """Return cutting planes for the highest peaks of the gain."""
    size = 1 << max(24 * len(basis), 256).bit_length()

    def cuts(coefficients: Floats, relaxation: float) -> tuple[Floats, Floats]:
        gains = np.fft.rfft(basis @ coefficients, size) / max_gain
        sizes = np.pad(np.abs(gains), 1)
        floor = np.maximum(np.maximum(sizes[:-2], sizes[2:]), _CAP_MOST)
        peaks = np.flatnonzero(sizes[1:-1] >= floor)
        peaks = peaks[np.argsort(sizes[1:-1][peaks])[-_CAP_PEAKS:]]
        turns = 2 * np.pi / size * (np.outer(peaks, np.arange(len(basis))) % size)
        rows = -np.cos(turns + np.angle(gains[peaks])[:, None]) @ basis / max_gain
        scale = 1.5 * SLACK / (_CAP_MOST - _CAP_AIM)  # which suits them to the solver's tolerance
        return scale * rows, np.full(len(peaks), -scale * _CAP_AIM)

    return cuts
