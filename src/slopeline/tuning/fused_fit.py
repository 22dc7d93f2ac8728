"""Fits least-squares taps on two sensors, exact as `kernels.fused` defines, and safe in a loop."""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import sqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.errors import ConfigError
from slopeline.kernels.constrained import fit_within
from slopeline.kernels.demand import Demand
from slopeline.kernels.for_loop import constraints_for
from slopeline.kernels.fused import BIAS, sensor_gain, shortest
from slopeline.kernels.loop import HIGHEST_CROSSOVER
from slopeline.kernels.subspace import ExactSpace, compress
from slopeline.tuning.agreement import Agreement
from slopeline.tuning.arrays import Floats, run_lengths
from slopeline.tuning.fused_target import Target
from slopeline.tuning.problem import FOLDS, Problem
from slopeline.tuning.spectrum import Spectrum

_ROWS, _MIN_ROWS = 8000, 100
_EDGES = 0, 4, 8, 16, 32, 64, 128, 256, 512, 1024  # of the taps' polynomial pieces
_PIECE_TERMS = 4
_NEARBY_POWER = 0.4  # of the synthetic motion, relative to the recorded motion
_RIDGE = 0.1  # the power of synthetic white noise, relative to the real noise


@dataclass(frozen=True)
class Fit:
    """The taps on the position and on the sensor, and their cross-validated RMS error."""

    weights: tuple[Floats, Floats]
    error: float


@dataclass(frozen=True)
class _Problem(Problem):
    """Its coefficients are those of the position's taps, and then those of the sensor's."""

    measures: int
    found: Agreement

    def response(self, frequency: Floats, *, delay: bool = False) -> NDArray[np.complex128]:
        gains = super().response(frequency, delay=True)
        sensed = self.found.gain * sensor_gain(frequency, self.measures, self.found.delay)
        return np.hstack([gains, sensed[:, None] * gains])


class Fitter:
    """Fits each state with `length` taps on each sensor, on the rows that the `longest` has."""

    def __init__(
        self,
        position: Floats,
        sensor: Floats,
        measures: int,
        found: Agreement,
        target: Target,
        spectrum: Spectrum,
        length: int,
        longest: int,
    ) -> None:
        self._target, self._spectrum, self._basis = target, spectrum, _basis(length)
        whole = run_lengths(np.isfinite(position + sensor)) >= longest
        rows = np.flatnonzero(whole & np.isfinite(sum(target.states)))
        if len(rows) < _MIN_ROWS:
            raise ConfigError(
                f"is too short to tune on: {len(rows)} samples of both sensors lie far enough from "
                f"their ends and gaps, and it takes {_MIN_ROWS}. Record for longer."
            )
        if len(rows) > _ROWS:
            rows = np.sort(np.random.default_rng(0).choice(rows, _ROWS, replace=False))
        x, u = (sliding_window_view(v, length)[rows - length + 1, ::-1] for v in (position, sensor))
        # Exact taps pass on an offset or ignore it, so it can be taken out.
        self._outputs = np.hstack([(x - x[:, :1]) @ self._basis, u @ self._basis])
        self._wanted = [state[rows] for state in target.states]
        self._wanted[0] = self._wanted[0] - position[rows]
        bias = np.mean(sensor[rows] - found.gain * self._wanted[measures])
        self._wanted.append(np.full(len(rows), bias))
        self._problem = _Problem(0, 0, self._basis, {}, [], measures, found)

    def fit(self, state: int, demand: Demand | None) -> Fit | None:
        """Fit one state's taps, or return None if none meet the demand."""
        if demand and demand.loop.crossover > HIGHEST_CROSSOVER:
            return None
        space, penalty = self._space(state), self._penalty(state)
        table = np.column_stack([self._outputs, self._wanted[state]])
        parts = [compress(part) / sqrt(len(table)) for part in np.array_split(table, FOLDS)]
        ratios = replace(self._problem, order=state).ratios
        constraints = constraints_for(demand, len(self._basis), ratios) if demand else None
        if not (found := fit_within(space, compress(*parts, penalty), constraints)):
            return None
        if demand and not demand.is_met_by(ratios(demand.frequency) @ found.coefficients):
            return None
        misses = []
        for unseen in parts:
            rows = [*(part for part in parts if part is not unseen), penalty, found.binding]
            misses.append(np.linalg.norm(unseen @ np.r_[space.solve(np.vstack(rows)), -1]))
        x, u = np.split(found.coefficients, 2)
        return Fit((self._basis @ x, self._basis @ u), float(np.linalg.norm(misses)))

    def _space(self, state: int) -> ExactSpace:
        length, count = self._basis.shape
        start, free = [], []
        for side, like in enumerate(shortest(self._problem.measures, state)):
            powers = np.vander(-np.arange(length) / length, like.length, increasing=True).T
            wanted = [float(like.moment(n)) / length**n for n in range(like.length)]
            left, sizes, right = np.linalg.svd(powers @ self._basis)
            start.append(right[: like.length].T @ (left.T @ wanted / sizes))
            free.append(
                np.pad(right[like.length :].T, ((side * count, (1 - side) * count), (0, 0)))
            )
        return ExactSpace(np.eye(2 * count), np.concatenate(start), np.hstack(free))

    def _penalty(self, state: int) -> Floats:
        """Return regularising rows: motion near the recorded frequencies, and sensor noise."""
        spectrum, measures = self._spectrum, self._problem.measures
        frequency = spectrum.frequency
        faster = frequency[:, None] / frequency
        spread = np.minimum(faster, 1 / faster) ** np.where(faster > 1, 8, 2)
        power = spread @ (spectrum.motion * spectrum.widths) * spectrum.widths / frequency
        ideal = (2j * np.pi * frequency) ** state * (state != BIAS)
        rows = np.column_stack([self._problem.response(frequency), ideal])
        rows *= np.sqrt(_NEARBY_POWER * power)[:, None]
        noises = [1.0, (2 * np.pi * self._target.handover) ** measures]
        ridge = np.repeat(noises, self._basis.shape[1]) * sqrt(_RIDGE * self._target.noise / 2)
        return compress(rows.real, rows.imag, np.eye(len(ridge), len(ridge) + 1) * ridge[:, None])


def _basis(length: int) -> Floats:
    """Return an orthonormal basis: single taps for new samples, then ever longer pieces."""
    columns = []
    for start, end in pairwise([*(edge for edge in _EDGES if edge < length), length]):
        powers = np.vander(np.linspace(-1, 1, end - start), min(end - start, _PIECE_TERMS))
        columns.append(np.pad(np.linalg.qr(powers)[0], ((start, length - end), (0, 0))))
    return np.hstack(columns)
