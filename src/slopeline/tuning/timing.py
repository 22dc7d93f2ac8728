"""From stamped rows to a uniform grid, and whether the stamps or a fixed rate tell the truth."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from slopeline.errors import ConfigError
from slopeline.tuning.arrays import Floats, Indices
from slopeline.tuning.regrid import MAX_STEP, regrid

Clock = Literal["uniform", "fixed rate", "stamps", "unclear"]

_MIN_ROWS = 100
_STEADY = 1e-4  # of a step: less jitter than this is only the stamps' rounding
_HORIZON = 64  # rows within which late ones have caught up
_STUCK = "the stamps hardly advance. Name the right column with --time."


@dataclass(frozen=True)
class Timing:
    """Where the rows of a recording lie in time, counted in steps of `1 / rate`.

    `rows` are the ones in use; `dropped` counts those that repeat a stamp or step back. `slots`
    are their places if the sensor ticks at a fixed rate, and `times` their stamps. Long gaps are
    shortened in both. `jitter` is the RMS unevenness of a step, in seconds.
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
    def from_stamps(cls, stamps_ns: NDArray[np.int64], *, ticking: bool = False) -> "Timing":
        """`ticking` says that the rate is known to be fixed, so that equal stamps are a burst."""
        _check_count(len(stamps_ns))
        rows = np.arange(len(stamps_ns)) if ticking else _advancing(stamps_ns)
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

    def judge(self, values: Floats) -> Clock:
        """Say which clock the values follow.

        Were they sampled at the stamps, then a late one would be further along by its lateness
        times the speed. So regress their fast wiggles on that product: 1 means stamps, 0 a rate.
        """
        if self.jitter * self.rate < _STEADY:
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
        doubt = 2 * np.linalg.norm(expected * (seen - slope * expected)) / (expected @ expected)
        if abs(slope - 0.5) < 2 * doubt or doubt > 0.5:
            return "unclear"
        return "stamps" if slope > 0.5 else "fixed rate"

    def on_grid(self, values: Floats, *, by_stamps: bool) -> Floats:
        """The values at whole steps, with short holes bridged and long ones left missing."""
        values = values[self.rows]
        times = self.times if by_stamps else self.slots.astype(np.float64)
        present = np.isfinite(values)
        if present.sum() < _MIN_ROWS:
            raise ConfigError(
                f"has only {present.sum()} values, and tuning takes at least {_MIN_ROWS}."
            )
        return regrid(times[present], values[present], round(times[-1]) + 1)

    def unbroken(self, values: Floats, *, ticking: bool) -> NDArray[np.bool_]:
        """For each slot, whether a running kernel's window may span it.

        None spans a missing value or a long gap, nor any lost sample if the rate is `ticking`.
        """
        usable = np.ones(self.slots[-1] + 1, dtype=np.bool_)
        usable[self.slots[~np.isfinite(values[self.rows])]] = False
        usable[self.slots[:-1][np.diff(self.slots) > (1 if ticking else MAX_STEP)] + 1] = False
        return usable


def _check_count(count: int) -> None:
    if count < _MIN_ROWS:
        raise ConfigError(
            f"{count} samples are too few to tune on. It takes at least {_MIN_ROWS}, and some "
            "thousands to do well. Record for longer, or choose a kernel with `pipeline kernel`."
        )


def _advancing(stamps: NDArray[np.int64]) -> Indices:
    """The rows that are later than the one before."""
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
    """The samples lost in each step. A late row is no loss: those after it catch up again."""
    lateness = np.r_[0, np.cumsum(steps - 1)]
    ahead = sliding_window_view(np.pad(lateness, (0, _HORIZON), mode="edge"), _HORIZON + 1)
    # Jitter shrinks this: it compares one row before a loss with the earliest of many after it.
    lasting = np.diff(ahead.min(axis=1)) + 0.2
    return np.where(steps > 1.5, np.round(np.clip(lasting, 0, 1e15)), 0).astype(np.intp)
