"""How a kernel runs in fixed point: its integer taps, its shift and its output's LSB weight."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.frame import MISSING, SECOND, Stream
from slopeline.kernels.kernel import Kernel

DEFAULT_RESOLUTION = 2.0**-32
EXPECTED_BITS = 48  # larger counts are fine, but make filters give up low bits
TAP_BITS = 62  # of the taps' absolute sum, so that 128 bits hold any sum
GUARD_BITS = 16  # kept below an input count when the taps may be refitted

_WIDEN_BY = 8  # bits


@dataclass(frozen=True)
class Scaling:
    """`output = round(sum(taps[k] * input[n-k]) / 2**shift)`, with ties to even."""

    taps: tuple[int, ...]
    denominator: int
    shift: int
    """To begin with. It grows if an output ever overflows."""
    safe_shift: int
    """Holds the output for any input at all."""
    bits: int
    """The expected width of the output."""


class FixedPoint:
    """Integer taps on integer counts. `output` describes the counts that come out."""

    def __init__(self, kernel: Kernel, stream: Stream, refitted: bool) -> None:
        self._scaling = scaling(kernel, stream.bits, refitted)
        self._input = stream
        self._per_second = per_second(kernel, stream)
        self.taps = np.array(self._scaling.taps, dtype=np.int64)
        self.total = np.array([sum(self._scaling.taps)], dtype=np.int64)
        self._set_shift(self._scaling.shift)

    @property
    def can_widen(self) -> bool:
        return self.shift < self._scaling.safe_shift

    def widen(self) -> None:
        """Give up low bits for range, as the signal is larger than was expected."""
        self._set_shift(min(self.shift + _WIDEN_BY, self._scaling.safe_shift))

    def _set_shift(self, shift: int) -> None:
        self.shift = shift
        gain = Fraction(self._scaling.denominator, 1 << shift)
        self.gain = float(gain)
        scale = tuple((self._input.scales * float(self._per_second / gain)).tolist())
        self.output = replace(self._input, scale=scale, bits=self._scaling.bits)


def per_second(kernel: Kernel, stream: Stream) -> Fraction:
    """Return 1 / period**order. Before the period is known there is no estimate to scale."""
    return (SECOND / Fraction(stream.step or SECOND)) ** kernel.order


def rescaled(rows: NDArray[Any], old: Stream, new: Stream) -> NDArray[Any]:
    """Convert rows of the `old` stream to the counts of the `new`. What overflows is missing."""
    converted = rows.copy()
    for channel, (before, after) in enumerate(zip(old.scale or (), new.scale or (), strict=True)):
        if before != after:
            ratio = Fraction(before) / Fraction(after)
            for row, count in enumerate(rows[:, channel].tolist()):
                if count != MISSING:
                    count = round(count * ratio)
                    converted[row, channel] = count if abs(count) < 1 << 63 else MISSING
    return converted


@lru_cache(maxsize=256)
def scaling(kernel: Kernel, input_bits: int, refitted: bool = False) -> Scaling:
    """Scale for inputs below `2**input_bits`; `refitted` if uneven times may amend the output."""
    taps, denominator = integer_taps(kernel)
    growth = (sum(map(abs, taps)) - 1).bit_length()
    # An amendment is rounded to an output count, so that count must be a fine one.
    lift = max(GUARD_BITS - growth, 0) if refitted else 0
    growth += lift
    shift = max(input_bits + growth - 63, 0)
    if input_bits == 63:
        # Allowing for the worst case at every stage would leave a long chain no bits at all. From
        # here on, rounding stays as fine as what the filter passes of its input's rounding.
        passed = max(isqrt(sum(tap * tap for tap in taps)), abs(sum(taps)))
        shift = min(shift, passed.bit_length() - 1 + lift)
    return Scaling(
        taps=tuple(tap << lift for tap in taps),
        denominator=denominator << lift,
        shift=shift,
        safe_shift=growth + (2 if refitted else 0),
        bits=min(input_bits + growth, 63),
    )


@lru_cache(maxsize=64)
def integer_taps(kernel: Kernel) -> tuple[tuple[int, ...], int]:
    """Return the exact taps and denominator, or the nearest that fit the accumulator."""
    size = sum(map(abs, kernel.taps))
    if size < 1 << TAP_BITS:
        return kernel.taps, kernel.denominator
    bits = TAP_BITS - 2 - size.bit_length() + kernel.denominator.bit_length()
    if bits >= 0:
        taps = [_nearest(tap << bits, kernel.denominator) for tap in kernel.taps]
        # The largest tap takes up the rounding of all, so that a constant comes out exactly.
        largest = max(range(len(taps)), key=lambda k: abs(taps[k]))
        taps[largest] += _nearest(sum(kernel.taps) << bits, kernel.denominator) - sum(taps)
        if _keeps_moments(kernel, taps, bits):
            return tuple(taps), 1 << bits
    raise SettingError(
        "degree" if kernel.degree else "taps",
        f"these taps span too wide a range for fixed point (noise gain {kernel.noise_gain:.2g}). "
        "Use a lower degree or fewer taps.",
    )


def _nearest(over: int, under: int) -> int:
    """Divide, with ties to even."""
    whole, rest = divmod(2 * over + under, 2 * under)
    return whole if rest else whole - whole % 2


def _keeps_moments(exact: Kernel, rounded: list[int], bits: int) -> bool:
    """Tell whether the rounded taps are as good as exact on the same polynomials."""
    error = np.ldexp(np.array(rounded, dtype=np.float64), -bits) - exact.weights
    time = (exact.lag - np.arange(exact.length)) / exact.length
    powers = np.vander(time, (exact.degree or 0) + 1)
    return bool((np.abs(error @ powers) * 1e9 <= np.abs(exact.weights) @ np.abs(powers)).all())
