"""Fits least-squares taps on two sensors, exact as `kernels.fused` defines, and safe in a loop."""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import sqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.errors import ConfigError
from slopeline.kernels.command_bounds import fit_in_loop
from slopeline.kernels.constrained import Solution, fit_within
from slopeline.kernels.demand import Demand
from slopeline.kernels.for_loop import constraints_for
from slopeline.kernels.fused import BIAS, moments, sensor_gain
from slopeline.kernels.loop import HIGHEST_CROSSOVER
from slopeline.kernels.subspace import ExactSpace, compress, responses
from slopeline.kernels.transfer import Gains
from slopeline.tuning.agreement import Agreement
from slopeline.tuning.arrays import Floats, cubic, run_lengths
from slopeline.tuning.fused_target import Target
from slopeline.tuning.problem import FOLDS, Problem
from slopeline.tuning.spectrum import Spectrum

_ROWS, _MIN_ROWS = 8000, 100
_EDGES = 0, 4, 8, 16, 32, 64, 128, 256, 512, 1024  # of the taps' polynomial pieces
_PIECE_TERMS = 4
_NEARBY_POWER = 0.4  # of the synthetic motion, relative to the recorded motion
_RIDGE = 0.1  # the power of synthetic white noise, relative to the real noise
_LOAD_CHANGE = 0.1  # the RMS change of inertia that taps on a command allow for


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
    """Fits each state with `length` taps on each sensor, on the rows that the `longest` has.

    Any fit may be for `lead` samples ahead. A sensor that `is_command` feeds back in the loop.
    """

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
        *,
        is_command: bool = False,
        lead: float = 0.0,
    ) -> None:
        self._is_command, self._lead = is_command, lead
        self._target, self._spectrum, self._basis = target, spectrum, _basis(length)
        whole = run_lengths(np.isfinite(position + sensor)) >= longest
        ahead = [_shifted(state, lead) for state in target.states]
        # A sensor's bias is steady. A command's is all other forces, which change with the motion.
        bias = sensor - found.gain * _shifted(target.states[measures], -found.delay * is_command)
        rows = np.flatnonzero(whole & np.isfinite(sum(target.states) + sum(ahead) + bias))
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
        self._wanted, self._wanted_ahead = (
            [states[0][rows] - position[rows], *(state[rows] for state in states[1:])]
            for states in (target.states, ahead)
        )
        self._wanted.append(bias[rows] if is_command else np.full(len(rows), np.mean(bias[rows])))
        self._problem = _Problem(0, 0, self._basis, {}, [], measures, found)

    def fit(self, state: int, demand: Demand | None, ahead: bool = False) -> Fit | None:
        """Fit one state's taps, or return None if none meet the demand."""
        if demand and demand.loop.crossover > HIGHEST_CROSSOVER:
            return None
        lead = self._lead * ahead
        space, penalty = self._space(state, lead), self._penalty(state, lead)
        wanted = (self._wanted_ahead if lead else self._wanted)[state]
        table = np.column_stack([self._outputs, wanted])
        parts = [compress(part) / sqrt(len(table)) for part in np.array_split(table, FOLDS)]
        if not (found := self._solve(space, compress(*parts, penalty), demand)):
            return None
        misses = []
        for unseen in parts:
            rows = [*(part for part in parts if part is not unseen), penalty, found.binding]
            misses.append(np.linalg.norm(unseen @ np.r_[space.solve(np.vstack(rows)), -1]))
        x, u = np.split(found.coefficients, 2)
        return Fit((self._basis @ x, self._basis @ u), float(np.linalg.norm(misses)))

    def _solve(self, space: ExactSpace, rows: Floats, demand: Demand | None) -> Solution | None:
        if not demand:
            return fit_within(space, rows, None)
        if self._is_command and demand.order == 1:
            return fit_in_loop(space, rows, demand, len(self._basis), self._paths)
        ratios = replace(self._problem, order=demand.order).ratios
        found = fit_within(space, rows, constraints_for(demand, len(self._basis), ratios))
        is_met = found and demand.is_met_by(ratios(demand.frequency) @ found.coefficients)
        return found if is_met else None

    def _paths(self, frequency: Floats) -> tuple[Gains, Gains]:
        """Return each coefficient's share of a velocity's `ratio` and `command` in a live loop."""
        gains = responses(self._basis, frequency) / (2j * np.pi * frequency[:, None])
        fed_back = gains * sensor_gain(frequency, 2, 1.0)[:, None]
        return np.hstack([gains, 0 * gains]), np.hstack([0 * gains, fed_back])

    def _space(self, state: int, lead: float) -> ExactSpace:
        length, count = self._basis.shape
        start, free = [], []
        for side, exact in enumerate(moments(self._problem.measures, state, lead)):
            powers = np.vander(-np.arange(length) / length, len(exact), increasing=True).T
            wanted = [moment / length**n for n, moment in enumerate(exact)]
            left, sizes, right = np.linalg.svd(powers @ self._basis)
            start.append(right[: len(exact)].T @ (left.T @ wanted / sizes))
            free.append(np.pad(right[len(exact) :].T, ((side * count, (1 - side) * count), (0, 0))))
        return ExactSpace(np.eye(2 * count), np.concatenate(start), np.hstack(free))

    def _penalty(self, state: int, lead: float) -> Floats:
        """Return regularising rows: motion near the recorded frequencies, and sensor noise."""
        spectrum, measures = self._spectrum, self._problem.measures
        frequency = spectrum.frequency
        faster = frequency[:, None] / frequency
        spread = np.minimum(faster, 1 / faster) ** np.where(faster > 1, 8, 2)
        power = spread @ (spectrum.motion * spectrum.widths) * spectrum.widths / frequency
        ideal = (2j * np.pi * frequency) ** state * (state != BIAS)
        ideal = ideal * np.exp(2j * np.pi * frequency * lead)
        rows = np.column_stack([self._problem.response(frequency), ideal])
        rows *= np.sqrt(_NEARBY_POWER * power)[:, None]
        if self._is_command and state != BIAS:
            on_command = np.r_[np.repeat([0, 1], self._basis.shape[1]), 0]
            rows = np.vstack([rows, rows * on_command * _LOAD_CHANGE / sqrt(_NEARBY_POWER)])
        noises = [1.0, (2 * np.pi * self._target.handover) ** measures]
        ridge = np.repeat(noises, self._basis.shape[1]) * sqrt(_RIDGE * self._target.noise / 2)
        return compress(rows.real, rows.imag, np.eye(len(ridge), len(ridge) + 1) * ridge[:, None])


def _shifted(values: Floats, samples: float) -> Floats:
    """Return the values so many samples later, by interpolation."""
    places = np.arange(len(values), dtype=np.float64) + samples
    return cubic(values, np.clip(places, 0, len(values) - 1)) if samples else values


def _basis(length: int) -> Floats:
    """Return an orthonormal basis: single taps for new samples, then ever longer pieces."""
    columns = []
    for start, end in pairwise([*(edge for edge in _EDGES if edge < length), length]):
        powers = np.vander(np.linspace(-1, 1, end - start), min(end - start, _PIECE_TERMS))
        columns.append(np.pad(np.linalg.qr(powers)[0], ((start, length - end), (0, 0))))
    return np.hstack(columns)
