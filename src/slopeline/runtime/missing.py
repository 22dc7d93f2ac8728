"""Noticing a filter whose output is missing far more often than its input."""

from slopeline.engine import Outlet
from slopeline.runtime.wiring import WiredBlock

_HIGH = 0.1  # of the values
_ENOUGH_ROWS = 100
_ENOUGH_FAULTS = 5  # to blame them, and not its warm-up, for a filter that has given no value yet


class MissingMonitor:
    """Warns once. A filter's first rows are always missing, and do not count."""

    def __init__(self, wired: WiredBlock, inputs: list[Outlet]) -> None:
        self._wired = wired
        self._inputs = inputs
        self._done = False

    def look(self) -> None:
        out = self._wired
        faults = sum(e.gaps + e.missing - e.warm_up - e.trailing for e in self._inputs)
        rows = out.samples - out.warm_up if out.started else out.samples
        if self._done or rows < _ENOUGH_ROWS or faults < (1 if out.started else _ENOUGH_FAULTS):
            return
        blanked = out.missing - out.warm_up if out.started else rows
        inherited = max(e.missing - e.warm_up if e.started else rows for e in self._inputs)
        if blanked - inherited > _HIGH * rows:
            share = out.missing / out.samples
            self._done = True
            out.block.report(
                "often_missing",
                f"{share:.0%} of its values are missing, as each gap or bad sample in its input "
                "blanks a whole window. Raise `max_missing` (in diff, --max-missing) to fit "
                "across them. If samples are only stamped late, set the source's `rate`.",
            )
