"""Designs the kernel for a `crossover` that is given with no length or bandwidth."""

from dataclasses import dataclass, replace
from functools import partial

from slopeline.kernels.demand import Demand
from slopeline.kernels.for_loop import Shape, quietest_safe
from slopeline.kernels.kernel import Kernel
from slopeline.kernels.loop import HIGHEST_CROSSOVER
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.kernels.recipe import Band, Found, Recipe, has_notches

_NEAREST_BANDWIDTH = 0.8  # of the crossover. Such a kernel is safe on a rigid mass, with room.


@dataclass(frozen=True)
class InLoop(Recipe):
    """The quietest kernel that is safe in a loop.

    Its taps are fitted to the loop, unless `in_family`: then only its length is chosen.
    """

    loop: LoopSettings
    in_family: bool

    def choose(self, rate: float) -> Found:
        demand = Demand(self.order, self.loop.at(rate), lead=self.lead * rate)
        find = partial(self._quietest, rate)
        if kernel := find(demand):
            return kernel, None
        cures = "leave out `mode`, `family` and `zeros`, " * self.in_family
        cures += "lower `lag`, " * bool(self.lag) + "leave out `notch`, " * bool(self.notch)
        cures += "lower `lead`, " * bool(self.lead)
        raise self.loop.refusal(demand, rate, find, cures)

    def nearest(self) -> Band:
        """Return the fallback for a sample rate that is too low for the loop."""
        assert self.loop.hertz
        shape = self.order, self.degree, self.lag, self.zeros, self.notch
        return Band(*shape, _NEAREST_BANDWIDTH * self.loop.hertz, lead=self.lead)

    def _quietest(self, rate: float, demand: Demand) -> Kernel | None:
        if not self.in_family:
            nulls = tuple(hertz / rate for hertz in self.notch)
            kernel = quietest_safe(demand, Shape(self.order, self.degree, self.lag or 0, nulls))
            if kernel and (self.notch or self.lead):
                kernel = replace(kernel, notch=self.notch, rate=rate, lead=self.lead)
            return kernel if kernel and has_notches(kernel) else None
        zeros, crossover = self.zeros[0], demand.loop.crossover
        lengths = self.lengths(zeros, rate) if crossover <= HIGHEST_CROSSOVER else range(0)
        lengths = lengths[: round(0.5 / crossover) // lengths.step + 1]
        while lengths:
            if demand.is_met(self.taps(zeros, rate, lengths[-1])[0]):
                return self.kernel(zeros, rate, lengths[-1])
            lengths = lengths[: -1 - len(lengths) // 10]
        return None
