"""A loop as the user describes it, in Hz and seconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import floor, inf, log10
from numbers import Real
from typing import Any, Literal, get_args

from slopeline.errors import SettingError, suggest
from slopeline.kernels.demand import Demand
from slopeline.kernels.for_loop import Shape, highest_crossover, quietest_safe
from slopeline.kernels.kernel import Kernel
from slopeline.kernels.loop import Loop, Sensor, Span

Crossover = float | Literal["none"]
Resonance = float | Sequence[float] | Literal["none"]

LOOP_KEYS = ("crossover", "loop_delay", "resonance", "sensor")
LOAD_LIMIT = 5
"""With the sensor on the load, the resonances must lie above about so many crossovers."""

_SLOWEST = 1e-7  # a crossover, in cycles a sample
_LONGEST_DELAY = 1e5  # sample periods
_AROUND = 0.8, 1.2  # the range that a single resonance stands for


class LoopTooFast(SettingError):
    """No kernel is safe in the loop at this sample rate."""

    def notice(self, substitute: str) -> str:
        """Return the message for a filter that runs with `substitute` instead."""
        return f"{self.problem} As it is, it runs with {substitute}."


def refuse(error: LoopTooFast, substitute: str) -> None:
    """Raise the error. A block with `low_rate: warn` has a warning in this function's place."""
    raise error


@dataclass(frozen=True)
class LoopSettings:
    """The loop's settings as the user gives them. `resonance` is as in `Loop`, but in Hz."""

    crossover: Crossover | None = None
    loop_delay: float | None = None
    resonance: Span | tuple[()] | None = None
    sensor: Sensor = "motor"

    @classmethod
    def parse(
        cls,
        crossover: Crossover | None = None,
        loop_delay: float | None = None,
        resonance: Resonance | None = None,
        sensor: Sensor | None = None,
    ) -> "LoopSettings":
        """Check the user's values. Raises a SettingError for a wrong one."""
        if not (crossover is None or _is_none(crossover) or _is_between(crossover, 1e-9, 1e8)):
            raise SettingError(
                "crossover", f"must be a positive number of Hz, or none; not {crossover!r}."
            )
        if not (loop_delay is None or _is_between(loop_delay, 0, 1e6)):
            raise SettingError("loop_delay", f"must be 0 or more seconds, not {loop_delay!r}.")
        if sensor not in (None, *get_args(Sensor)):
            raise SettingError(
                "sensor", f"{sensor!r} is unknown. {suggest(sensor, get_args(Sensor))}"
            )
        span = _span(resonance)
        for key, value in ("loop_delay", loop_delay), ("resonance", span), ("sensor", sensor):
            if value is not None and crossover is None:
                raise SettingError(key, "describes a loop. Give that loop's `crossover` too.")
        return cls(
            "none" if _is_none(crossover) else crossover, loop_delay, span, sensor or "motor"
        )

    @classmethod
    def among(cls, settings: dict[str, Any]) -> "LoopSettings":
        return cls.parse(**{key: settings.get(key) for key in LOOP_KEYS})

    @property
    def hertz(self) -> float | None:
        """The crossover, if it is a number."""
        return None if isinstance(self.crossover, str) else self.crossover

    def at(self, rate: float) -> Loop:
        """Convert to cycles a sample and sample periods."""
        assert self.hertz
        if self.hertz / rate < _SLOWEST:
            raise SettingError(
                "crossover",
                f"{self.hertz:g} Hz is too low for samples at {rate:.4g} Hz. Give "
                f"{_SLOWEST * rate:.2g} Hz or more, or resample to a lower rate.",
            )
        delay = 1.0 if self.loop_delay is None else _rounded(self.loop_delay * rate)
        if delay > _LONGEST_DELAY:
            raise SettingError(
                "loop_delay", f"is over {_LONGEST_DELAY:,.0f} sample periods. Give it in seconds."
            )
        span = self.resonance and (
            _rounded(self.resonance[0] / rate),
            _rounded(self.resonance[1] / rate),
        )
        return Loop(_rounded(self.hertz / rate), delay, span, self.sensor)

    def demand(self, order: int, rate: float) -> Demand:
        """Return what the loop demands of a fitted kernel, or refuse a loop that none can serve."""
        demand = Demand(order, self.at(rate))
        if not has_kernel(demand):
            raise self.refusal(demand, rate, has_kernel)
        return demand

    def refusal(
        self, demand: Demand, rate: float, works: Callable[[Demand], object], cures: str = ""
    ) -> LoopTooFast:
        """Return the error for a demand that cannot be met, with the highest crossover that can."""
        loop, cause = demand.loop, f"no kernel is safe in so fast a loop as {self.hertz:g} Hz"
        if demand.order != 1:
            loop = replace(loop, delay=0.0, resonance=())
        if loop.sensor == "load" and loop.resonance is None:
            return LoopTooFast(
                "resonance",
                "with the sensor on the load, no estimator here holds resonances from twice the "
                f"crossover up. Give your machine's, which must lie above about {LOAD_LIMIT} "
                "times the crossover; or take the velocity from a sensor on the motor.",
            )
        cause += f" on samples at {rate:.4g} Hz"
        cures += "sample faster"
        if demand.order == 1:
            cause += f", {self.conditions(rate)}"
            cures += ", shorten `loop_delay`" * bool(loop.delay)
            cures += ", give your machine's `resonance`" * (loop.resonance is None)
            cures += ", use a sensor on the motor" * (loop.sensor == "load")
        if not (top := rate * highest_crossover(replace(demand, loop=loop), works)):
            return LoopTooFast("crossover", f"{cause}, nor in a slower one. You could {cures}.")
        return LoopTooFast(
            "crossover",
            f"{cause}. The highest crossover that works is {floored(top, 2):g} Hz. "
            f"For more, {' or '.join(cures.rsplit(', ', 1))}.",
        )

    def conditions(self, rate: float) -> str:
        """Describe the delay and the machines that a verdict holds for."""
        delay = 1 / rate if self.loop_delay is None else self.loop_delay
        machine = "a rigid machine"
        if self.resonance != ():
            span = in_words([self.resonance]) if self.resonance else "from twice the crossover up"
            on_load = " before a sensor on the load" * (self.sensor == "load")
            machine = f"resonances {span}{on_load}"
        return f"with {1000 * delay:.3g} ms of delay and {machine}"

    def doubt(self, kernel: Kernel, rate: float) -> str | None:
        """Return a warning if a kernel that was chosen in another way is not safe in the loop."""
        if not self.hertz:
            return None
        loop = self.at(rate)
        if loop.crossover < 0.5 and Demand(kernel.order, loop, lead=kernel.lead * rate).is_met(
            kernel.weights
        ):
            return None
        return (
            f"this kernel is not safe at a crossover of {self.hertz:g} Hz; `pipeline check` shows "
            "why. For one that is, give `crossover` with no `bandwidth`, `length` or `kernel`."
        )


