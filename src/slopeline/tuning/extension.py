"""Extrapolates the likeliest motion beyond the end of a run of samples, given its spectrum.

A centered smoother that runs on into this extension gives the best estimate that the samples
allow, right up to the last of them.
"""

import numpy as np

from slopeline.tuning.arrays import Floats, cubic
from slopeline.tuning.centered import power_near
from slopeline.tuning.spectrum import Spectrum

_POINTS = 24  # per cycle at the motion's bandwidth; the samples are averaged down to so many
_HIGHEST = 4.0  # times the motion's bandwidth; above that, motion is negligible


class Extension:
    """Fits sinusoids, with the spectrum as their prior, and an unconstrained polynomial.

    `growth` is the derivative's error variance at 0, 1, ... samples from the end of the latest
    run, over that in the middle of the samples used.
    """

    def __init__(self, spectrum: Spectrum, order: int, reach: int) -> None:
        self._reach = reach
        self._order = order
        self._degree = max(order, 1)
        self._group = max(int(1 / (_POINTS * spectrum.bandwidth)), 1)
        period = 6 * reach  # twice the span of the samples used and the extension
        count = int(min(_HIGHEST * spectrum.bandwidth, 0.5) * period)
        self._frequency = np.arange(1, max(count, 2) + 1) / period
        level = np.interp(spectrum.bandwidth, spectrum.frequency, spectrum.noise) / 2
        self._noise = float(np.sqrt(level))  # RMS, if it were white
        # The spectrum understates the slowest motion, which would make the extension too stiff.
        # So below its peak, let it fall no faster than in proportion to the frequency.
        peak = spectrum.motion.argmax()
        slope = spectrum.motion[peak] * spectrum.frequency / spectrum.frequency[peak]
        prior = np.maximum(spectrum.motion, slope * (np.arange(len(slope)) < peak))
        self._amplitudes = np.tile(np.sqrt(power_near(spectrum, prior, self._frequency)), 2)
        self._fitted = 0, 0  # the number of means, and the samples in each, that these are for:
        self._solver, self.growth = np.zeros((0, 0)), np.zeros(0)
        # The extension is smooth, so a few points in each cycle describe it.
        self._future = self._basis(np.linspace(1, reach, min(reach, 1000)))

    def after(self, run: Floats) -> Floats:
        """Return the `reach` values that follow `run`."""
        group = min(self._group, max(len(run) // _POINTS, 1))
        count = min(len(run), 2 * self._reach) // group
        means = (run[-count * group :] - run[-1]).reshape(count, group).mean(axis=1)
        if self._fitted != (count, group):
            self._fit(count, group)
        ahead = self._future @ (self._solver @ means)
        return np.asarray(run[-1] + cubic(ahead, np.linspace(0, len(ahead) - 1, self._reach)))

    def _fit(self, count: int, group: int) -> None:
        rows = self._basis(
            np.arange(1 - count, 1, dtype=np.float64) * group - (group - 1) / 2, group
        )
        prior = np.eye(rows.shape[1])[self._degree + 1 :] * self._noise / np.sqrt(group)
        stacked = np.vstack([rows, prior])
        lengths = np.linalg.norm(stacked, axis=0)
        inverse = np.linalg.pinv(stacked / lengths, 1e-14) / lengths[:, None]
        self._fitted, self._solver = (count, group), inverse[:, :count]
        # The coefficients' posterior covariance is proportional to `inverse @ inverse.T`.
        back = np.arange(count // 2 + 1, dtype=np.float64) * group
        around = (np.arange(self._order + 1) - self._order / 2) * group
        derivative = np.diff([self._basis(shift - back) for shift in around], self._order, axis=0)
        variance = ((derivative[0] @ inverse) ** 2).sum(axis=1)
        self.growth = np.interp(
            np.arange(back[-1] + 1), back, np.maximum(variance / variance[-1], 1)
        )

    def _basis(self, t: Floats, group: int = 1) -> Floats:
        """Evaluate the basis at `t` samples from the last, averaged over `group` samples."""
        u, turn = t / self._reach, 2 * np.pi * np.outer(t, self._frequency)
        spread = (group**2 - 1) / 12 / self._reach**2
        powers = [u**0, u, u**2 + spread, u**3 + 3 * u * spread][: self._degree + 1]
        mean = np.tile(np.sinc(self._frequency * group) / np.sinc(self._frequency), 2)
        waves = np.hstack([np.cos(turn), np.sin(turn)]) * self._amplitudes * mean
        return np.column_stack([*powers, waves])
