"""Designs a band-pass: a centered kernel that reaches the upper edge, minus its output's trend.

The trend is a polynomial, fitted with weights that taper towards the ends of a long window.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from slopeline.errors import SettingError
from slopeline.kernels.kernel import MAX_LENGTH, TOLERANCE, Kernel, chain
from slopeline.kernels.notch import as_integers, mirrored, rounded
from slopeline.kernels.recipe import Band, Found, Recipe, has_notches, in_hertz
from slopeline.kernels.solve import nearest
from slopeline.kernels.transfer import Floats

STOP_EDGE = 0.25  # of the lower edge. From there down, the gain is at most
STOP_GAIN = 0.1  # of the ideal.
TREND_DEGREE = 3  # at the least: by symmetry, a fitted parabola is exact on cubics too

_LOW_PASS_ERROR = 0.07  # its share of the tolerance; the rest is for the trend's ripple
_CYCLES = 2.6  # of the lower edge in the trend's window, at first
_MOST_CYCLES = 32
_DEGREE_PER_CYCLE = 0.9  # which a longer window needs to follow as fast a trend
_GROWTH = 1.05
_DROPOUT_CYCLES = 0.04  # of the upper edge. A longer dropout cannot be interpolated.


@dataclass(frozen=True)
class BandPass(Recipe):
    """Follows motion from `low` to `high`, in Hz."""

    low: float
    high: float
    most_degree: int
    """`degree` is raised up to this, where the upper edge needs it."""

    def spare(self, kernel: Kernel) -> int:
        assert kernel.rate
        return int(_DROPOUT_CYCLES * kernel.rate / self.high)

    def choose(self, rate: float) -> Found:
        low_pass, cycles = self._low_pass(rate), _CYCLES
        below = [hertz / rate for hertz in self.notch if hertz < self.low]
        while cycles < _MOST_CYCLES:
            half = ceil(cycles * rate / self.low / 2)
            if low_pass.length + 2 * half > MAX_LENGTH:
                raise SettingError(
                    "bandwidth",
                    f"a lower edge of {self.low:g} Hz at {rate:.4g} Hz takes more than the "
                    f"{MAX_LENGTH:,} taps that a kernel may have. Raise it, or resample to a "
                    "lower rate first.",
                )
            trend = _trend(half, int(cycles * _DEGREE_PER_CYCLE), below)
            if self._meets_limits(low_pass, trend, rate):
                kernel = replace(_detrended(low_pass, trend), notch=self.notch, rate=rate)
                if has_notches(kernel):
                    return kernel, None
            cycles *= _GROWTH
        raise SettingError(
            "notch" if self.notch else "bandwidth",
            f"no kernel passes {self.low:g} to {self.high:g} Hz"
            + (f" beside a notch at {in_hertz(self.notch)}" if self.notch else "")
            + ". Narrow the band.",
        )

    def _low_pass(self, rate: float) -> Kernel:
        above = tuple(hertz for hertz in self.notch if hertz > self.high)
        band = Band(self.order, self.degree, None, self.zeros, above, self.high, self.most_degree)
        if found := list(band.by_degree(rate, _LOW_PASS_ERROR)):
            return found[-1]
        cure = "move it away from the notch" if above else "sample faster"
        raise SettingError(
            "bandwidth",
            f"samples at {rate:.4g} Hz cannot give an upper edge of {self.high:g} Hz. Lower it, "
            f"or {'leave out `degree`' if self.degree == self.most_degree else cure}.",
        )

    def _meets_limits(self, low_pass: Kernel, trend: Floats, rate: float) -> bool:
        """Tell whether the passband and the stopband meet their limits, with a 2% margin."""
        size = 32 << (low_pass.length + len(trend)).bit_length()
        grid, low, high = np.fft.rfftfreq(size), self.low / rate, self.high / rate
        slow = np.fft.rfft(trend, size) * np.exp(2j * np.pi * grid * (len(trend) // 2))
        cycles = np.r_[low * STOP_EDGE, low, high, grid[1:][grid[1:] < high]]
        gain = np.interp(cycles, grid, 1 - slow.real) * np.interp(
            cycles, *low_pass._against_ideal()
        )
        error = np.abs(gain[cycles >= low] - 1).max()
        leak = np.abs(gain[cycles <= low * STOP_EDGE]).max()
        return bool(error <= 0.98 * TOLERANCE and leak <= 0.98 * STOP_GAIN)


def _trend(half: int, degree: int, notches: list[float]) -> Floats:
    """Design a smoother with unit gain on polynomials up to `degree` and at `notches`."""
    k = np.arange(-half, half + 1)
    u = k / (half + 1)
    even = np.polynomial.legendre.legvander(u, degree).T[::2]
    rows = np.vstack([even, np.cos(2 * np.pi * np.outer(notches, k))])
    taper = (1 - u**2) ** 1.5  # the root of each sample's weight
    return np.asarray(taper * np.linalg.lstsq(rows * taper, rows[:, half], rcond=None)[0])


def _detrended(low_pass: Kernel, trend: Floats) -> Kernel:
    half = len(trend) // 2
    taps, denominator = nearest(as_integers(trend.tolist()), 0, half, TREND_DEGREE, 0)
    rest = [denominator * (k == half) - tap for k, tap in enumerate(taps)]
    rest, denominator = rounded((rest, denominator), ([], 1), TREND_DEGREE + 1, 0)
    fine = chain(low_pass, Kernel(tuple(rest), denominator, lag=half))
    first_power = low_pass.order + TREND_DEGREE + 1  # the lowest power of time that gives an output
    short = rounded((list(fine.taps), fine.denominator), ([], 1), first_power, 0)
    taps, denominator = mirrored(short, fine.order)
    return Kernel(tuple(taps), denominator, fine.order, fine.lag, low_pass=low_pass)
