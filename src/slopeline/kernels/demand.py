"""Defines the margins that a loop demands of a kernel, and tests whether a kernel has them."""

from dataclasses import dataclass
from math import inf

import numpy as np

from slopeline.kernels.loop import MAX_PHASE_COST, Estimate, Loop, frequencies
from slopeline.kernels.transfer import Floats, Gains

CROSSOVER_FRACTIONS = 0.75 ** np.arange(
    10
)  # the crossovers that are tested, relative to the highest
STABLE_MARGIN = 2.0  # dB
MAX_OVERSHOOT = 2.0


@dataclass(frozen=True)
class Demand:
    """A velocity must make `loop` and slower ones safe; or, if not `safe`, only stable.

    Any other order closes no loop of that kind. It must keep its phase error within the same limit
    up to the crossover, and nowhere have over twice the ideal gain. An estimate that predicts
    `lead` samples ahead may gain that much more phase.
    """

    order: int
    loop: Loop
    safe: bool = True
    lead: float = 0.0

    @classmethod
    def rigid(cls, order: int, crossover: float, safe: bool = True, lead: float = 0.0) -> "Demand":
        """Return the demand of an unknown loop, which is taken as a rigid mass with no delay."""
        return cls(order, Loop(max(crossover, 1e-7), 0.0, ()), safe, lead)

    @property
    def frequency(self) -> Floats:
        """The frequencies at which `is_met_by` needs the response, in cycles per sample."""
        return frequencies(min(self.loop.crossover * CROSSOVER_FRACTIONS[-1], self.loop.slowest))

    def is_met(self, weights: Floats) -> bool:
        size = 1 << max(32 * len(weights), 1024).bit_length()
        even = np.linspace(0, 0.5, size // 2 + 1)
        ratio = np.fft.rfft(weights, size)[1:] / (2j * np.pi * even[1:]) ** self.order
        return self.is_met_by(np.asarray(np.interp(self.frequency, even, np.r_[1, ratio])))

    def is_met_by(self, ratio: Gains) -> bool:
        """Test an estimate by its gain relative to the ideal derivative, at `frequency`."""
        frequency, loop = self.frequency, self.loop
        if self.order != 1:
            phase = np.angle(ratio[below := frequency <= loop.crossover], deg=True)
            error = np.maximum(-phase, phase - 360 * self.lead * frequency[below])
            return bool(max(error) <= MAX_PHASE_COST and max(abs(ratio)) <= MAX_OVERSHOOT)
        coarse = Estimate(frequency[::-3][::-1], ratio[::-3][::-1])
        margins = (coarse.margins(loop.at(share * loop.crossover)) for share in CROSSOVER_FRACTIONS)
        if not self.safe:
            return all(each.stable and each.gain_margin >= STABLE_MARGIN for each in margins)
        return all(each.are_sufficient for each in margins) and Estimate(frequency, ratio).is_safe(
            loop
        )


def foreseeable(lead: float) -> float:
    """Return about the highest frequency that a straight line predicts `lead` ahead, to 10%."""
    return 0.04 / lead if lead else inf
