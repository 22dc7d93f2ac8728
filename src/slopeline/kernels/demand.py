"""What a loop demands of a kernel, and the test of whether a kernel meets it."""

from dataclasses import dataclass

import numpy as np

from slopeline.kernels.loop import MAX_PHASE_COST, Estimate, Loop, frequencies
from slopeline.kernels.transfer import Floats, Gains

LOWER = 0.75 ** np.arange(10)  # the crossovers that are examined, against the highest
STABLE_MARGIN = 2.0  # dB
MAX_OVERSHOOT = 2.0


@dataclass(frozen=True)
class Demand:
    """A velocity must make `loop` and slower ones safe; or, if not `safe`, only stable.

    Any other order closes no loop of that kind. It must keep its phase error within the same limit
    up to the crossover, and nowhere have over twice the ideal gain.
    """

    order: int
    loop: Loop
    safe: bool = True

    @classmethod
    def rigid(cls, order: int, crossover: float, safe: bool = True) -> "Demand":
        """On a rigid mass with no delay, which is all that is assumed of an unknown loop."""
        return cls(order, Loop(max(crossover, 1e-7), 0.0, ()), safe)

    @property
    def frequency(self) -> Floats:
        """Those at which `is_met_by` needs the response."""
        return frequencies(min(self.loop.crossover * LOWER[-1], self.loop.slowest))

    def is_met(self, weights: Floats) -> bool:
        size = 1 << max(32 * len(weights), 1024).bit_length()
        even = np.linspace(0, 0.5, size // 2 + 1)
        ratio = np.fft.rfft(weights, size)[1:] / (2j * np.pi * even[1:]) ** self.order
        return self.is_met_by(np.asarray(np.interp(self.frequency, even, np.r_[1, ratio])))

    def is_met_by(self, ratio: Gains) -> bool:
        """Judge an estimate by its gain over the ideal derivative's, at each of `frequency`."""
        frequency, loop = self.frequency, self.loop
        if self.order != 1:
            phase = np.angle(ratio[frequency <= loop.crossover], deg=True)
            return bool(max(abs(phase)) <= MAX_PHASE_COST and max(abs(ratio)) <= MAX_OVERSHOOT)
        coarse = Estimate(frequency[::-3][::-1], ratio[::-3][::-1])
        margins = (coarse.margins(loop.at(share * loop.crossover)) for share in LOWER)
        if not self.safe:
            return all(each.stable and each.gain_margin >= STABLE_MARGIN for each in margins)
        return all(each.ample for each in margins) and Estimate(frequency, ratio).is_safe(loop)
