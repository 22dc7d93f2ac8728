"""Noticing that samples come at another rate than the one that was set."""

from collections.abc import Callable

from slopeline.engine.clock import GAP_STEPS
from slopeline.frame import SECOND

AddFault = Callable[[str, str | None, int, str], None]
"""Takes a fault's kind, its channel if it has one, its time in nanoseconds, and a message."""

_TOLERANCE = 0.0015  # of the rate. A crystal is ten times better
_GROSS = 0.02
_STRIDES = 4  # in a row, which show a drift and not a single shift of the stamps
_QUICK = 200  # samples; a drift over fewer may be only a backlog that is catching up
_REGULAR_LOSSES = 16  # in a row, each after at most _CLOSE samples, which show a slower sensor
_CLOSE = 8


class DriftMonitor:
    """Follows how far the timestamps have drifted from the grid, and reports once.

    It looks at the latest strides of that drift, so it is as quick after hours as at the start.
    """

    _step: float  # the period that was set, in nanoseconds
    _patience: float
    _add_fault: AddFault
    _done: bool
    _first: tuple[int, float]  # a sample's number and its drift, at a stride's end
    _latest: tuple[int, float]
    _strides: int  # in a row in one direction, with the sign of that
    _losses: list[tuple[int, int]]  # the number of the sample after each, and its size

    def __init__(self, step: float, patience: float, add_fault: AddFault) -> None:
        self._step, self._patience, self._add_fault = step, patience, add_fault
        self._first = self._latest = 0, 0.0
        self._done, self._strides, self._losses = False, 0, []

    def drifted(self, index: int, drift: float, jitter: float, stamp: int) -> None:
        """Note that at sample `index`, the timestamps run `drift` nanoseconds behind the grid."""
        moved: float = drift - self._latest[1]
        if self._done or abs(moved) < (self._step + jitter) / 2:
            return
        too_fast = abs(moved) > _TOLERANCE * (index - self._latest[0]) * self._step
        self._latest, sign = (index, drift), 1 if moved > 0 else -1
        if too_fast and self._strides * sign > 0:
            self._strides += sign
        else:
            self._first, self._strides = self._latest, sign
        samples, total = index - self._first[0], drift - self._first[1]
        explained = (
            2 * jitter + self._patience + (GAP_STEPS if samples < _QUICK else 1) * self._step
        )
        if abs(self._strides) > _STRIDES and abs(total) > explained:
            self._report(total / samples, stamp)
        elif abs(drift) > _GROSS * index * self._step + explained + GAP_STEPS * self._step:
            self._report(drift / index, stamp)

    def skipped(self, index: int, lost: int, stamp: int) -> None:
        """Note that so many samples seem to be missing before sample `index`."""
        if self._losses and index - lost - self._losses[-1][0] > _CLOSE:
            self._losses.clear()
        self._losses = [*self._losses[1 - _REGULAR_LOSSES :], (index, lost)]
        sizes = [size for _, size in self._losses[1:]]
        if len(self._losses) == _REGULAR_LOSSES and max(sizes) <= min(sizes) + 1 and not self._done:
            self._report(sum(sizes) * self._step / (index - self._losses[0][0] - sum(sizes)), stamp)

    def _report(self, extra: float, stamp: int) -> None:
        """Warn that each step has been `extra` nanoseconds longer than it should."""
        self._done = True
        measured = SECOND / max(self._step + extra, self._step / 1000)
        self._add_fault(
            "wrong_rate",
            None,
            stamp,
            f"by {stamp / SECOND:.3f} s, samples come {'slower' if extra > 0 else 'faster'} than "
            f"the `rate` of {SECOND / self._step:g} Hz: at about {measured:.4g} Hz. Derivatives "
            "are scaled by `rate`, so correct or remove it, unless the stamps are what is wrong.",
        )
