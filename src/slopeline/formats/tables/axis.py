"""Maps the column that a table is differentiated against onto the pipeline's nanoseconds.

That column may be a distance, or a time with steps too fine for whole nanoseconds. One of its
units then counts as `stretch` seconds in the pipeline, and results are converted back.
"""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fractions import Fraction

from slopeline.errors import SettingError
from slopeline.frame import SECOND, STD, Floats, Ints
from slopeline.ingest.units import LIMIT, MAX_RATE

_WORTH_STRETCHING, _INTOLERABLE = 1e-5, 1e-3  # rounding errors, as fractions of the sample period
_SHORTEST = 10**5  # ns; the steps of another axis may shrink later, and messages have few digits
_QUANTITY = re.compile(r"'[^']*'(?!\w)|(?<![\w.])(-?\d[\d.]*(?:e[-+]?\d+)?) (s|Hz|/s(?:\^\d)?)\b")


@dataclass(frozen=True)
class Axis:
    name: str = "t"
    unit: str = "s"
    stretch: Fraction = Fraction(1)
    """The pipeline's seconds in one unit: a power of 1,000, and negative if the axis falls."""

    @property
    def is_time(self) -> bool:
        return (self.name, self.unit) == ("t", "s")

    def positions(self, t: Ints) -> Floats:
        """Convert the pipeline's nanoseconds to the axis's unit."""
        positions: Floats = t / float(SECOND * self.stretch) + 0.0  # which turns -0 into 0
        return positions

    def gain(self, channel: str, order: int) -> float:
        """Return the factor that turns a derivative per pipeline second into one per unit."""
        gain = float(self.stretch**order)
        return abs(gain) if channel.endswith(STD) else gain

    def reworded(self, message: str) -> str:
        """Convert the seconds and hertz in a message of the pipeline to the axis's unit."""

        def convert(match: re.Match[str]) -> str:
            if not match[1]:  # a quoted name
                return match[0]
            value, size = float(match[1]), float(abs(self.stretch))
            if match[2] == "s":
                return f"{value / float(self.stretch) + 0.0:.9g} {self.unit}"
            if match[2] == "Hz":
                return f"{value * size:g} {'Hz' if self.is_time else f'per {self.unit}'}"
            return f"{value * size ** int(match[2][3:] or 1):g} /{self.unit}{match[2][2:]}"

        return message if self == TIME else _QUANTITY.sub(convert, message)


TIME = Axis()


def axis_of(sources: Iterable[object]) -> Axis:
    """Return the axis that these running sources share, or time if they differ."""
    axes = {getattr(source, "axis", TIME) for source in sources}
    return axes.pop() if len(axes) == 1 else TIME


class NeedsStretch(SettingError):
    """Asks a caller that can convert its results to read the file again, with this stretch."""

    stretch: Fraction


def is_too_fine(steps: Collection[Fraction], tolerance: float = _INTOLERABLE) -> bool:
    """Tell whether rounding these steps, in ns, changes one by more than `tolerance`."""
    return any(abs(step - round(step)) > tolerance * step for step in steps)


def stretch_for(
    steps: Collection[Fraction], reach: Fraction, is_even: bool, is_time: bool = True
) -> Fraction:
    """Return the stretch for sample periods `steps`, at up to `reach` from zero, both in ns.

    If the samples are taken as evenly spaced, rounding moves only their timestamps.
    """
    usual = sorted(steps)[len(steps) // 2]
    is_fine = is_too_fine(steps, _INTOLERABLE if is_even else _WORTH_STRETCHING)
    if not is_fine and usual >= (SECOND / MAX_RATE if is_time else _SHORTEST):
        return Fraction(1)
    stretch = Fraction(1000) ** math.ceil(math.log10(10**6 / usual) / 3)  # to a step of 1 ms to 1 s
    while stretch > 1 and reach * stretch > LIMIT / 2:
        stretch /= 1000
    return stretch
