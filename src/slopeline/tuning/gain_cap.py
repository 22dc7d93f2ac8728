"""Hold a fit's gain under a cap at every frequency, at the least cost in error.

The problem is convex. Gain above the cap is fined ever more heavily until next to none is left.
The last fines then become equations, which any fit of the same length can take on.
"""

import numpy as np
from numpy.typing import NDArray

from slopeline.tuning.arrays import Floats, Indices
from slopeline.tuning.exact import ExactSpace, compress

Gains = NDArray[np.complex128]

_AIM = 0.98  # of the cap; the rest is room for what the last fine leaves, and for missed peaks
_FINES = 16  # each ten times the last
_NEWTON_STEPS = 12
_DENSE = 256  # low frequencies that are all pressed; above them, as many again are
_PEAKS = 96  # frequencies that each round adds
_ROUNDS = 5


def within(taps: Floats, limit: float) -> bool:
    """Whether the gain stays under `limit`, with room for a peak between two frequencies."""
    for density in (2, 12, 40):  # most taps are far enough from the limit for a coarse look
        size = 1 << (density * len(taps)).bit_length()
        peak = np.abs(np.fft.rfft(taps, size)).max()
        if peak > 0.999 * limit:
            return False
        if peak <= 0.999 * limit * np.cos(np.pi * len(taps) / (2 * size)):
            break
    return True


def restraint(space: ExactSpace, rows: Floats, limit: float) -> Floats | None:
    """Equations that, added to `rows`, keep the gain within `limit`; None if none can."""
    if within(space.basis @ space.solve(rows), limit):
        return rows[:0]
    # No peak is below the RMS gain of the quietest taps, which are `start`.
    if not space.free.size or np.linalg.norm(space.start) > limit:
        return None

    # In these coordinates the plain fit is at 0, and a move costs its squared length.
    cost = compress(space.reduce(rows))[:-1, :-1]
    directions = np.linalg.solve(cost.T, space.free.T).T
    size = 1 << max(6 * len(space.basis), 256).bit_length()
    bins = _bins(size // 2 + 1)
    response: Gains = np.column_stack([np.fft.rfft(each, size)[bins] for each in space.basis.T])
    aim, plain = _AIM * limit, space.solve(rows)
    taps = space.basis @ plain
    for _ in range(_ROUNDS):
        response = np.vstack([response, _at_peaks(space.basis, taps, aim)])
        gains, fine = _press(np.dot(response, plain) / aim, np.dot(response, directions) / aim)
        added: Floats = np.sqrt(fine) * _equations(response / aim, gains, rows.shape[1])
        taps = space.basis @ space.solve(np.vstack([rows, added]))
        if within(taps, limit):
            return added
        if np.abs(gains).max() > 1 / _AIM:  # more frequencies would only make it harder
            break
    return None


def _at_peaks(basis: Floats, taps: Floats, aim: float) -> Gains:
    """The gains of the basis vectors where those of `taps` have their highest peaks above `aim`."""
    size = 1 << (12 * len(taps)).bit_length()
    gain = np.abs(np.fft.rfft(taps, size))
    padded = np.pad(gain, 1, constant_values=aim)
    peaks = np.flatnonzero(gain >= np.maximum(aim, np.maximum(padded[:-2], padded[2:])))
    highest = peaks[np.argsort(gain[peaks])[-_PEAKS:]]
    turns = 2 * np.pi / size * (np.outer(highest, np.arange(len(taps))) % size)
    return np.asarray(np.cos(turns) @ basis - 1j * (np.sin(turns) @ basis))


def _bins(count: int) -> Indices:
    """The frequencies to press first. Long taps are smooth, so their detail lies at low ones."""
    if count < 4 * _DENSE:
        return np.arange(count)
    return np.unique(np.r_[:_DENSE, np.geomspace(_DENSE, count - 1, _DENSE).astype(int)])


def _equations(response: Gains, gains: Gains, width: int) -> Floats:
    """Each fine near `gains`: the gain is to be 1, and is not to slip past by turning its phase."""
    over = np.abs(gains) > 1
    size = np.abs(gains[over])
    turned = response[over] * (gains[over].conj() / size)[:, None]
    sides = np.vstack([turned.real, turned.imag * np.sqrt(1 - 1 / size)[:, None]])
    equations = np.pad(sides, ((0, 0), (0, width - sides.shape[1])))
    equations[: len(size), -1] = 1
    return equations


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
