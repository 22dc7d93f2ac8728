"""The power spectrum of a recording with holes, on a logarithmic axis of cycles a sample."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slopeline.tuning.arrays import Floats, Indices, history, longest_window

FIRST_BIN = 8  # a frequency is measured on segments that hold 8 to 16 of its cycles

_STEEPNESS = 18.0  # of the window, which then leaks about 135 dB down, from 6 bins away
_AMPLE = 1 << 17  # samples in all the segments of one size, beyond which they overlap less


def density(values: Floats) -> tuple[Floats, Floats]:
    """Welch's one-sided estimate, an octave at a time, so that each has all the averages it can."""
    present = np.isfinite(values)
    unbroken = history(present)
    longest = max(2 * longest_window(present, 0.5) - 2, 4 * FIRST_BIN)
    longest = min(longest, int(unbroken.max()))
    frequencies: list[Floats] = []
    powers: list[Floats] = []
    size, top = 4 * FIRST_BIN, 0.5
    while top > 0:
        size = min(size, longest)
        frequency = np.arange(size // 2 + 1, dtype=np.float64) / size
        bottom = FIRST_BIN / size if size < longest else 0.0
        wanted = np.flatnonzero((frequency > bottom) & (frequency <= top))
        starts = np.flatnonzero(unbroken >= size) - (size - 1)
        frequencies.insert(0, frequency[wanted])
        powers.insert(0, _welch(values, starts, size, wanted))
        size, top = 2 * size, bottom
    power = np.concatenate(powers)
    return np.concatenate(frequencies), np.maximum(power, 1e-30 * power.max() + 1e-100)


def _welch(values: Floats, starts: Indices, size: int, bins: Indices) -> Floats:
    hop = min(max(size // 8, len(starts) * size // _AMPLE), size // 2 + 1)
    chosen = np.linspace(0, len(starts) - 1, len(starts) // hop + 2).astype(int)
    segments = sliding_window_view(values, size)[starts[chosen]]
    window, line = _taper(size)
    segments -= segments[:, :1].copy()
    segments *= window
    segments -= segments @ line @ line.T
    power: Floats = np.mean(np.abs(np.fft.rfft(segments)[:, bins]) ** 2, axis=0)
    return 2 * power / float(window @ window)


@lru_cache(maxsize=16)
def _taper(size: int) -> tuple[Floats, Floats]:
    """The window, and an orthonormal basis of the straight lines under it."""
    u = np.linspace(-1, 1, size)
    window = np.exp(_STEEPNESS * np.sqrt(1 - u * u))  # as good as Kaiser's, and quicker to make
    lines = np.column_stack([window, window * u])
    return window, lines / np.linalg.norm(lines, axis=0)
