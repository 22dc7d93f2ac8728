"""The clock of a source with `rate`: samples are evenly spaced, and timestamps only show losses."""

from math import inf

from slopeline.engine.clock import Clock, WrapPeriod
from slopeline.engine.drift_monitor import AddFault, DriftMonitor
from slopeline.engine.native import NO_GAP, Longs, nearest
from slopeline.errors import Report
from slopeline.frame import SECOND, Gap, Stream

_ON_TIME = 0.25  # periods; a timestamp this near its expected time teaches nothing
_MEMORY = 4096  # samples over which the remembered jitter halves
_MAX_SLEW = 0.02  # periods a sample by which the grid may follow a drifting clock


class UniformClock(Clock):
    """Puts samples on an even grid that starts at the first timestamp and follows slow drift.

    A timestamp that is later than the jitter seen so far can explain means that samples were lost.
    `patience` is a lateness, in seconds, that is never taken for a loss. No filter may bridge a
    loss that makes a step longer than `max_gap` seconds.
    """

    _add_fault: AddFault
    _patience: float
    _max_gap: float
    _origin: int
    _index: int  # of the latest sample on the grid
    _offset: float  # how far timestamps run behind the grid, on average
    _slewed: int  # how far the grid has moved to follow them
    _jitter: float  # the largest recent error,
    _jitter_index: int  # and when it was
    _upset_index: int  # of the latest sample that was not on time
    _skipped_to: int  # the index after the latest loss whose count was sure
    _drift: DriftMonitor

    def __init__(
        self,
        channels: tuple[str, ...],
        rate: float,
        patience: float,
        max_gap: float | None,
        wrap_period: WrapPeriod,
        report: Report,
        add_fault: AddFault,
    ) -> None:
        Clock.__init__(self, Stream(channels, SECOND / rate, uniform=True), wrap_period, report)
        self._add_fault, self._patience = add_fault, patience * SECOND
        self._max_gap = (max_gap or inf) * SECOND * 1.001  # with room for a rounded timestamp
        self._begin(0)

    def hides_losses(self) -> bool:
        return self._recent_jitter() > _ON_TIME * self._period

    def advance(self, samples: int) -> bool:
        """Count samples that are exactly on time. Declines while a gap is pending."""
        if self._gap is not NO_GAP or self._held is not None or not self._started:
            return False
        self._index += samples
        self._last = self._grid_time()
        return True

    def _grid_time(self) -> int:
        return self._origin + nearest(self._index * self._period)

    def _begin(self, stamp: int) -> int:
        self._origin, self._offset, self._jitter = stamp, 0.0, 0.0
        self._index = self._slewed = self._jitter_index = self._upset_index = self._skipped_to = 0
        self._drift = DriftMonitor(self._period, self._patience, self._add_fault)
        return stamp

    def _place(self, stamp: int) -> int:
        self._index += 1
        time, period = self._grid_time(), self._period
        error = (stamp - time) - self._offset
        is_short: bool = self._step_to(stamp) <= self._max_gap
        if self._lost and not self._patience and nearest(error / period) != self._lost:
            self._lost = 0  # the source and the timestamps disagree on how many
        if not is_short:
            self._lost = 0
        if abs(error) <= _ON_TIME * period:
            return time
        sure = self._upset_index < self._index - 1 or self._skipped_to == self._index - 1
        self._upset_index = self._index
        jitter = self._recent_jitter()
        least = 0.5 if self._index > 16 else 0.75  # at first, the origin itself has jitter
        if error > max(least * period, 1.75 * jitter, self._patience):
            lost = nearest(error / period)
            is_whole = not self._patience and abs(error / period - lost) <= _ON_TIME
            self._skip(lost, stamp, sure and is_whole and is_short)
        else:
            self._learn(error, jitter, stamp)
        return self._grid_time()

    def _pass_exact(self, stamps: Longs, row: int, stop: int) -> int:
        origin, period, first, index = self._origin, self._period, row, self._index
        if abs(self._offset) <= _ON_TIME * period and 0 < stamps[row] - self._last <= 2 * period:
            while row < stop and stamps[row] == origin + nearest((index + 1) * period):
                row, index = row + 1, index + 1
        if row > first:
            self._index, self._last = index, stamps[row - 1]
        return row

    def _tolerates(self, step: int) -> bool:
        jitter = self._recent_jitter()
        if step == 0:  # a burst can share one timestamp, but not in a stream that has kept time
            return jitter > 2 * _ON_TIME * self._period or self._index - self._upset_index < 3
        return -step <= max(2 * jitter, self._patience, self._period / 2)

    def _is_jump(self, step: int) -> bool:
        excess = step - self.jump * self._period
        return excess > 0 and not self._patience and excess > 2 * self._recent_jitter()

    def _recent_jitter(self) -> float:
        return float(self._jitter * 0.5 ** ((self._index - self._jitter_index) / _MEMORY))

    def _skip(self, lost: int, stamp: int, sure: bool) -> None:
        """Pass over lost samples. Their count is `sure` if both sides of them lie on the grid."""
        self._index += lost
        self._upset_index = self._index
        if sure:
            self._skipped_to = self._index
        if self._gap != Gap.LOSS:  # or else the source knows of this loss, and has counted it
            self._gap, self._lost = Gap.LOSS, lost if sure else 0
            self._drift.skipped(self._index, lost, stamp)
            self._report(
                "lost",
                f"samples are missing before {stamp / SECOND:.6f} s, which restarts each filter "
                "whose `max_missing` does not cover them. "
                f"If the sensor does not sample at {self.stream.rate:g} Hz, correct `rate`.",
                lost,
            )

    def _learn(self, error: float, jitter: float, stamp: int) -> None:
        """Update the offset and the jitter, and slew the grid if the offset has grown large."""
        move = error / min(self._index + 1, 16)
        self._offset += move
        if abs(error - move) > jitter:
            jitter = abs(error - move)
            self._jitter, self._jitter_index = jitter, self._index

        if (excess := abs(self._offset) - self._period / 2 - jitter) > 0:
            slew = nearest(min(excess, _MAX_SLEW * self._period)) * (1 if self._offset > 0 else -1)
            self._origin += slew
            self._offset -= slew
            self._slewed += slew

        self._drift.drifted(self._index, self._slewed + self._offset, jitter, stamp)
