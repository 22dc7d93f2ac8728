"""A noise gate for an estimate: it tells motion from rest, or from a steady crawl."""

from math import inf

from slopeline.engine.native import isnan, sqrt

_SLOW_TIMES = 4.0, 6.0  # the slow mean's time constant over the fast one's: in motion, and at rest
_DRIFT = 0.19  # of the ripple's RMS; by this much the two means differ only in motion
_JUMP = 4.0  # times the ripple's RMS
_LOUD = 2.2  # times the expected noise; a larger ripple is motion
_MOST_RIPPLE, _MOST_APART = 7.0, 0.7  # times the noise, and times the ripple's RMS
_WIENER = 1.3  # times the expected noise, which is only an estimate
_RIPPLE_TIME, _HOLD_TIME = 1.5, 4.0  # in time constants
_MOST_ACTIVITY, _OPEN = 4.0, 2.2  # the gate begins to open at an activity of 1


class NoiseGate:
    """Follows an estimate with a fast and a slow running mean. Its ripple is what the first lacks.

    Differentiated noise averages out, and motion does not. So the gate opens at once when the means
    part by a share of the ripple, which needs no noise level. It also opens for a ripple that jumps
    or is far above the noise, and it closes slowly.
    """

    slow: float
    """The mean that stands for the estimate while the gate is closed."""
    _fast: float
    _power: float  # of the ripple
    _noise: float  # as it was over the same time, or more
    _activity: float
    _jump: float  # the activity of the ripple alone
    _rested: float  # rows for which it has been closed
    _rows: float  # since the latest missing value
    _age: float  # rows in all; at the very start it closes sooner

    def __init__(self) -> None:
        self._age = 0.0
        self.restart()

    def restart(self) -> None:
        self.slow = self._fast = self._power = self._noise = self._jump = self._rested = (
            self._rows
        ) = 0.0
        self._activity = _MOST_ACTIVITY

    def opening(self, value: float, time: float, noise: float) -> float:
        """Take an estimate, and return its weight from 0 to 1. `time` is in rows."""
        if not abs(value) < 1e150:
            self.restart()
            return 1.0
        self._rows, self._age = self._rows + 1, self._age + 1
        rows, early = self._rows, 1 + self._age / 4
        slow_time = min(_SLOW_TIMES[0] * time + self._rested, _SLOW_TIMES[1] * time)
        self._fast += (value - self._fast) / min(time, rows)
        self.slow += (value - self.slow) / min(slow_time, rows)
        self._noise = noise = max(noise, self._noise * (1 - 0.5 / min(_RIPPLE_TIME * time, rows)))
        # Both means stay near the estimate, so a large move is forgotten as soon as a small one.
        rms = sqrt(self._power)
        self._fast = _within(self._fast, value, _MOST_RIPPLE * noise)
        self.slow = _within(self.slow, self._fast, _MOST_APART * rms)
        ripple = value - self._fast
        activity = jump = inf
        if rms and noise:
            jump = abs(ripple) / (_JUMP * rms)
            parted = abs(self._fast - self.slow) / (_DRIFT * rms)
            activity = max(parted, jump, rms / (_LOUD * noise))
        self._jump = max(min(jump, _MOST_ACTIVITY), self._jump * (1 - 1 / min(time, early)))
        self._power += (ripple * ripple - self._power) / min(_RIPPLE_TIME * time, rows)
        held = self._activity * (1 - 1 / min(_HOLD_TIME * time, early))
        self._activity = max(min(activity, _MOST_ACTIVITY), held)
        weight = min(max((self._activity - 1) / (_OPEN - 1), 0.0), 1.0)
        self._rested = (self._rested + 1) * (1 - weight / time)
        return weight

    def blend(self, value: float, quiet: float, weight: float) -> float:
        """Mix in a quieter estimate, as far as noise explains its difference."""
        if isnan(quiet):
            return value
        return value + (1 - weight) * (_within(quiet, value, _MOST_RIPPLE * self._noise) - value)

    def denoised(self, value: float) -> float:
        """Return the latest estimate, with a Wiener gain on its ripple unless that jumped."""
        floor = _WIENER * self._noise
        gain = 1 - floor * floor / self._power if self._power > floor * floor else 0.0
        return self._fast + min(max(gain, self._jump - 1), 1.0) * (value - self._fast)


def _within(value: float, center: float, reach: float) -> float:
    return min(max(value, center - reach), center + reach)
