"""The frequency response of any linear filter, including one that is not a single FIR."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from slopeline.kernels.kernel import TOLERANCE, Kernel, widest_run

Floats = NDArray[np.float64]
Gains = NDArray[np.complex128]

_POINTS = 6000


@dataclass(frozen=True)
class Transfer:
    """An estimate of the derivative `order`, from samples at `rate`. Times are in seconds.

    `ratio` gives, for frequencies in Hz, the complex gain over that of the ideal derivative. It
    includes the `delay`. `memory` is about how far back the estimate looks. `noise` takes the place
    of `ratio` for the input's noise, where a second sensor sees the motion but not that noise.
    If that sensor is the controller's own `command`, this is the gain for it over the ideal, as if
    it were an acceleration in the cycle that computes it.
    """

    order: int
    rate: float
    delay: float
    memory: float
    ratio: Callable[[Floats], Gains]
    noise: Callable[[Floats], Gains] | None = None
    command: Callable[[Floats], Gains] | None = None

    @classmethod
    def of(cls, kernel: Kernel, rate: float) -> "Transfer":
        delay, memory = kernel.delay / rate, kernel.length / rate
        return cls(kernel.order, rate, delay, memory, lambda hertz: ratio(kernel, hertz / rate))

    def then(self, other: "Transfer") -> "Transfer":
        def noise(hertz: Floats) -> Gains:
            return (self.noise or self.ratio)(hertz) * (other.noise or other.ratio)(hertz)

        def command(hertz: Floats) -> Gains:
            return (self.command or self.ratio)(hertz) * (other.command or other.ratio)(hertz)

        return Transfer(
            self.order + other.order,
            self.rate,
            self.delay + other.delay,
            self.memory + other.memory,
            lambda hertz: self.ratio(hertz) * other.ratio(hertz),
            noise if self.noise or other.noise else None,
            command if self.command or other.command else None,
        )

    @cached_property
    def _curve(self) -> tuple[Floats, Gains]:
        hertz = np.geomspace(min(1e-3 / self.memory, 1e-3 * self.rate), self.rate / 2, _POINTS)
        return hertz, self.ratio(hertz)

    @property
    def _gain(self) -> Floats:
        hertz, values = self._curve
        values = self.noise(hertz) if self.noise else values
        return np.asarray(np.abs(values) * (2 * np.pi * hertz) ** self.order)

    @property
    def noise_gain(self) -> float:
        """RMS output for white noise of RMS 1."""
        hertz, power = self._curve[0], self._gain**2
        area = np.diff(hertz) @ (power[1:] + power[:-1]) / 2 + power[0] * hertz[0]
        return float(np.sqrt(area * 2 / self.rate))

    @property
    def peak_gain(self) -> float:
        return float(self._gain.max())

    @property
    def bandwidth(self) -> float:
        """As for a `Kernel`, but in Hz."""
        return float(np.r_[0, self._curve[0]][np.argmax(np.r_[self._error > TOLERANCE, True])])

    @property
    def passband(self) -> tuple[float, float]:
        """As for a `Kernel`, but in Hz."""
        if top := self.bandwidth:
            return 0.0, top
        return widest_run(self._curve[0], self._error <= TOLERANCE)

    @property
    def _error(self) -> Floats:
        hertz, values = self._curve
        return np.asarray(np.abs(values * np.exp(2j * np.pi * hertz * self.delay) - 1))


def ratio(kernel: Kernel, frequency: Floats) -> Gains:
    """Return a kernel's gain relative to the ideal derivative, at cycles per sample."""
    if (smoothing := kernel._smoothing) is None:
        return np.asarray(kernel.response(frequency) / (2j * np.pi * frequency) ** kernel.order)
    differencing = (np.sinc(frequency) * np.exp(-1j * np.pi * frequency)) ** kernel.order
    return np.asarray(np.polyval(smoothing[::-1], np.exp(-2j * np.pi * frequency)) * differencing)
