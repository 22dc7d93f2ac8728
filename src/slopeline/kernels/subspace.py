"""Describes many taps by few coefficients, and fits those that are exact on polynomials."""

from dataclasses import dataclass
from itertools import pairwise
from math import factorial

import numpy as np

from slopeline.kernels.transfer import Floats, Gains

_PIECE_TERMS = 6
_EDGES = [1, 2, 3, 4, 5, 6, 8, 11, 16, 22, 28, 34, 45, 64, 90, 128, 181, 256, 362, 512, 724]
_EDGES += [1024, 1448, 2048, 2896, 4096, 5793]


class Pieces:
    """Single taps near the sample `lag` ago, and polynomial pieces further away.

    Good taps are smooth there, so under 200 coefficients serve any length. `basis` has a column of
    taps for each, and a shorter kernel leaves out the last pieces.
    """

    def __init__(self, length: int, lag: int, terms: int = _PIECE_TERMS) -> None:
        edges = {lag + edge for edge in _EDGES} | {lag - edge for edge in _EDGES} | {lag}
        bounds = [0, *sorted(edge for edge in edges if 0 < edge < length), length]
        self.by_end = {end: _piece(end - start, terms) for start, end in pairwise(bounds)}
        self.basis = np.zeros((length, sum(piece.shape[1] for piece in self.by_end.values())))
        self._counts, count = {}, 0  # of the coefficients up to each end
        for end, piece in self.by_end.items():
            self.basis[end - len(piece) : end, count : count + piece.shape[1]] = piece
            self._counts[end] = count = count + piece.shape[1]

    def up_to(self, end: int) -> Floats:
        """Return the basis of a kernel that stops at the end of a piece."""
        return self.basis[:end, : self._counts[end]]


def _piece(length: int, terms: int) -> Floats:
    """Return orthonormal polynomials on `length` taps."""
    powers = np.vander(np.linspace(-1, 1, length), min(length, terms), increasing=True)
    return np.asarray(np.linalg.qr(powers)[0])


def responses(basis: Floats, frequency: Floats) -> Gains:
    """Return the complex gain of each column of taps, at frequencies in cycles a sample."""
    turn = -2j * np.pi * frequency
    waves = np.vander(np.exp(turn), min(len(basis), 128), increasing=True)
    real, imaginary = waves.real.copy(), waves.imag.copy()
    gains = np.zeros((len(frequency), basis.shape[1]), np.complex128)
    for start in range(0, len(basis), 128):  # most columns are zero on most stretches
        used = np.flatnonzero(basis[start : start + 128].any(axis=0))
        taps = basis[start : start + 128, used]
        own = real[:, : len(taps)] @ taps + 1j * (imaginary[:, : len(taps)] @ taps)
        gains[:, used] += own * np.exp(turn * start)[:, None]
    return gains


@dataclass(frozen=True)
class ExactSpace:
    """All the exact taps `basis @ coefficients`: their coefficients are `start + free @ any`."""

    basis: Floats
    start: Floats
    free: Floats

    @classmethod
    def of(
        cls, basis: Floats, order: int, lag: float, degree: int = 0, nulls: Floats | None = None
    ) -> "ExactSpace":
        """Build the space of taps that are exact up to the order, or to `degree` if that is more.

        They also give 0 for a sine at each of `nulls`, in cycles a sample.
        """
        length, terms = len(basis), max(order, degree) + 1
        rules = np.vander((lag - np.arange(length)) / length, terms, increasing=True).T @ basis
        if nulls is not None:
            gains = responses(basis, nulls)
            rules = np.vstack([rules, gains.real, gains.imag])
        wanted = np.zeros(count := len(rules))
        wanted[order] = factorial(order) / length**order
        left, sizes, right = np.linalg.svd(rules)
        return cls(basis, right[:count].T @ (left.T @ wanted / sizes), right[count:].T)

    def reduce(self, rows: Floats) -> Floats:
        """Rewrite the equations `rows[:, :-1] @ coefficients = rows[:, -1]` for the free part.

        Columns beyond this space's own are those of taps that it leaves at zero.
        """
        used = rows[:, : len(self.start)]
        return np.column_stack([used @ self.free, rows[:, -1] - used @ self.start])

    def solve(self, rows: Floats) -> Floats:
        """Return the least-squares coefficients, by QR, as noise may be 1e-9 of the motion."""
        count = self.free.shape[1]
        triangle = compress(self.reduce(rows))[:count]
        return self.start + self.free @ np.linalg.solve(triangle[:, :-1], triangle[:, -1])


def compress(*rows: Floats) -> Floats:
    """Reduce the equations, by QR, to a triangle with the same squared error."""
    return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))
