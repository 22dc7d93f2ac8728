"""Finds the shortest vector that obeys linear inequalities, which may be too many to list.

This is Goldfarb and Idnani's dual active-set method, inside a cutting-plane loop.
"""

from collections.abc import Callable

import numpy as np

from slopeline.kernels.transfer import Floats

Cuts = Callable[[Floats], tuple[Floats, Floats]]
"""Maps a vector to the inequalities that it violates, as `rows @ vector >= limits`."""

_ROUNDS = 60
_DEPENDENT = 1e-11  # the part of a unit row, outside the active rows' span, that counts as none


def shortest_vector(cuts: Cuts, size: int, tolerance: float) -> tuple[Floats, Floats] | None:
    """Return the vector and the unit rows of the inequalities that bind it; or None if none exists.

    An inequality may fall short of its limit by `tolerance`.
    """
    active = _ActiveSet(size)
    rows, limits = np.zeros((0, size)), np.zeros(0)
    for _ in range(_ROUNDS):
        more, their_limits = cuts(active.vector)
        if not len(more):
            return active.vector, active.rows
        rows, limits = np.vstack([rows, more]), np.r_[limits, their_limits]
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        for _ in range(4 * size + 20):
            shortfall = limits - rows @ active.vector
            if shortfall.max() <= tolerance / 2:
                break
            worst = np.argmax(shortfall * (shortfall > tolerance / 2) / norms)
            if not active.add(rows[worst] / norms[worst], shortfall[worst] / norms[worst]):
                return None
    return None


class _ActiveSet:
    """The inequalities that hold as equations, their multipliers, and the vector that they give."""

    def __init__(self, size: int) -> None:
        self.vector = np.zeros(size)
        self.rows = np.zeros((0, size))
        self._dual = np.zeros((0, size))  # the pseudo-inverse of the rows, transposed
        self._multipliers = np.zeros(0)

    def add(self, row: Floats, shortfall: float) -> bool:
        """Move to where a unit row's inequality holds. Returns False if the others forbid that."""
        multiplier = 0.0
        while True:
            shares, direction = self._split(row)
            room = float(direction @ direction)
            full = shortfall / room if room > _DEPENDENT**2 else np.inf
            freeing = np.flatnonzero(shares > 0)
            steps = self._multipliers[freeing] / shares[freeing]
            if (step := min(full, steps.min(initial=np.inf))) == np.inf:
                return False
            self._multipliers -= step * shares
            multiplier += step
            if full < np.inf:
                self.vector = self.vector + step * direction
                shortfall -= step * room
            if step == full:
                break
            self._drop(int(freeing[steps.argmin()]))
        own = direction / room
        self._dual = np.vstack([self._dual - shares[:, None] * own, own])
        self.rows = np.vstack([self.rows, row])
        self._multipliers = np.append(self._multipliers, multiplier)
        return True

    def _split(self, row: Floats) -> tuple[Floats, Floats]:
        """Project a row on the active ones, twice for accuracy. Return the weights and the rest."""
        shares = self._dual @ row
        rest = row - shares @ self.rows
        more = self._dual @ rest
        return shares + more, rest - more @ self.rows

    def _drop(self, place: int) -> None:
        own, kept = self._dual[place], np.arange(len(self.rows)) != place
        dual = self._dual[kept]
        self._dual = dual - (dual @ own / (own @ own))[:, None] * own
        self.rows, self._multipliers = self.rows[kept], self._multipliers[kept]
