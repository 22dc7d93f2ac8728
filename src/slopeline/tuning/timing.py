"""Puts rows on a uniform grid, and tests whether they follow their timestamps or a fixed rate."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.errors import ConfigError
from slopeline.tuning.arrays import Floats, Indices
from slopeline.tuning.regrid import MAX_STEP, regrid

ClockVerdict = Literal["uniform", "fixed rate", "stamps", "unclear"]

_MIN_ROWS = 100
_MIN_JITTER = 1e-4  # sample periods; less jitter than this is only the timestamps' rounding
_HORIZON = 64  # rows within which late ones have caught up
_STUCK = "the stamps hardly advance. Name the right column with --time."


@dataclass(frozen=True)
class Timing:
    """The times of a recording's rows, in sample periods of `1 / rate` seconds.

    `rows` are the ones in use; `dropped` counts those whose timestamp repeats or steps back.
    `slots` are their grid indices if the sensor has a fixed rate, and `times` their timestamps.
    Long gaps are shortened in both. `jitter` is the RMS variation of the period, in seconds.
    """

    rate: float
    rows: Indices
    slots: Indices
    times: Floats
    jitter: float = 0.0
    dropped: int = 0

    @classmethod
    def uniform(cls, count: int, rate: float) -> "Timing":
        _check_count(count)
        return cls(rate, np.arange(count), np.arange(count), np.arange(count, dtype=np.float64))

    @classmethod
    def from_stamps(cls, stamps_ns: NDArray[np.int64], *, fixed_rate: bool = False) -> "Timing":
        """Analyse timestamps. With `fixed_rate`, equal ones are a burst and are kept."""
        _check_count(len(stamps_ns))
        rows = np.arange(len(stamps_ns)) if fixed_rate else _advancing(stamps_ns)
        if len(rows) < _MIN_ROWS:
            raise ConfigError(_STUCK)
        dropped = len(stamps_ns) - len(rows)
        seconds = np.diff(stamps_ns[rows]) / 1e9
        step = _usual_step(seconds)
        steps = seconds / step
        steps[steps < -_HORIZON] = 10 * _HORIZON  # a clock that was reset
        # Near the end a late row can't be told from a loss, so stop short of the first such.
        kept = len(steps) - _HORIZON + int(np.argmax(np.r_[steps[-_HORIZON:] > 1.5, True]))
        lost = _lost(steps)[:kept]
        rows, seconds, steps = rows[: kept + 1], seconds[:kept], steps[:kept]
        whole = lost < MAX_STEP
        steps = np.where(whole, steps, steps - lost + 2 * MAX_STEP)
        slots = np.r_[0, np.cumsum(1 + np.where(whole, lost, 2 * MAX_STEP))]
        stretch = float(steps[whole].sum() / np.diff(slots)[whole].sum())
        jitter = float(np.std(seconds[lost == 0]))
        times = np.r_[0, np.cumsum(steps)] / stretch
        return cls(1 / (step * stretch), rows, slots, times, jitter, dropped)

    def judge(self, values: Floats) -> ClockVerdict:
        """Test whether the values were sampled at their timestamps or at a fixed rate.

        If at the timestamps, a late sample is further along by its lateness times the speed. So
        regress the values' fifth differences on that product: a slope of 1 means timestamps, 0 a
        fixed rate.
        """
        if self.jitter * self.rate < _MIN_JITTER:
            return "uniform"
        values = values[self.rows]
        speed = (values[5:] - values[:-5]) / np.maximum(self.times[5:] - self.times[:-5], 1)
        expected = speed * np.diff(self.times, 5)
        seen = np.diff(values, 5)
        usable = np.isfinite(expected * seen) & (self.slots[5:] - self.slots[:-5] == 5)
        expected, seen = expected[usable], seen[usable]
        if not expected.any():
            return "unclear"
        slope = (expected @ seen) / (expected @ expected)
        # Neighbouring differences share their samples, which about doubles the standard error.
        standard_error = (
            2 * np.linalg.norm(expected * (seen - slope * expected)) / (expected @ expected)
        )
        if abs(slope - 0.5) < 2 * standard_error or standard_error > 0.5:
            return "unclear"
        return "stamps" if slope > 0.5 else "fixed rate"

    def on_grid(self, values: Floats, *, by_stamps: bool) -> Floats:
        """Return the values on the grid, with short dropouts bridged and long ones left missing."""
        values = values[self.rows]
        times = self.times if by_stamps else self.slots.astype(np.float64)
        present = np.isfinite(values)
        if present.sum() < _MIN_ROWS:
            raise ConfigError(
                f"has only {present.sum()} values, and tuning takes at least {_MIN_ROWS}."
            )
        return regrid(times[present], values[present], round(times[-1]) + 1)

    def unbroken(self, values: Floats, *, fixed_rate: bool) -> NDArray[np.bool_]:
        """Return, for each slot, whether a running kernel's window may span it.

        No window spans a missing value or a long gap, nor any lost sample at a `fixed_rate`.
        """
        usable = np.ones(self.slots[-1] + 1, dtype=np.bool_)
        usable[self.slots[~np.isfinite(values[self.rows])]] = False
        usable[self.slots[:-1][np.diff(self.slots) > (1 if fixed_rate else MAX_STEP)] + 1] = False
        return usable


def _check_count(count: int) -> None:
    if count < _MIN_ROWS:
        raise ConfigError(
            f"{count} samples are too few to tune on. It takes at least {_MIN_ROWS}, and some "
            "thousands to do well. Record for longer, or choose a kernel with `pipeline kernel`."
        )


def _advancing(stamps: NDArray[np.int64]) -> Indices:
    """Return the rows that are later than the one before."""
    return np.flatnonzero(np.r_[True, np.diff(stamps) > 0])


def _usual_step(seconds: Floats) -> float:
    middle = float(np.median(seconds))
    regular = np.abs(seconds - middle) < 0.3 * middle
    ordinary = seconds[np.abs(seconds) <= MAX_STEP * np.quantile(seconds, 0.99)]
    mean = float(ordinary.mean()) if len(ordinary) else 0.0
    with_losses = regular | (np.abs(seconds - 2 * middle) < 0.1 * middle)
    if with_losses.mean() > 0.7 and middle > mean / 3:
        return float(seconds[regular].mean())
    if mean <= 0:
        raise ConfigError(_STUCK)
    return mean  # bursts, or heavy jitter: only the average says anything


def _lost(steps: Floats) -> Indices:
    """Count the samples lost in each interval. A late row is no loss if later ones catch up."""
    lateness = np.r_[0, np.cumsum(steps - 1)]
    ahead = sliding_window_view(np.pad(lateness, (0, _HORIZON), mode="edge"), _HORIZON + 1)
    # Jitter shrinks this: it compares one row before a loss with the earliest of many after it.
    lasting = np.diff(ahead.min(axis=1)) + 0.2
    return np.where(steps > 1.5, np.round(np.clip(lasting, 0, 1e15)), 0).astype(np.intp)
