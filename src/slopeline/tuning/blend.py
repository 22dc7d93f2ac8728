"""Blends centered smoothers an octave apart, as the motion and the noise vary along a recording.

The difference of two neighbouring smoothers is one octave of the derivative. It is left out where
the local noise explains half of its local power, and fades in as that share falls.
Time is in sample periods.
"""

from dataclasses import replace
from math import sqrt

import numpy as np
from numpy.polynomial import Polynomial

from slopeline.tuning.arrays import Floats, convolve, moving_average, trend
from slopeline.tuning.centered import MAX_REACH, design_centered, power_near
from slopeline.tuning.extension import Extension
from slopeline.tuning.spectrum import Spectrum

_SLOWER = 5  # octaves below the recording's bandwidth, at most
_FALL = 8  # the power of f by which another smoother's signal-to-noise ratio falls
_CYCLES = 6.0  # over which an octave's power is averaged; the noise's takes half as many
_NOISE_BAND = 1.5, 5.0  # times the bandwidth
_NEGLIGIBLE = 0.05  # a smoother that never has this weight is the last to be tried
_QUIETEST = 0.01  # of the mean noise power; an encoder at rest shows none, but has an error


class Smoother:
    """The Wiener smoother for one spectrum, up to the ends of a run."""

    def __init__(self, spectrum: Spectrum, order: int, longest: int) -> None:
        self.bandwidth = spectrum.bandwidth
        self.centered = design_centered(spectrum, order, longest // 2)
        self._extension = Extension(spectrum, order, self.centered.reach)

    def apply(self, run: Floats) -> tuple[Floats, Floats]:
        """Return the estimates, and each one's error variance over that far from the ends."""
        reach, growth = self.centered.reach, np.ones(len(run))
        before, after = self._extension.after(run[::-1])[::-1], self._extension.after(run)
        near = self._extension.growth[: len(run)]
        growth[: len(near)] = near
        smooth = self.centered.apply(np.r_[before, run, after])[reach:-reach]
        return smooth, np.maximum(growth, growth[::-1])


class Blend:
    """The smoothers for one recording. `usual` is the best fixed one."""

    def __init__(self, spectrum: Spectrum, order: int, longest: int) -> None:
        self._spectrum, self._order, self._longest = spectrum, order, longest
        self.usual = Smoother(spectrum, order, longest)
        self._hidden = _hidden_noise(spectrum)
        self._others: dict[int, Smoother] = {}

    def apply(self, run: Floats) -> tuple[Floats, Floats]:
        """Return the estimates for a run with no dropout, and the expected RMS error of each."""
        steps = np.arange(len(run))
        slow = trend(run) if len(run) >= 2 * self.usual.centered.reach else Polynomial([0.0])
        run = run - slow(steps)
        noise = self._local_noise(run)
        usual, growth = self.usual.apply(run)
        usual_variance = growth * self._variance(self.usual)
        values, variance = usual + slow.deriv(self._order)(steps), usual_variance.copy()
        for octaves in (range(-1, -_SLOWER - 1, -1), range(1, 2)):
            last, last_values, last_variance = self.usual, usual, usual_variance
            weight = np.ones(len(run))
            for octave in octaves:
                if weight.max() < _NEGLIGIBLE or not (other := self._other(octave, len(run))):
                    break
                estimate, growth = other.apply(run)
                band, other_variance = estimate - last_values, growth * self._variance(other)
                share = np.minimum(self._noise_share(last, other, band**2 / growth, noise), 0.5)
                weight = np.clip(share / (1 - share) if octave < 0 else 1 - 2 * share, 0, weight)
                values += weight * band
                variance += weight * (other_variance - last_variance)
                variance = np.maximum(variance, weight * other_variance)
                last, last_values, last_variance = other, estimate, other_variance
        return values, np.sqrt(variance * noise)

    def _noise_share(self, one: Smoother, other: Smoother, power: Floats, noise: Floats) -> Floats:
        """Return the share of the `power` between two smoothers that the local noise explains."""
        window = _CYCLES / min(sqrt(one.bandwidth * other.bandwidth), self.usual.bandwidth)
        taps = _difference(one.centered.taps, other.centered.taps)
        expected = self._through(taps, self._spectrum.noise) * moving_average(noise, window / 2)
        return expected / np.maximum(moving_average(power, window), expected)

    def _variance(self, smoother: Smoother) -> float:
        """Return the error's variance far from the ends, at the recording's mean noise."""
        return smoother.centered.error**2 + self._through(smoother.centered.taps, self._hidden)

    def _other(self, octave: int, count: int) -> Smoother | None:
        """Return the smoother so many octaves faster, if it suits a run of `count` samples."""
        spectrum = self._spectrum
        bandwidth = spectrum.bandwidth * 2.0**octave
        if not _CYCLES / min(count, 2 * MAX_REACH) < bandwidth < 0.4:
            return None
        if octave not in self._others:
            snr = (bandwidth / spectrum.frequency) ** _FALL
            if octave < 0:
                motion = np.minimum(spectrum.motion, spectrum.noise * snr)
            else:  # motion is only added near the bandwidth
                motion = np.maximum(spectrum.motion, spectrum.noise * np.minimum(snr, 4**_FALL))
            spectrum = replace(spectrum, motion=motion, bandwidth=bandwidth)
            self._others[octave] = Smoother(spectrum, self._order, self._longest)
        return self._others[octave]

    def _local_noise(self, run: Floats) -> Floats:
        """Return the power just above the motion's band, over its mean in the recording."""
        bandwidth = self._spectrum.bandwidth
        low, high = min(_NOISE_BAND[0] * bandwidth, 0.35), min(_NOISE_BAND[1] * bandwidth, 0.5)
        reach = round(6 / low)
        if len(run) < 4 * reach:
            return np.ones(len(run))
        n = np.arange(-reach, reach + 1)
        taps = (high * np.sinc(2 * high * n) - low * np.sinc(2 * low * n)) * np.kaiser(len(n), 14)
        power = convolve(run, taps)[2 * reach :] ** 2 / self._through(taps, self._spectrum.noise)
        power = np.pad(power, reach, "mean", stat_length=2 * reach)
        return np.maximum(moving_average(power, _CYCLES / 2 / bandwidth), _QUIETEST)

    def _through(self, taps: Floats, density: Floats) -> float:
        """Return the power of noise with this spectral density after these taps."""
        size = 4 << len(taps).bit_length()
        power = power_near(self._spectrum, density, np.linspace(0, 0.5, size // 2 + 1)[1:])
        return float(np.abs(np.fft.rfft(taps, size)[1:]) ** 2 @ power)


def _hidden_noise(spectrum: Spectrum) -> Floats:
    """Return the further noise that the motion may hide, as a spectral density.

    Below the bandwidth, the spectrum holds the noise at its lowest level. If it is coloured above,
    it is likely to keep rising: here for two octaves, and at most as 1/f².
    """
    ratio = spectrum.frequency / spectrum.bandwidth
    near, far = (
        np.interp(np.geomspace(low, 2 * low, 16), ratio, spectrum.noise).mean()
        for low in (1.2, 2.4)
    )
    rise = np.clip(ratio, 0.25, 1) ** -np.clip(np.log2(near / far), 0, 2)
    likely = np.maximum(near, spectrum.noise) * rise
    return np.asarray(np.clip(likely - spectrum.noise, 0, spectrum.motion) * (ratio < 1))


def _difference(first: Floats, second: Floats) -> Floats:
    """Subtract centered taps of different lengths."""
    length = max(len(first), len(second))
    return np.pad(first, (length - len(first)) // 2) - np.pad(second, (length - len(second)) // 2)
