"""Estimates the power spectral density of a recording with dropouts, in cycles per sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slopeline.tuning.arrays import Floats, Indices, longest_window, run_lengths

FIRST_BIN = 8  # a frequency is measured on segments that hold 8 to 16 of its cycles

_STEEPNESS = 18.0  # of the window, which then leaks about 135 dB down, from 6 bins away
_LONGEST = 1024  # samples in a segment; for lower frequencies, the signal is decimated
_MAX_TOTAL_SAMPLES = (
    1 << 18
)  # samples in all the segments of one size, beyond which they overlap less


def density(values: Floats) -> tuple[Floats, Floats]:
    """Return frequencies and Welch's one-sided PSD, with a segment length for each octave."""
    unbroken = run_lengths(np.isfinite(values))
    span = min(max(2 * longest_window(unbroken > 0, 0.5) - 2, 4 * FIRST_BIN), int(unbroken.max()))
    frequencies: list[Floats] = []
    powers: list[Floats] = []
    size, step, top = 4 * FIRST_BIN, 1, 0.5
    while top > 0:
        if size > _LONGEST:
            values, size, step = _decimated(values), size // 2, 2 * step
            unbroken = run_lengths(np.isfinite(values))
        longest = min(span // step, int(unbroken.max()))
        size = min(size, longest)
        frequency = np.arange(size // 2 + 1, dtype=np.float64) / (size * step)
        bottom = FIRST_BIN / (size * step) if size < longest else 0.0
        wanted = np.flatnonzero((frequency > bottom) & (frequency <= top))
        starts = np.flatnonzero(unbroken >= size) - (size - 1)
        frequencies.insert(0, frequency[wanted])
        powers.insert(0, step * _welch(values, starts, size, wanted))
        size, top = 2 * size, bottom
    power = np.concatenate(powers)
    return np.concatenate(frequencies), np.maximum(power, 1e-30 * power.max() + 1e-100)


def _decimated(values: Floats) -> Floats:
    """Decimate by 2. What would alias onto the bins in use is attenuated by over 120 dB."""
    return np.convolve(values, np.array([1, 4, 6, 4, 1]) / 16, "valid")[::2]


def _welch(values: Floats, starts: Indices, size: int, bins: Indices) -> Floats:
    hop = max(size // 8, len(starts) * size // _MAX_TOTAL_SAMPLES)
    chosen = np.linspace(0, len(starts) - 1, len(starts) // hop + 2).astype(int)
    segments = sliding_window_view(values, size)[starts[chosen]]
    window, line = _taper(size)
    segments -= segments[:, :1].copy()
    segments *= window
    segments -= segments @ line @ line.T
    power: Floats = np.mean(np.abs(np.fft.rfft(segments)[:, bins]) ** 2, axis=0)
    return 2 * power / float(window @ window)


def _taper(size: int) -> tuple[Floats, Floats]:
    """Return the window, and an orthonormal basis of windowed straight lines, to detrend."""
    u = np.linspace(-1, 1, size)
    window = np.exp(_STEEPNESS * np.sqrt(1 - u * u))  # as good as Kaiser's, and quicker to make
    lines = np.column_stack([window, window * u])
    return window, lines / np.linalg.norm(lines, axis=0)
