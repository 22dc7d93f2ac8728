"""From another machine's clock to this one's, with no step in the times when the offset changes."""

from collections.abc import Sequence

from slopeline.frame import SECOND

_SLEW = 2e-4  # seconds a second, which is more than quartz clocks drift
_JUMP = 0.1  # seconds; a larger change shows that one of the clocks was set


class ClockOffset:
    def __init__(self, offset: float) -> None:
        self._offset = self._goal = offset
        self._last: float | None = None

    def measure(self, offset: float) -> bool:
        """Take a new estimate, in seconds. Returns whether the times will jump to it."""
        self._goal = offset
        if jumps := abs(offset - self._offset) > _JUMP:
            self._offset = offset
        return jumps

    def apply(self, stamps: Sequence[float]) -> list[int]:
        """Convert seconds on the other clock to nanoseconds on this one."""
        times = []
        for stamp in stamps:
            if self._goal != self._offset and self._last is not None and stamp > self._last:
                most = _SLEW * (stamp - self._last)
                self._offset += max(-most, min(self._goal - self._offset, most))
            self._last = stamp
            times.append(round((stamp + self._offset) * SECOND))
        return times
