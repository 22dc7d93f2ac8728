"""Designs kernels that are specified in Hz, and so have different taps at each sample rate."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from math import ceil, inf, tau

import numpy as np

from slopeline.errors import SettingError
from slopeline.kernels.bandwidth import least_noise, quietest
from slopeline.kernels.kernel import MAX_LENGTH, SHORT, TOLERANCE, Kernel, in_samples
from slopeline.kernels.notch import solve_notched
from slopeline.kernels.solve import solve
from slopeline.kernels.transfer import Floats

Found = tuple[Kernel, str | None]
"""A kernel, and what to tell the user if it is not all that they asked for."""

_DEPTH = 1e-4  # the most that a notch may leave of the ideal gain
_MIN_IMPROVEMENT = 0.8  # of the noise, which a higher degree must get below
_CHEAP, _COSTLY, _USELESS = 1.5, 4.0, 100.0  # the noise with the notches, over that without
_FEWEST_CYCLES = 0.25  # of a notch in a window. With fewer, the noise is enormous.


@dataclass(frozen=True)
class Recipe:
    """A kernel's specification, apart from its length and the sample rate."""

    order: int
    degree: int
    lag: int | None
    """None: centered."""
    zeros: tuple[int | None, ...]
    """The numbers of zeros to try in turn. None: as many as there is room for."""
    notch: tuple[float, ...]
    """In Hz, rising."""
    lead: float = field(default=0.0, kw_only=True)
    """In seconds."""

    def at(self, rate: float) -> Found:
        """Return the kernel for this rate in Hz. Raises a SettingError if there is none."""
        return _at(self, float(rate))

    def choose(self, rate: float) -> Found:
        raise NotImplementedError

    def spare(self, kernel: Kernel) -> int:
        """Return the default number of samples that a window of `kernel` may lack."""
        return kernel.length // 10

    def simplest(self) -> Kernel:
        """Return a short kernel of this shape, which needs no rate."""
        plain, zeros = replace(self, notch=(), lead=0.0), self.zeros[0]
        return plain.kernel(zeros, 1.0, plain.lengths(zeros, 1.0)[:2][-1])

    def lengths(self, zeros: int | None, rate: float) -> range:
        fewest = self.degree + 1 + (zeros or 0) + 2 * len(self.notch)
        if self.notch:
            fewest = max(fewest, min(ceil(_FEWEST_CYCLES * rate / self.notch[0]), self._max_length))
        centered = self.lag is None
        return range(shortest(fewest, centered, self.lag), self._max_length + 1, 1 + centered)

    def kernel(self, zeros: int | None, rate: float, length: int) -> Kernel:
        if zeros is None:
            zeros = length - 1 - self.degree - 2 * len(self.notch)
        lag = self._lag(length)
        if not (self.notch or self.lead):
            return solved(self.order, length, lag, self.degree, zeros)
        shape = self.order, length, lag - in_samples(self.lead, rate), self.degree, zeros
        notches = [hertz / rate for hertz in self.notch]
        taps, denominator = solve_notched(*shape, notches) if notches else solve(*shape)
        return Kernel(
            tuple(taps), denominator, self.order, lag, self.degree, self.notch, rate, lead=self.lead
        )

    def taps(self, zeros: int | None, rate: float, length: int) -> tuple[Floats, float]:
        lag = self._lag(length) - self.lead * rate
        if zeros is None:
            return self.kernel(zeros, rate, length).weights, lag
        notches = [hertz / rate for hertz in self.notch]
        return least_noise(self.order, length, lag, self.degree, zeros, notches), lag

    def affordable(self, zeros: int | None, rate: float, cost: float) -> range:
        """Return the lengths at which the notches raise the noise by at most about `cost` times."""
        lengths, plain = self.lengths(zeros, rate), replace(self, notch=())
        while self.notch and lengths:
            noise = [
                np.linalg.norm(each.taps(zeros, rate, lengths[0])[0]) for each in (self, plain)
            ]
            if noise[0] <= cost * noise[1]:
                break
            lengths = lengths[1 + lengths[0] // 20 :]
        return lengths

    def ample_length(self, rate: float) -> int:
        """Return about the shortest length at which the notches add little noise."""
        if lengths := self.affordable(self.zeros[0], rate, _CHEAP):
            return lengths[0]
        raise SettingError("notch", self._too_long(f"removing {in_hertz(self.notch)}", rate))

    def _too_long(self, what: str, rate: float, result: str = "") -> str:
        cure = "Use family min-noise" if self.zeros[0] is None else "Resample to a lower rate first"
        return (
            f"{what} at {rate:.4g} Hz takes more than the {self._max_length:,} taps that a "
            f"kernel may have{result}. {cure}."
        )

    @property
    def _max_length(self) -> int:
        return SHORT if self.zeros[0] is None else MAX_LENGTH

    def _lag(self, length: int) -> int:
        return length // 2 if self.lag is None else self.lag


@dataclass(frozen=True)
class OfLength(Recipe):
    """A kernel with notches or a lead: of a given length, or else of one that suits the notches."""

    length: int | None

    def spare(self, kernel: Kernel) -> int:
        return 0

    def choose(self, rate: float) -> Found:
        length = self.length or self.ample_length(rate)
        kernel = self.kernel(self.zeros[0], rate, length)
        plain = replace(self, notch=()).kernel(self.zeros[0], rate, length)
        cost, is_deep = kernel.noise_gain / plain.noise_gain, has_notches(kernel)
        if is_deep and cost <= _COSTLY:
            return kernel, None
        cause = f"{length} taps at {rate:.4g} Hz are too few for a notch at {in_hertz(self.notch)}"
        cure = f"Use a `length` of {self.ample_length(rate)} or more, or leave it out."
        if not is_deep:
            raise SettingError("length", f"{cause}. {cure}")
        return kernel, f"{cause}, which makes the noise {_times(cost)} as large. {cure}"


@dataclass(frozen=True)
class Band(Recipe):
    """The quietest kernel that follows motion up to `bandwidth`."""

    bandwidth: float
    most_degree: int = 0
    """Beside a notch, `degree` is raised up to this where the bandwidth needs it."""

    def choose(self, rate: float) -> Found:
        if self.notch:
            return self._beside_notches(rate)
        if not (kernel := self._reaching(rate, TOLERANCE)):
            return self._widest(rate)
        if kernel.length < self._max_length:
            return kernel, None
        what = f"a bandwidth of {self.bandwidth:g} Hz"
        return kernel, self._too_long(what, rate, ", so more noise gets through")

    def by_degree(self, rate: float, tolerance: float) -> Iterator[Kernel]:
        """Yield kernels that reach the bandwidth, at rising degrees while clearly quieter."""
        noise, most = inf, max(self.degree, self.most_degree)
        for degree in range(self.degree, most + 1, 2):
            kernel = replace(self, degree=degree)._reaching(rate, tolerance)
            if kernel and kernel.noise_gain < _MIN_IMPROVEMENT * noise:
                noise = kernel.noise_gain
                yield kernel
            elif noise < inf:
                return

    def _reaching(self, rate: float, tolerance: float) -> Kernel | None:
        frequency = self.bandwidth / rate
        for zeros in self.zeros if frequency <= 0.5 else ():
            taps, lengths = partial(self.taps, zeros, rate), self.affordable(zeros, rate, _USELESS)
            if length := quietest(taps, lengths, self.order, frequency, tolerance):
                kernel = self.kernel(zeros, rate, length)
                if has_notches(kernel):
                    return kernel
        return None

    def _beside_notches(self, rate: float) -> Found:
        self.ample_length(rate)  # raises if no kernel is long enough for the notches
        (plain, notice), kernel = replace(self, notch=()).at(rate), None
        for kernel in self.by_degree(rate, TOLERANCE):
            if kernel.noise_gain <= _COSTLY * plain.noise_gain:
                return kernel, notice if kernel.length >= self._max_length else None
        cause = f"{in_hertz(self.notch)} is so near a bandwidth of {self.bandwidth:g} Hz that"
        cure = "Lower `bandwidth`" + ("." if self.lag is None else ", or set `mode` to centered.")
        if not kernel:
            raise SettingError("notch", f"{cause} no kernel has both at {rate:.4g} Hz. {cure}")
        cost = _times(kernel.noise_gain / plain.noise_gain)
        return kernel, f"a notch at {cause} it makes the noise {cost} as large. {cure}"

    def _widest(self, rate: float) -> Found:
        short = [self.kernel(z, rate, n) for z in self.zeros for n in self.lengths(z, rate)[:3]]
        kernel = max(short, key=Kernel.bandwidth)
        if self.lead and replace(self, lead=0.0)._reaching(rate, TOLERANCE):
            raise SettingError(
                "lead",
                f"{self.lead:g} s ahead, degree {self.degree} follows motion only up to "
                f"{kernel.bandwidth() * rate:.3g} Hz, not {self.bandwidth:g} Hz. Lower `lead` or "
                "`bandwidth`, or raise `degree`.",
            )
        return kernel, (
            f"samples at {rate:.4g} Hz cannot give a bandwidth of {self.bandwidth:g} Hz. The "
            f"widest kernel is used, which has {kernel.bandwidth() * rate:.3g} Hz and rejects "
            "little noise. Lower `bandwidth`, or sample faster."
        )


@lru_cache(maxsize=64)
def _at(recipe: Recipe, rate: float) -> Found:
    if recipe.notch and (top := recipe.notch[-1]) >= rate / 2:
        alias = abs(top - rate * round(top / rate))
        cure = f"It shows at {alias:.6g} Hz in these samples, so notch that"
        raise SettingError(
            "notch",
            f"{top:g} Hz is not below half the rate of {rate:.6g} Hz. "
            f"{cure if 1e-3 < alias / rate < 0.499 else 'Leave it out'}, or sample faster.",
        )
    return recipe.choose(rate)


@lru_cache(maxsize=256)
def solved(order: int, length: int, lag: int, degree: int, zeros: int) -> Kernel:
    taps, denominator = solve(order, length, lag, degree, zeros)
    return Kernel(tuple(taps), denominator, order=order, lag=lag, degree=degree)


def shortest(length: int, centered: bool, lag: int | None) -> int:
    return length | 1 if centered else max(length, (lag or 0) + 1)


def has_notches(kernel: Kernel) -> bool:
    """Tell whether its notches are as deep as they should be.

    Rounding can fill a very costly one.
    """
    if not kernel.notch:
        return True
    cycles = np.array(kernel.notch_cycles)
    return bool((np.abs(kernel.response(cycles)) <= _DEPTH * (tau * cycles) ** kernel.order).all())


def in_hertz(frequencies: tuple[float, ...]) -> str:
    return ", ".join(f"{hertz:g}" for hertz in frequencies) + " Hz"


def _times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,.10g} times"
