"""A set of exact taps, and what it does to signal and noise."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import repeat
from math import ceil, factorial, gcd, sqrt
from operator import mul

import numpy as np
from numpy.typing import ArrayLike, NDArray

TOLERANCE = 0.1  # the error at which a kernel's bandwidth ends
MAX_LENGTH = 65_535  # exported C counts taps in 16 bits
MAX_TUNED_LENGTH = 8193  # of a kernel that is fitted to a recording or to a loop
SHORT = 1025  # taps; what is quick or accurate enough up to here may not be for a longer kernel

_GRID = 1 << 16  # frequencies examined between 0 and Nyquist: this many, or more for a long kernel
_HALVINGS = 14  # of the grid's step, to find a long kernel's narrow bandwidth


@dataclass(frozen=True)
class Kernel:
    """The estimate `sum(taps[k] * x[n-k]) / denominator / step**order`, for sample `n - lag`.

    Delays are in samples, frequencies in cycles per sample, and gains are for a step of 1.

    Parameters
    ----------
    taps : tuple of int
        The newest sample's comes first.
    denominator : int
        What the taps are divided by.
    order : int
        The derivative that it estimates; 0 for a smoother.
    lag : int
        How many samples before the newest the estimate refers to.
    degree : int, optional
        It is exact on polynomials up to this power. None makes no such claim.
    notch : tuple of float
        The frequencies that it removes, in Hz, on samples at `rate`.
    rate : float, optional
        In Hz: what a kernel with a notch or a lead, or a band-pass, was designed for.
    low_pass : Kernel, optional
        For a band-pass: the kernel that it would be without its lower edge.
    lead : float
        How many seconds after the newest sample the estimate refers to, on samples at `rate`.

    Examples
    --------
    >>> from slopeline import Kernel
    >>> central = Kernel((1, 0, -1), 2, order=1, lag=1)
    >>> central.delay, round(central.noise_gain, 3), round(central.bandwidth(), 3)
    (1.0, 0.707, 0.125)
    """

    taps: tuple[int, ...]
    denominator: int
    order: int = 0
    lag: int = 0
    degree: int | None = None
    notch: tuple[float, ...] = ()
    rate: float | None = None
    low_pass: "Kernel | None" = None
    lead: float = 0.0

    def __post_init__(self) -> None:
        common = gcd(self.denominator, *self.taps)
        object.__setattr__(self, "taps", tuple(int(tap) // common for tap in self.taps))
        object.__setattr__(self, "denominator", int(self.denominator) // common)

    @property
    def length(self) -> int:
        return len(self.taps)

    @property
    def notch_cycles(self) -> list[float]:
        """The notches in cycles a sample."""
        return [hertz / (self.rate or 1) for hertz in self.notch]

    @property
    def _instant(self) -> int | Fraction:
        """How many samples before the newest the estimate refers to."""
        return self.lag - in_samples(self.lead, self.rate or 1.0)

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The taps over their denominator, newest sample first."""
        weights = np.array([tap / self.denominator for tap in self.taps])
        weights.flags.writeable = False
        return weights

    @property
    def _grid(self) -> int:
        return _GRID << min((self.length // 2048).bit_length(), 3)

    @cached_property
    def _smoothing(self) -> NDArray[np.float64] | None:
        """The weights left after dividing out `order` first differences, or None if that fails.

        Dividing those out exactly keeps float rounding from swamping low frequencies.
        """
        taps = np.array(self.taps, dtype=object)
        for _ in range(self.order):
            *rest, remainder = np.cumsum(taps)
            if remainder or not rest:
                return None
            taps = np.array(rest, dtype=object)
        return np.asarray(taps / self.denominator, dtype=np.float64)

    def moment(self, power: int) -> Fraction:
        """Return the estimate for the signal `t**power`, at the time 0 that it refers to."""
        first, step = self._instant.as_integer_ratio()
        times = range(first, first - step * self.length, -step)
        total = sum(map(mul, self.taps, map(pow, times, repeat(power))))
        return Fraction(total, self.denominator * step**power)

    @cached_property
    def delay(self) -> float:
        """How far the estimate of a slow signal trails the newest sample.

        This is `lag`, or less than 0 with a `lead`, except where `degree == order`. A designed
        kernel then describes the middle of its window, whatever its mode is called.
        """
        lowest = next((p for p in range(self.length) if self.moment(p)), None)
        if lowest is None:
            return float(self._instant)
        return float(self._instant - self.moment(lowest + 1) / self.moment(lowest) / (lowest + 1))

    @cached_property
    def noise_gain(self) -> float:
        """RMS output for white noise of RMS 1."""
        return sqrt(sum(tap * tap for tap in self.taps) / self.denominator**2)

    @cached_property
    def peak_gain(self) -> float:
        """The largest gain at any frequency."""
        return float(np.abs(np.fft.rfft(self.weights, 2 * self._grid)).max())

    def response(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Return the complex gain from the newest sample to the estimate, the delay included."""
        one_sample = np.exp(-2j * np.pi * np.asarray(frequency, dtype=np.float64))
        return np.asarray(np.polyval(self.weights[::-1], one_sample), dtype=np.complex128)

    def bandwidth(self, tolerance: float = TOLERANCE) -> float:
        """Return the frequency up to which a sine's error is within `tolerance`.

        The error counts gain and phase together, against the ideal derivative `delay` samples ago.
        A band-pass follows no slow motion, and so gives 0: see `passband`.
        """
        if (smoothing := self._smoothing) is None:
            return 0.0

        def is_beyond(frequency: ArrayLike, gain: ArrayLike) -> NDArray[np.bool_]:
            omega = 2 * np.pi * np.asarray(frequency)
            differencing = (np.sinc(omega / (2 * np.pi)) * np.exp(-0.5j * omega)) ** self.order
            error = np.abs(gain * differencing * np.exp(1j * omega * self.delay) - 1)
            return np.asarray(error > tolerance)

        size = 2 * self._grid
        beyond = np.flatnonzero(is_beyond(np.fft.rfftfreq(size), np.fft.rfft(smoothing, size)))
        if not len(beyond):
            return 0.5
        found, step = max(int(beyond[0]) - 1, 0) / size, 1 / size
        for _ in range(_HALVINGS if self.length > SHORT else 0):
            step /= 2
            wave = np.exp(-2j * np.pi * (found + step) * np.arange(len(smoothing)))
            found += 0 if is_beyond(found + step, (smoothing * wave).sum()) else step
        return found

    def passband(self, tolerance: float = TOLERANCE) -> tuple[float, float]:
        """Return the edges between which a sine's error is within `tolerance`.

        They are 0 and the bandwidth, except for a band-pass.
        """
        if top := self.bandwidth(tolerance):
            return 0.0, top
        frequency, gain = self._against_ideal()
        return widest_run(frequency, np.abs(gain - 1) <= tolerance)

    def _against_ideal(self) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Return frequencies up to Nyquist, and the gain relative to the ideal at `delay`."""
        frequency = np.linspace(0, 0.5, self._grid + 1, dtype=np.float64)
        if (smoothing := self._smoothing) is None:
            return frequency, np.zeros(len(frequency), np.complex128)
        turn = np.exp(2j * np.pi * frequency * (self.delay - self.order / 2))
        gain = np.fft.rfft(smoothing, 2 * self._grid) * np.sinc(frequency) ** self.order * turn
        return frequency, gain

    @cached_property
    def error_term(self) -> tuple[Fraction, int]:
        """`(c, p)`: on a smooth signal the error is about `c * step**(p - order) * x⁽ᵖ⁾`.

        A kernel that has no error, as it only copies a sample, gives `c == 0`.
        """
        for power in range(self.length + self.order + 1):
            if error := self.moment(power) / factorial(power) - (power == self.order):
                return error, power
        return Fraction(0), self.length


def in_samples(lead: float, rate: float) -> int | Fraction:
    """Return a time in seconds as a simple fraction of samples at a rate in Hz."""
    return Fraction(lead * rate).limit_denominator(1 << 16) if lead else 0


def widest_run(frequency: NDArray[np.float64], holds: NDArray[np.bool_]) -> tuple[float, float]:
    """Return the edges of the widest band in which `holds` is true, or zeros if none."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    runs = [(float(frequency[first]), float(frequency[end - 1])) for first, end in edges]
    return max(runs, key=lambda run: run[1] - run[0], default=(0.0, 0.0))


def resolvable(frequency: float, length: int) -> float:
    """Round `frequency` up to the grid on which `Kernel.bandwidth` searches at this length."""
    size = 2 * _GRID << (_HALVINGS if length > SHORT else 0)
    return ceil(frequency * size) / size


def chain(first: Kernel, second: Kernel) -> Kernel:
    """Return the single kernel that equals `first` followed by `second`."""
    return Kernel(
        _convolved(first.taps, second.taps),
        first.denominator * second.denominator,
        order=first.order + second.order,
        lag=first.lag + second.lag,
    )


def _convolved(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    """Convolve integers of any size exactly, by FFTs on single bytes."""
    count = len(first) + len(second) - 1
    a, b = (np.fft.rfft(_bytes(taps), 1 << count.bit_length()) for taps in (first, second))
    total = np.zeros(count, dtype=object)
    for place in range(len(a) + len(b) - 1):
        pairs = (a[i] * b[place - i] for i in range(len(a)) if 0 <= place - i < len(b))
        column = np.rint(np.fft.irfft(np.asarray(sum(pairs)))[:count]).astype(np.int64)
        total += column.astype(object) << 8 * place
    return tuple(total.tolist())


def _bytes(taps: tuple[int, ...]) -> NDArray[np.float64]:
    """Return a row for each byte of the taps, the lowest first, with the sign of its tap."""
    width = max(map(abs, taps)).bit_length() // 8 + 1
    raw = b"".join(abs(tap).to_bytes(width, "little") for tap in taps)
    signs = np.array([-1.0 if tap < 0 else 1.0 for tap in taps])
    return np.asarray(np.frombuffer(raw, np.uint8).reshape(-1, width).T * signs)
