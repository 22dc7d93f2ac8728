"""A second sensor's value at the times of another's samples, from its own past alone."""

from math import nan

import numpy as np
from numpy.typing import NDArray

from slopeline.engine.native import isfinite, isnan
from slopeline.frame import Floats, Ints

_REACH = 2.5  # of its own periods, for which a sensor's last two samples are extended
_APART = 0.3  # periods between two samples, if their slope is to be trusted


class FirstOrderHold:
    """Extends a sensor's last two samples. Times are in nanoseconds, and only go forward."""

    step: float
    """The sensor's usual sample period."""
    _time: int  # of the latest sample,
    _value: float  # which is NaN before the first
    _slope: float
    _tick: int  # the time of the latest tick,
    _ticked: float  # and the value there, or NaN
    _first_since: int  # the time of the first sample after it
    _samples_since: int
    _area: float  # twice the integral from the tick to the latest sample

    def __init__(self, step: float) -> None:
        self.step, self._time, self._value, self._slope = step, 0, nan, 0.0
        self.skip_ticks()

    def add(self, t: int, value: float) -> None:
        if isnan(self._value) or t - self._time > (_REACH + 1) * self.step:
            self._slope, self._ticked = 0.0, nan
        elif t - self._time >= _APART * self.step:
            self._slope = (value - self._value) / (t - self._time)
        if self._samples_since:
            self._area += (t - self._time) * (self._value + value)
        elif not isnan(self._ticked):
            self._area, self._first_since = (t - self._tick) * (self._ticked + value), t
        self._time, self._value = t, value
        self._samples_since += not isnan(self._ticked)

    def at(self, t: int) -> float:
        """Return the value at a time, or NaN if the latest sample is too old."""
        if t - self._time > _REACH * self.step:
            return nan
        return self._value + self._slope * (t - self._time)

    def tick(self, t: int) -> float:
        """Return the value at `t`, plus the mean that a line from the last tick would miss.

        So the ticks have the sensor's integral, and what it saw between them is not aliased.
        """
        value = result = self.at(t)
        if self._samples_since and not isnan(self._ticked) and self._first_since != t:
            area = self._area + (t - self._time) * (self._value + value)
            result += (area / (t - self._tick) - self._ticked - value) / 2
        self._tick, self._ticked, self._samples_since = t, value if isfinite(value) else nan, 0
        return result

    def skip_ticks(self) -> None:
        """Keep no samples for the next tick, as none will come for a while."""
        self._ticked, self._samples_since = nan, 0


def held_at(t: Ints, values: Floats, step: float, ticks: Ints) -> Floats:
    """Return what the hold of a whole recording gives at each of the `ticks`."""
    hold, out = FirstOrderHold(step), []
    kept = np.isfinite(values) & _advancing(t)
    times, samples, taken = t[kept].tolist(), values[kept].tolist(), 0
    for tick, is_new in zip(ticks.tolist(), _advancing(ticks).tolist(), strict=True):
        while taken < len(times) and times[taken] <= tick:
            hold.add(times[taken], samples[taken])
            taken += 1
        out.append(hold.tick(tick) if is_new else nan)
    return np.array(out)


def _advancing(t: Ints) -> NDArray[np.bool_]:
    return np.asarray(np.r_[True, t[1:] > np.maximum.accumulate(t)[:-1]])
