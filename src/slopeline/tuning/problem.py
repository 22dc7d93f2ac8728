"""Sets up the least-squares problem for one lag, QR-compressed so that many fits cost little.

A shorter kernel only leaves out the last of `Pieces`, so one pass over the recording serves every
length.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.errors import ConfigError
from slopeline.kernels.subspace import ExactSpace, Pieces, compress, responses
from slopeline.tuning.arrays import Floats, Indices, advanced, delayed, run_lengths

FOLDS = 5

_MIN_ROWS = 60
_BATCH = 1 << 15  # samples gathered at once, so that they stay in the cache


@dataclass(frozen=True)
class Problem:
    """Equations `row[:-1] @ coefficients = row[-1]`, where the taps are `basis @ coefficients`.

    `folds` holds them for consecutive parts of the recording, for cross-validation. They are scaled
    so that the squared errors of all parts add up to the mean squared error.
    """

    order: int
    lag: int
    basis: Floats
    spaces: dict[int, ExactSpace]  # by length
    folds: list[Floats]
    lead: float = field(default=0.0, kw_only=True)  # samples

    def error(self, coefficients: list[Floats]) -> float:
        """Return the RMS error when each fold is run through its own coefficients."""
        pairs = zip(self.folds, coefficients, strict=True)
        misses = [rows[:, : len(used)] @ used - rows[:, -1] for rows, used in pairs]
        return float(np.linalg.norm(np.concatenate(misses)))

    def response(self, frequency: Floats, *, delay: bool = False) -> NDArray[np.complex128]:
        """Return each basis vector's complex gain. Unless `delay`, as of the target's time."""
        gains = responses(self.basis, frequency)
        return (
            gains
            if delay
            else gains * np.exp(2j * np.pi * frequency * (self.lag - self.lead))[:, None]
        )

    def ratios(self, frequency: Floats) -> NDArray[np.complex128]:
        """Return each basis vector's gain, with its delay, over that of the ideal derivative."""
        ideal = (2j * np.pi * frequency) ** self.order
        return np.asarray(self.response(frequency, delay=True) / ideal[:, None])


def pose(
    values: Floats,
    target: Floats,
    order: int,
    lag: int,
    lengths: range,
    most_rows: int,
    lead: float = 0.0,
) -> Problem:
    """Set up the fit of taps on `values` to `target` delayed by `lag`, for these `lengths`.

    With a `lead` in samples, they are to predict it.
    """
    longest = lengths[-1]
    pieces = Pieces(longest, lag)
    ends = (end for end in pieces.by_end if end > max(order, lag) and end in lengths)
    spaces = {end: ExactSpace.of(pieces.up_to(end), order, lag) for end in ends}

    target = delayed(advanced(target, lead), lag)
    rows = np.flatnonzero((run_lengths(np.isfinite(values)) >= longest) & np.isfinite(target))
    if len(rows) < _MIN_ROWS:
        raise ConfigError(
            f"is too short to tune on: {len(rows)} samples lie far enough from its ends and gaps, "
            f"and it takes {_MIN_ROWS}. Record for longer."
        )
    if len(rows) > most_rows:  # at random, as a fixed stride could lock on to a tone
        rows = np.sort(np.random.default_rng(0).choice(rows, most_rows, replace=False))
    folds = [
        _equations(values, target, part, pieces.by_end, order) / np.sqrt(len(rows))
        for part in np.array_split(rows, FOLDS)
    ]
    return Problem(order, lag, pieces.basis, spaces, folds, lead=lead)


def _equations(
    values: Floats, target: Floats, rows: Indices, pieces: dict[int, Floats], order: int
) -> Floats:
    # Exact taps ignore an offset, or pass it on if they smooth. Taking it out keeps precision.
    newest = values[rows]
    outputs = [_outputs(values, rows - end + 1, newest, piece) for end, piece in pieces.items()]
    return compress(np.column_stack([*outputs, target[rows] - (newest if order == 0 else 0)]))


def _outputs(values: Floats, starts: Indices, offsets: Floats, piece: Floats) -> Floats:
    """Apply the basis `piece` to the windows at `starts`, each less its offset."""
    windows, oldest_first = sliding_window_view(values, len(piece)), piece[::-1].copy()
    out = np.empty((len(starts), piece.shape[1]))
    count = _BATCH // len(piece)
    for first in range(0, len(starts), count):
        batch = slice(first, first + count)
        taken = windows[starts[batch]]
        taken -= offsets[batch, None]
        out[batch] = taken @ oldest_first
    return out