UNSTATED = LoopSettings()
"""No loop is stated, though there may be one."""


def floored(value: float, digits: int) -> float:
    """Round a positive limit down to so many significant digits."""
    unit = 10.0 ** (floor(log10(value)) + 1 - digits)
    return floor(value / unit + 1e-9) * unit


def in_words(spans: Sequence[Span], rate: float = 1.0) -> str:
    """Format ranges of frequency, as "from 18 to 25 Hz". `rate` converts them to Hz."""
    words = []
    for low, high in spans:
        first, last = (f"{float(f'{edge * rate:.3g}'):g}" for edge in (low, high))
        if high == inf:
            words.append(f"from {first} Hz up")
        else:
            words.append(f"at {first} Hz" if first == last else f"from {first} to {last} Hz")
    return ", ".join(words)


def has_kernel(demand: Demand) -> bool:
    """Tell whether a kernel meets the demand. A velocity must also be exact on a parabola."""
    degree = demand.order + (demand.order == 1 or demand.lead > 0)
    return quietest_safe(demand, Shape(demand.order, degree)) is not None


def _rounded(value: float) -> float:
    """Drop the digits in which a measured rate differs from the same rate as a setting."""
    return float(f"{value:.6g}")


def _span(resonance: Any) -> Span | tuple[()] | None:
    if resonance is None or _is_none(resonance):
        return None if resonance is None else ()
    edges = list(resonance) if hasattr(resonance, "__iter__") else [resonance]
    edges = [inf if isinstance(edge, str) and edge == "inf" else edge for edge in edges]
    if len(edges) == 1 and _is_between(edges[0], 1e-9, 1e8):
        return _AROUND[0] * edges[0], _AROUND[1] * edges[0]
    if not (len(edges) == 2 and _is_between(edges[0], 1e-9, 1e8) and _is_between(edges[1], 0, inf)):
        raise SettingError(
            "resonance", f"must be LOW and HIGH in Hz, or none if rigid; not {resonance!r}."
        )
    if edges[0] > edges[1]:
        raise SettingError(
            "resonance", f"{edges[0]:g} Hz is above {edges[1]:g} Hz. Give LOW, then HIGH."
        )
    return float(edges[0]), float(edges[1])


def _is_none(value: object) -> bool:
    return isinstance(value, str) and value.lower() == "none"


def _is_between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high
