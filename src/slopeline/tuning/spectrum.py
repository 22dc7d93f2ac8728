"""Split a recording's spectrum into motion and noise. Frequencies are in cycles per sample.

No recording says which of its wiggles are real, so this rests on one assumption: forces are
bounded, which makes the spectrum of motion end in a fall steeper than 1/f³, while that of noise
(white, drifting, or the staircase of an encoder) falls no faster than about 1/f². The spectrum,
tilted by a power of f between those, has a valley where the one gives way to the other.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slopeline.errors import ConfigError
from slopeline.tuning.arrays import Floats, history, longest_window

Hump = tuple[int, int]  # the indices of a peak and of the valley after it

_FIRST_BIN = 8  # a frequency is measured on segments that hold 8 to 16 of its cycles
_KAISER = 18.0  # leaks 137 dB down, from 6 bins away
_FASTEST_MOTION = 0.25  # a hump with fewer than 4 samples a cycle is an artefact of sampling
_TILTS = (2.5, 1.0)  # powers of f; the second is for signals that are no position and fall slowly
_CLEAR_FALL = 4.0  # a hump falls by at least this factor; chance makes smaller ones
_FAINT = 1e-3  # of the motion's power; a hump this faint is interference if it lies apart:
_FAR = 30.0  # by this factor in frequency,
_MAINS = 45.0  # or by an octave, from this many hertz up
_STILL = (
    "shows no motion above its noise, other than at a steady speed. "
    "Record it while it speeds up and slows down as it will in use."
)


@dataclass(frozen=True)
class Spectrum:
    """One-sided power densities of `motion` and `noise`, which are equal at `crossover`.

    `tone` is the frequency of a hump that may be a vibration, but that counts as noise.
    """

    frequency: Floats
    motion: Floats
    noise: Floats
    crossover: float
    tone: float | None

    @property
    def widths(self) -> Floats:
        """The band that each frequency stands for."""
        return np.gradient(self.frequency)

    @property
    def noise_rms(self) -> float:
        return float(np.sqrt(self.noise @ self.widths))


def split_spectrum(values: Floats, rate: float) -> Spectrum:
    """Tell motion from noise, or refuse a recording in which nothing stands above the noise."""
    if not np.nanmax(np.abs(np.diff(values, 2))) > 1e-14 * np.nanmax(np.abs(values)):
        raise ConfigError(_STILL)  # a perfect line
    frequency, power = _density(values)
    humps = _clear_humps(frequency, power)
    (peak, valley), tone = _last_motion(frequency, power, humps, _rounding_power(values), rate)
    crossover, level, fall, noise_fall = _knee(frequency, power, peak, valley)

    ratio = frequency / crossover
    tail = level * np.maximum(ratio, 1) ** -fall
    motion_above = tail * np.minimum(1, power / (tail + level * ratio**-noise_fall))
    noise_below = np.minimum(level, power / 2)
    motion = np.where(ratio > 1, motion_above, power - noise_below)
    noise = np.where(ratio > 1, power - motion_above, noise_below)
    return Spectrum(frequency, motion, noise, crossover, tone)


def _density(values: Floats) -> tuple[Floats, Floats]:
    """Welch's estimate, an octave at a time, so that each has as many averages as it can."""
    present = np.isfinite(values)
    longest = max(2 * longest_window(present, 0.5) - 2, 4 * _FIRST_BIN)
    longest = min(longest, int(history(present).max()))
    frequencies: list[Floats] = []
    powers: list[Floats] = []
    size, top = 4 * _FIRST_BIN, 0.5
    while top > 0:
        size = min(size, longest)
        frequency = np.arange(size // 2 + 1, dtype=np.float64) / size
        bottom = _FIRST_BIN / size if size < longest else 0.0
        wanted = (frequency > bottom) & (frequency <= top)
        frequencies.insert(0, frequency[wanted])
        powers.insert(0, _welch(values, size)[wanted])
        size, top = 2 * size, bottom
    power = np.concatenate(powers)
    return np.concatenate(frequencies), np.maximum(power, 1e-30 * power.max() + 1e-100)


def _welch(values: Floats, size: int) -> Floats:
    starts = np.flatnonzero(history(np.isfinite(values)) >= size) - (size - 1)
    hop = max(size // 8, len(starts) * size >> 22)  # overlap less where there is plenty
    chosen = np.linspace(0, len(starts) - 1, len(starts) // hop + 2).astype(int)
    segments = sliding_window_view(values, size)[starts[chosen]]
    window = np.kaiser(size, _KAISER)
    line = np.linalg.qr(window[:, None] * np.vander(np.linspace(-1, 1, size), 2))[0]
    segments = (segments - segments[:, :1]) * window
    segments -= segments @ line @ line.T
    power: Floats = np.mean(np.abs(np.fft.rfft(segments)) ** 2, axis=0)
    return 2 * power / float(window @ window)


def _rounding_power(values: Floats) -> float:
    """The power of an encoder's rounding, which comes as tones while its speed is steady.

    A count shows best in the second differences, as those stay small at any speed.
    """
    bends = np.abs(np.diff(values, 2))
    bends = bends[bends > 1e-3 * np.nanmean(bends)]
    if not len(bends):
        return 0.0
    counts = bends / np.quantile(bends, 0.05)
    whole = np.abs(counts - np.round(counts)) < 0.1
    return float(np.quantile(bends, 0.05)) ** 2 / 12 if whole.mean() > 0.8 else 0.0


def _clear_humps(frequency: Floats, power: Floats) -> list[Hump]:
    for tilt in _TILTS:
        humps = _humps(power * frequency**tilt)
        humps = [(peak, valley) for peak, valley in humps if frequency[peak] < _FASTEST_MOTION]
        if humps and power[: humps[-1][1]].max() > 30 * np.median(power[humps[-1][1] :]):
            return humps
    raise ConfigError(_STILL)


def _last_motion(
    frequency: Floats, power: Floats, humps: list[Hump], rounding: float, rate: float
) -> tuple[Hump, float | None]:
    """The last hump that is motion, and the frequency of the first that is interference."""
    energy = power * np.gradient(frequency)
    last = humps[0]
    tone = None
    for (_, start), (peak, valley) in pairwise(humps):
        strength = energy[start:valley].sum()
        if strength < 2 * rounding:
            continue
        apart = 2.0 if frequency[peak] * rate > _MAINS else _FAR
        if frequency[peak] > apart * frequency[last[1]] and strength < _FAINT * energy.sum():
            tone = tone or float(frequency[peak])
        else:
            last, tone = (peak, valley), None
    return last, tone


def _humps(curve: Floats) -> list[Hump]:
    """Each peak that has a clear fall after it, with the lowest point before the next one."""
    humps: list[Hump] = []
    peak = 0
    for index, height in enumerate(curve):
        if humps and height < curve[humps[-1][1]] and curve[peak] < _CLEAR_FALL * height:
            humps[-1], peak = (humps[-1][0], index), index
        elif height > curve[peak]:
            peak = index
        elif height * _CLEAR_FALL < curve[peak]:
            humps.append((peak, index))
            peak = index
    return humps


def _knee(
    frequency: Floats, power: Floats, peak: int, valley: int
) -> tuple[float, float, float, float]:
    """Fit the sum of two power laws around the valley.

    Gives the frequency and the density at which they cross, and the exponent of each one's fall.
    """
    steep = np.flatnonzero(power[:valley] > 1e3 * power[valley])
    first = min(max(peak, steep[-1] if len(steep) else 0), max(valley - 2, 0))
    near = slice(first, int(np.searchsorted(frequency, 3 * frequency[valley], side="right")))
    log_frequency, log_power = np.log(frequency[near]), np.log(power[near])

    crossover, fall, noise_fall = (
        axis.reshape(-1, 1)
        for axis in np.meshgrid(
            np.linspace(log_frequency[0], np.log(min(2 * frequency[valley], 0.5)), 60),
            np.geomspace(4, 64, 17),
            np.linspace(0, 2, 5),
        )
    )
    beyond = log_frequency - crossover
    misfit = log_power - np.logaddexp(-fall * beyond, -noise_fall * beyond)
    level = np.median(misfit, axis=1, keepdims=True)
    best = np.argmin(np.abs(misfit - level).sum(axis=1))  # absolute, so that a tone can't drag it
    return (
        float(np.exp(crossover[best, 0])),
        float(np.exp(level[best, 0])),
        float(fall[best, 0]),
        float(noise_fall[best, 0]),
    )
