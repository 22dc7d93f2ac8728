"""The least-squares problem for one lag, boiled down so that hundreds of fits cost little.

Taps are single near the sample that the estimate refers to, and polynomial pieces further away,
where good taps are smooth. That leaves under 200 unknowns at any length, and a shorter
kernel just leaves out the last pieces, so one pass over the recording serves every length.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.errors import ConfigError
from slopeline.tuning.arrays import Floats, Indices, delayed, history
from slopeline.tuning.exact import ExactSpace, compress

STRETCHES = 5

_MIN_ROWS = 60
_BATCH = 1 << 15  # samples gathered at once, so that they stay in the cache
_PIECE_TERMS = 6
_EDGES = [1, 2, 3, 4, 5, 6, 8, 11, 16, 22, 28, 34, 45, 64, 90, 128, 181, 256, 362, 512, 724]
_EDGES += [1024, 1448, 2048, 2896, 4096, 5793]


@dataclass(frozen=True)
class Problem:
    """Equations `row[:-1] @ coefficients = row[-1]`, where the taps are `basis @ coefficients`.

    `stretches` holds them for consecutive parts of the recording, scaled so that the squared
    errors of all parts add up to the mean squared error.
    """

    order: int
    lag: int
    basis: Floats
    spaces: dict[int, ExactSpace]  # by length
    stretches: list[Floats]

    def error(self, coefficients: list[Floats]) -> float:
        """The RMS error when each stretch is run through its own coefficients."""
        pairs = zip(self.stretches, coefficients, strict=True)
        misses = [rows[:, : len(used)] @ used - rows[:, -1] for rows, used in pairs]
        return float(np.linalg.norm(np.concatenate(misses)))

    def response(self, frequency: Floats, *, delay: bool = False) -> NDArray[np.complex128]:
        """Each basis vector's complex gain: with its `delay`, or against the sample `lag` ago."""
        waves = np.vander(np.exp(-2j * np.pi * frequency), len(self.basis), increasing=True)
        gains = waves.real.copy() @ self.basis + 1j * (waves.imag.copy() @ self.basis)
        return np.asarray(gains if delay else gains / waves[:, self.lag, None])


def pose(
    values: Floats, target: Floats, order: int, lag: int, lengths: range, most_rows: int
) -> Problem:
    """Set up the fit of so many taps on `values` to the `target` of `lag` samples ago."""
    longest = lengths[-1]
    edges = {lag + edge for edge in _EDGES} | {lag - edge for edge in _EDGES} | {lag}
    bounds = [0, *sorted(edge for edge in edges if 0 < edge < longest), longest]
    pieces = {end: _piece(end - start) for start, end in pairwise(bounds)}
    basis = np.zeros((0, 0))
    spaces = {}
    for end, piece in pieces.items():
        basis = np.pad(basis, ((0, piece.shape[0]), (0, piece.shape[1])))
        basis[-piece.shape[0] :, -piece.shape[1] :] = piece
        if end > max(order, lag) and end in lengths:
            spaces[end] = ExactSpace.of(basis, order, lag)

    target = delayed(target, lag)
    rows = np.flatnonzero((history(np.isfinite(values)) >= longest) & np.isfinite(target))
    if len(rows) < _MIN_ROWS:
        raise ConfigError(
            f"is too short to tune on: {len(rows)} samples lie far enough from its ends and gaps, "
            f"and it takes {_MIN_ROWS}. Record for longer."
        )
    if len(rows) > most_rows:  # at random, as a fixed stride could lock on to a tone
        rows = np.sort(np.random.default_rng(0).choice(rows, most_rows, replace=False))
    stretches = [
        _equations(values, target, part, pieces, order) / np.sqrt(len(rows))
        for part in np.array_split(rows, STRETCHES)
    ]
    return Problem(order, lag, basis, spaces, stretches)


def _piece(length: int) -> Floats:
    """Orthonormal polynomials on `length` taps."""
    powers = np.vander(np.linspace(-1, 1, length), min(length, _PIECE_TERMS), increasing=True)
    return np.asarray(np.linalg.qr(powers)[0])


def _equations(
    values: Floats, target: Floats, rows: Indices, pieces: dict[int, Floats], order: int
) -> Floats:
    # Exact taps ignore an offset, or pass it on if they smooth. Taking it out keeps precision.
    newest = values[rows]
    outputs = [_outputs(values, rows - end + 1, newest, piece) for end, piece in pieces.items()]
    return compress(np.column_stack([*outputs, target[rows] - (newest if order == 0 else 0)]))


def _outputs(values: Floats, starts: Indices, offsets: Floats, piece: Floats) -> Floats:
    """What `piece` makes of the windows at `starts`, each less its offset."""
    windows, oldest_first = sliding_window_view(values, len(piece)), piece[::-1].copy()
    out = np.empty((len(starts), piece.shape[1]))
    count = _BATCH // len(piece)
    for first in range(0, len(starts), count):
        batch = slice(first, first + count)
        taken = windows[starts[batch]]
        taken -= offsets[batch, None]
        out[batch] = taken @ oldest_first
    return out
