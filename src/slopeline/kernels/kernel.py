"""A set of exact taps, and what it does to signal and noise."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import factorial, gcd, sqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray

_GRID = 1 << 16  # frequencies examined between 0 and Nyquist, for each 2,048 taps


@dataclass(frozen=True)
class Kernel:
    """The estimate `sum(taps[k] * x[n-k]) / denominator / step**order`, for sample `n - lag`.

    It is exact on polynomials up to `degree`; None makes no such claim. Delays are in samples,
    frequencies in cycles per sample, and gains are for a step of 1.
    """

    taps: tuple[int, ...]
    denominator: int
    order: int = 0
    lag: int = 0
    degree: int | None = None

    def __post_init__(self) -> None:
        common = gcd(self.denominator, *self.taps)
        object.__setattr__(self, "taps", tuple(int(tap) // common for tap in self.taps))
        object.__setattr__(self, "denominator", int(self.denominator) // common)

    @property
    def length(self) -> int:
        return len(self.taps)

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The taps over their denominator, newest sample first."""
        weights = np.array([tap / self.denominator for tap in self.taps])
        weights.flags.writeable = False
        return weights

    @property
    def _grid(self) -> int:
        return _GRID << (self.length // 2048).bit_length()

    def moment(self, power: int) -> Fraction:
        """The estimate for the signal `t**power`, at the time 0 that the estimate refers to."""
        total = sum(tap * (self.lag - k) ** power for k, tap in enumerate(self.taps))
        return Fraction(total, self.denominator)

    @cached_property
    def delay(self) -> float:
        """How far the estimate of a slow signal trails the newest sample.

        This is `lag`, except where `degree == order`. A designed kernel then describes the middle
        of its window, whatever its mode is called.
        """
        lowest = next((p for p in range(self.length) if self.moment(p)), None)
        if lowest is None:
            return float(self.lag)
        return float(self.lag - self.moment(lowest + 1) / self.moment(lowest) / (lowest + 1))

    @cached_property
    def noise_gain(self) -> float:
        """RMS output for white noise of RMS 1."""
        return sqrt(sum(tap * tap for tap in self.taps) / self.denominator**2)

    @cached_property
    def peak_gain(self) -> float:
        """The largest gain at any frequency."""
        return float(np.abs(np.fft.rfft(self.weights, 2 * self._grid)).max())

    def response(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """The complex gain from the newest sample to the estimate, the delay included."""
        one_sample = np.exp(-2j * np.pi * np.asarray(frequency, dtype=np.float64))
        return np.asarray(np.polyval(self.weights[::-1], one_sample), dtype=np.complex128)

    def bandwidth(self, tolerance: float = 0.1) -> float:
        """The usable bandwidth: the frequency up to which a sine's error is within `tolerance`.

        The error counts gain and phase together, against the ideal derivative `delay` samples ago.
        """
        # Dividing out the differences exactly keeps float rounding from swamping low frequencies.
        taps = np.array(self.taps, dtype=object)
        for _ in range(self.order):
            *rest, remainder = np.cumsum(taps)
            if remainder or not rest:
                return 0.0
            taps = np.array(rest, dtype=object)
        omega = np.linspace(0, np.pi, self._grid + 1)
        smoothing = np.fft.rfft((taps / self.denominator).astype(np.float64), 2 * self._grid)
        differencing = (np.sinc(omega / (2 * np.pi)) * np.exp(-0.5j * omega)) ** self.order
        error = np.abs(smoothing * differencing * np.exp(1j * omega * self.delay) - 1)
        beyond = np.flatnonzero(error > tolerance)
        return max(int(beyond[0]) - 1, 0) / (2 * self._grid) if len(beyond) else 0.5

    @cached_property
    def error_term(self) -> tuple[Fraction, int]:
        """`(c, p)`: on a smooth signal the error is about `c * step**(p - order) * x⁽ᵖ⁾`.

        A kernel that has no error, as it only copies a sample, gives `c == 0`.
        """
        for power in range(self.length + self.order + 1):
            if error := self.moment(power) / factorial(power) - (power == self.order):
                return error, power
        return Fraction(0), self.length


def chain(first: Kernel, second: Kernel) -> Kernel:
    """The one kernel that does the work of `first` followed by `second`."""
    reach = (1 + sum(map(abs, first.taps))) * (1 + max(map(abs, second.taps)))
    kind = np.int64 if reach < 1 << 63 else object  # Python's integers take 100 times as long
    taps = np.convolve(np.array(first.taps, dtype=kind), np.array(second.taps, dtype=kind))
    return Kernel(
        tuple(taps.tolist()),
        first.denominator * second.denominator,
        order=first.order + second.order,
        lag=first.lag + second.lag,
    )
