"""For a feed with neither stamps nor `rate`, whose only times are those of arrival."""

from collections.abc import Callable

from slopeline.errors import Report

_AT_ONCE = 200_000  # nanoseconds; a shorter step shows our own speed, not the sensor's
_CURE = "If the sensor samples evenly, set `rate`. Otherwise send each sample's time as `t`."


class Bursts:
    """Tells which samples came in a burst. Their times are unknown, so no estimate may use them."""

    def __init__(
        self, report: Report, likely_time: Callable[[], str | None] = lambda: None
    ) -> None:
        self._report = report
        self._likely_time = likely_time
        self._last: int | None = None
        self._mean_step = 0.0

    def includes(self, arrived: int, alone: bool) -> bool:
        """Tell whether a sample came in a burst. It is `alone` if no other waited with it."""
        last, self._last = self._last, arrived
        if last is None:
            name = self._likely_time()
            cure = f"If {name!r} is their time, set `time` to that." if name else _CURE
            self._report(
                "unstamped",
                f"samples have no time, so any jitter in their arrival becomes noise. {cure}",
            )
            return False
        step, mean = arrived - last, self._mean_step or arrived - last
        self._mean_step = mean + (min(step, 20 * mean) - mean) / 16  # an outage counts for little
        if alone and step > max(_AT_ONCE, mean / 4):
            return False
        self._report("bursts", f"samples arrive in bursts, where the results are missing. {_CURE}")
        return True
