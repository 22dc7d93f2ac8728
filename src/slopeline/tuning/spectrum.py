"""Splits a recording's spectrum into motion and noise. Frequencies are in cycles per sample.

A recording cannot show which variation is real, so this rests on one assumption: forces are
bounded, which makes the spectrum of motion end in a steeper fall than that of noise. The spectrum,
tilted by a power of f between the two, has a valley where the one gives way to the other.

White noise is flat, and drift or an encoder's staircase falls as 1/f². But many sensors filter
their own noise, which towards the sample rate may then fall as fast as 1/f⁴. So the tilt gets
steeper there.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from slopeline.errors import ConfigError
from slopeline.tuning.arrays import Floats
from slopeline.tuning.density import density

Hump = tuple[int, int]  # the indices of a peak and of the valley after it

_FASTEST_MOTION = 0.25  # a hump with fewer than 4 samples a cycle is an artefact of sampling
# Powers of f below and above the knee. The second pair is for signals that are no position.
_TILTS = ((2.4, 5.0), (1.0, 1.0))
_KNEE = 0.05, 0.12  # at least and at most; within that, it lies at
_USUAL_MOTION = 14.0  # Hz, up to which machines and people commonly move
# A hump falls by at least this factor. Chance makes smaller ones, and so do filters above the knee.
_CLEAR_FALL = 4.0, 10.0
_LEAST_FALL = 7.0  # the least power of f by which motion's share falls above its bandwidth
_FAINT = 1e-3  # of the motion's power; a hump this faint is interference if it lies apart:
_FAR = 30.0  # by this factor in frequency,
_MAINS = 45.0  # or by an octave, from this many hertz up
_STILL = (
    "shows no motion above its noise, other than at a steady speed. "
    "Record it while it speeds up and slows down as it will in use."
)


@dataclass(frozen=True)
class Spectrum:
    """One-sided power densities of `motion` and `noise`, which are equal at `bandwidth`.

    `tone` is the frequency of a hump that may be a vibration, but that counts as noise.
    """

    frequency: Floats
    motion: Floats
    noise: Floats
    bandwidth: float
    tone: float | None

    @property
    def widths(self) -> Floats:
        """The width of each frequency bin."""
        return np.gradient(self.frequency)

    @property
    def noise_rms(self) -> float:
        return float(np.sqrt(self.noise @ self.widths))


def split_spectrum(
    values: Floats, rate: float, size: float = 0.0, missed: Floats | None = None
) -> Spectrum:
    """Tell motion from noise, or refuse a recording in which nothing stands above the noise.

    `size` is that of the values before any offset was taken out, which sets their precision.
    The windows may overlook a lone move, above all near an end. `missed` is an excerpt that has
    such a move in its middle.
    """
    if not np.nanmax(np.abs(np.diff(values, 2))) > 1e-14 * max(np.nanmax(np.abs(values)), size):
        raise ConfigError(_STILL)  # a perfect line
    frequency, power = density(values)
    if missed is not None:
        share = min(len(missed) / np.isfinite(values).sum(), 1)
        power = np.maximum(power, share * np.interp(frequency, *density(missed), left=0))
    humps = _clear_humps(frequency, power, rate)
    (peak, valley), tone = _last_motion(frequency, power, humps, values, rate)
    level = _noise_level(frequency, power, valley)
    bandwidth, fall = _crossing(frequency, power, peak, 2 * level, valley)

    ratio = frequency / bandwidth
    motion_above = power / (1 + np.maximum(ratio, 1) ** fall)
    noise_below = np.minimum(level, power / 2)
    motion = np.where(ratio > 1, motion_above, power - noise_below)
    noise = np.where(ratio > 1, power - motion_above, noise_below)
    return Spectrum(frequency, motion, noise, bandwidth, tone)


def _quantisation_power(values: Floats) -> float:
    """Return the power of an encoder's quantisation, which comes as tones at a steady speed.

    The LSB shows best in the second differences, as those stay small at any speed.
    """
    second_differences = np.abs(np.diff(values, 2))[:: len(values) // 20_000 + 1]
    second_differences = second_differences[
        second_differences > 1e-3 * np.nanmean(second_differences)
    ]
    if not len(second_differences):
        return 0.0
    counts = second_differences / np.quantile(second_differences, 0.05)
    whole = np.abs(counts - np.round(counts)) < 0.1
    return float(np.quantile(second_differences, 0.05)) ** 2 / 12 if whole.mean() > 0.8 else 0.0


def _detrended_power(values: Floats) -> float:
    """Return the variance about a straight line, which the PSD understates for few moves."""
    rows = np.flatnonzero(np.isfinite(values))[:: len(values) // 20_000 + 1]
    return float(np.var(values[rows] - np.polyval(np.polyfit(rows, values[rows], 1), rows)))


def _clear_humps(frequency: Floats, power: Floats, rate: float) -> list[Hump]:
    knee = np.clip(_USUAL_MOTION / rate, *_KNEE)
    below = frequency < knee
    for tilts in _TILTS:
        humps = _humps(
            power * (frequency / knee) ** np.where(below, *tilts), np.where(below, *_CLEAR_FALL)
        )
        humps = [(peak, valley) for peak, valley in humps if frequency[peak] < _FASTEST_MOTION]
        if humps and power[: humps[-1][1]].max() > 30 * np.median(power[humps[-1][1] :]):
            return humps
    raise ConfigError(_STILL)


def _last_motion(
    frequency: Floats, power: Floats, humps: list[Hump], values: Floats, rate: float
) -> tuple[Hump, float | None]:
    """Return the last hump that is motion, and the frequency of interference above it."""
    energy = power * np.gradient(frequency)
    rounding, whole = _quantisation_power(values), _detrended_power(values)
    last = humps[0]
    tone = None
    for (_, start), (peak, valley) in pairwise(humps):
        strength = energy[start:valley].sum()
        if strength < 2 * rounding:
            continue
        apart = 2.0 if frequency[peak] * rate > _MAINS else _FAR
        if frequency[peak] > apart * frequency[last[1]] and strength < _FAINT * whole:
            tone = tone or float(frequency[peak])
        else:
            last, tone = (peak, valley), None
    return last, tone


def _humps(curve: Floats, clear: Floats) -> list[Hump]:
    """Return each peak that has a clear fall after it, with the valley before the next."""
    humps: list[Hump] = []
    peak = 0
    for index, height in enumerate(curve):
        if humps and height < curve[humps[-1][1]] and curve[peak] < clear[peak] * height:
            humps[-1], peak = (humps[-1][0], index), index
        elif height > curve[peak]:
            peak = index
        elif height * clear[peak] < curve[peak]:
            humps.append((peak, index))
            peak = index
    return humps


def _noise_level(frequency: Floats, power: Floats, valley: int) -> float:
    """Extrapolate the noise density to the valley from the octave above, robustly to tones."""
    ratio = frequency / frequency[valley]
    above = (ratio > 1.3) & (ratio < 3)
    if above.sum() < 4:
        return float(power[valley:].min())
    x, y = np.log(ratio[above]), np.log(power[above])
    first, second = np.triu_indices(len(x), 1)
    fall = np.clip(np.median((y[first] - y[second]) / (x[second] - x[first])), 0, 4)
    return float(min(np.exp(np.median(y + fall * x)), power[valley]))


def _crossing(
    frequency: Floats, power: Floats, peak: int, height: float, valley: int
) -> tuple[float, float]:
    """Return where the spectrum falls to `height` near the valley, and its log-log slope."""
    x, y = np.log(frequency), np.log(power / height)
    low = np.flatnonzero(y[valley:] <= 0)
    after = valley + int(low[0])
    while after > peak and y[after - 1] <= 0:
        after -= 1
    at = x[after] if after <= peak else np.interp(0, y[[after, after - 1]], x[[after, after - 1]])
    fall = np.interp(at - 0.25, x, y) / 0.25
    return float(np.exp(at)), float(np.clip(1.2 * fall, _LEAST_FALL, 100))
