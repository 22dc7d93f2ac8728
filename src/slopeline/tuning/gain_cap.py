"""Hold a fit's gain under a cap at every frequency, at the least cost in error.

The problem is convex. Gain above the cap is fined ever more heavily until next to none is left.
The last fines then become equations, which any fit of the same length can take on.
"""

import numpy as np
from numpy.typing import NDArray

from slopeline.tuning.arrays import Floats
from slopeline.tuning.exact import ExactSpace, compress

Gains = NDArray[np.complex128]

_AIM = 0.98  # of the cap; the rest is room for what the last fine leaves, and for missed peaks
_FINES = 16  # each ten times the last
_NEWTON_STEPS = 12


def within(taps: Floats, limit: float) -> bool:
    """Whether the gain stays under `limit`, with room for a peak between two frequencies."""
    return bool(np.abs(np.fft.rfft(taps, 64 * len(taps))).max() <= 0.999 * limit)


def restraint(space: ExactSpace, rows: Floats, limit: float) -> Floats | None:
    """Equations that, added to `rows`, keep the gain within `limit`; None if none can."""
    if within(space.basis @ space.solve(rows), limit):
        return rows[:0]
    # No peak is below the RMS gain of the quietest taps, which are `start`.
    if not space.free.size or np.linalg.norm(space.start) > limit:
        return None

    # In these coordinates the plain fit is at 0, and a move costs its squared length.
    cost = compress(space.reduce(rows))[:-1, :-1]
    directions = space.basis @ np.linalg.solve(cost.T, space.free.T).T
    size = 1 << max(6 * len(space.basis), 256).bit_length()
    aim = _AIM * limit
    plain = np.fft.rfft(space.basis @ space.solve(rows), size) / aim
    gains, fine = _press(plain, np.fft.rfft(directions, size, axis=0) / aim)

    over = np.flatnonzero(np.abs(gains) > 1)
    turns = 2 * np.pi * np.outer(over, np.arange(len(space.basis))) / size
    added = np.zeros((len(over), rows.shape[1]))
    added[:, : len(space.start)] = np.cos(turns + np.angle(gains[over, None])) @ space.basis / aim
    added[:, -1] = 1
    added *= np.sqrt(fine)
    return added if within(space.basis @ space.solve(np.vstack([rows, added])), limit) else None


def _press(plain: Gains, moves: Gains) -> tuple[Gains, float]:
    """The gains `plain + moves @ move`, pressed down to 1 if they can be, and the fine it took."""
    fine = 1 / float(np.sum(np.abs(moves[np.abs(plain) > 1]) ** 2))
    move = np.zeros(moves.shape[1])
    for _ in range(_FINES):
        fine *= 10
        move = _settle(plain, moves, fine, move)
        gains = plain + moves @ move
        if np.abs(gains).max() < 1.005:
            break
    return gains, fine


def _settle(plain: Gains, moves: Gains, fine: float, move: Floats) -> Floats:
    """Newton's method on the cost of the move plus the fine on each squared excess."""

    def total(move: Floats, gains: Gains) -> float:
        return float(move @ move + fine * np.sum(np.maximum(np.abs(gains) - 1, 0) ** 2))

    gains = plain + moves @ move
    for _ in range(_NEWTON_STEPS):
        over = np.abs(gains) > 1
        size = np.abs(gains[over])
        turned = moves[over] * (gains[over].conj() / size)[:, None]
        along, across = turned.real.copy(), turned.imag * np.sqrt(1 - 1 / size)[:, None]
        curvature = fine * (along.T @ along + across.T @ across)
        curvature += np.eye(len(move)) * (1 + 1e-15 * np.trace(curvature))
        step = -np.linalg.solve(curvature, move + fine * (size - 1) @ along)
        change, start = moves @ step, total(move, gains)
        shares = (0.5**halvings for halvings in range(30))
        share = next((s for s in shares if total(move + s * step, gains + s * change) < start), 0)
        move, gains = move + share * step, gains + share * change
        if total(move, gains) > (1 - 1e-5) * start:
            break
    return move
