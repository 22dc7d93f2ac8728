"""The clock of a source with `rate`: samples are evenly spaced, and timestamps come late."""

from math import inf
from typing import Any

from numpy.typing import NDArray

from slopeline.engine.clock import Clock, WrapPeriod
from slopeline.engine.drift_monitor import AddFault, DriftMonitor
from slopeline.engine.native import NO_GAP, Longs, nearest
from slopeline.engine.time_fit import BEAT, TimeFit
from slopeline.errors import Report
from slopeline.frame import SECOND, Gap, Stream
from slopeline.kernels.period import ONE_SAMPLE

_MOST_AHEAD = 4096  # rows that may wait to show whether a late sample began a backlog
_MOST_CALM = 64  # of those, that stay as late, before that counts as lasting
_MOST_BURSTS = 8  # the same, where they come in bursts
_SHORTEST_BEAT = 256  # samples; slips that come oftener are those of a wrong rate
_PRECISE = 0.002  # periods; a stall hardly ever ends so near a sample's time


class UniformClock(Clock):
    """Numbers the samples, and gives each the time that a `TimeFit` has for its number.

    A late timestamp means either a loss or a delay. So its row waits for the next ones: a backlog
    catches up, and what stays late was lost. With `seq`, nothing was, and the clock has stepped.
    `patience` is a lateness, in seconds, that is never taken for a loss. No filter may bridge a
    loss that makes a step longer than `max_gap` seconds.
    """

    _add_fault: AddFault
    _patience: float
    _max_gap: float
    _fit: TimeFit
    _drift: DriftMonitor
    _lateness: float  # that the next row has for good, or 0
    _backlog: int  # rows to come whose delay has been accounted for
    _is_unplaced: bool  # whether those may lie on either side of a loss
    _was_undecided: bool  # whether the last row was late, and went on with none to compare
    _has_ties: bool
    _burst: int  # rows in the latest backlog,
    _burst_end: int  # and the number of its last sample
    _stepped: int  # periods by which the timestamps have moved on with no loss
    _beat_at: int  # the number of the sample at which the link last slipped
    _at_once: int  # steps in a row of under half a period
    _first_backlog: int  # rows that came in one burst with the first after a reset,
    _first_delay: int  # and by how much that shows the first to be late
    _values_go_on: bool  # as `_goes_on` has found for the next row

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
        self._add_fault, self._patience, self._has_ties = add_fault, patience * SECOND, False
        self._max_gap = (max_gap or inf) * SECOND * 1.001  # with room for a rounded timestamp
        self._first_delay, self._first_backlog = 0, 0
        self._begin(0)

    def hides_losses(self) -> bool:
        return self._fit.jitter > self._period / 2

    def advance(self, samples: int) -> bool:
        """Count samples that are exactly on time. Declines while a gap is pending."""
        if self._gap is not NO_GAP or self._held is not None or not self._started:
            return False
        self._fit.index += samples
        self._last, self._at_once = self._fit.time(), 0
        return True

    def _begin(self, stamp: int) -> int:
        self._fit = TimeFit(stamp - self._first_delay, self._period)
        self._drift = DriftMonitor(self._period, self._patience, self._add_fault)
        self._lateness, self._backlog = 0.0, self._first_backlog
        self._burst = self._burst_end = self._at_once = self._beat_at = self._stepped = 0
        self._is_unplaced = self._was_undecided = self._values_go_on = False
        return self._fit.origin

    def _waits_to_begin(self, stamps: Longs, row: int, count: int, final: bool) -> bool:
        """Find the end of a burst that begins here, as only its last timestamp is on time."""
        last, stop = row, min(count, row + _MOST_AHEAD) if self.jump < inf else row
        while last + 1 < stop and 0 < stamps[last + 1] - stamps[last] < self._period / 2:
            last += 1
        self._first_backlog = last - row
        self._first_delay = nearest((last - row) * self._period) - (stamps[last] - stamps[row])
        return last + 1 == count and not final

    def _late_limit(self) -> float:
        """Return the delay beyond which a sample may follow a loss."""
        jitter = self._period if self._fit.index < 16 else 1.5 * self._fit.jitter
        if self.jump == inf:  # no row can wait, so any delay that has been usual must pass
            jitter = max(min(jitter, 0.75 * self._period), 1.5 * self._fit.jitter, self._patience)
            return max(self._period / 2, jitter)
        if self.is_numbered and self._is_bursty():  # a burst leaves up to a period after its last
            return 0.95 * self._period
        return min(max(self._period / 2, jitter), 0.75 * self._period)

    def _waits(
        self, stamps: Longs, values: NDArray[Any], row: int, count: int, final: bool
    ) -> bool:
        if self._backlog:
            return False
        fit, period, limit = self._fit, self._period, self._late_limit()
        if self._lost and fit.delay(stamps[row] + self._wrapped, 1 + self._lost) < -limit:
            self._lost = 0  # the source and the timestamps disagree on how many
        delay = fit.delay(stamps[row] + self._wrapped, 1 + self._lost)
        has_crept: bool = delay - fit.recent < period / 2 and self._gap is NO_GAP  # as drift does
        has_crept = has_crept and fit.jitter < period / 2
        self._lateness = delay if delay > limit and not has_crept else 0.0
        if not self._lateness:
            return False
        self._values_go_on = False
        off_grid = abs(delay - nearest(delay / period) * period)
        is_plain = max(off_grid, fit.jitter) <= _PRECISE * period and delay < self.jump * period
        if is_plain and not (self._burst or self._goes_on(values, row)):
            return False
        if self.jump < inf and self._looks_ahead(stamps, row, count, final):
            return True
        self._values_go_on = self._lateness > 0 and self._goes_on(values, row)
        return False

    def _goes_on(self, values: NDArray[Any], row: int) -> bool:
        """Tell whether a late row's values are those of the very next sample."""
        return self._evidence(values, row, 1 + self._lateness / self._period) == ONE_SAMPLE

    def _is_bursty(self) -> bool:
        return self._burst > 0 and self._fit.index - self._burst_end <= self._burst

    def _looks_ahead(self, stamps: Longs, row: int, count: int, final: bool) -> bool:
        """Follow a late sample's successors while they catch up. Returns whether it needs more."""
        fit, period, limit, first = self._fit, self._period, self._late_limit(), self._lateness
        needed: int = 3 if fit.index < 16 else 1
        if fit.jitter > period / 10:
            needed = 1 + nearest(min(12 * fit.jitter / period, _MOST_CALM))
        is_bursty: bool = self._is_bursty()
        if is_bursty:  # so the next burst may yet catch up
            needed = min(max(needed, 3), _MOST_BURSTS)
        least, lowest, calm, each, total, rows = first, row, 0, row, first, 1
        has_waited: bool = False
        is_cut_short: bool = False
        wrapped, before = self._wrapped, stamps[row] + self._wrapped
        while calm < needed and least > limit and each - row < _MOST_AHEAD:
            if (each := each + 1) == count:
                if not final:
                    return True
                break
            if stamps[each] < stamps[each - 1]:
                wrap: int = self._wrap_period(stamps[each] + wrapped, before, period, wrapped)
                wrapped += wrap
            stamp = stamps[each] + wrapped
            delay = fit.delay(stamp, 1 + self._lost + each - row)
            if delay < -limit - fit.jitter:  # which tells of another fault
                is_cut_short = True
                break
            is_apart: bool = stamp - before > period / 2
            has_waited, before = has_waited or is_apart, stamp
            calm = 0 if delay < least - period / 10 - fit.jitter / 2 else calm + is_apart
            total, rows = total + delay, rows + 1
            if delay < least:
                least, lowest = delay, each
        is_undecided: bool = each == count and (self.is_numbered or is_bursty)
        is_undecided = (is_undecided or (is_cut_short and is_bursty)) and not calm
        if is_undecided and (lowest > row or not self._was_undecided):
            self._lateness, self._backlog, self._is_unplaced = 0.0, 1 + lowest - row, lowest == row
        elif least <= limit:
            self._lateness, self._backlog = 0.0, lowest - row
            if has_waited:  # so it was no burst, but jitter
                fit.jitter = max(fit.jitter, min(first, 1.5 * fit.jitter + period / 20))
        elif total / rows - fit.mean < period / 2:  # on average, it is as late as ever
            self._lateness = 0.0
        else:
            has_caught_up: bool = first - least > period / 2 + min(fit.jitter, period / 4)
            may_be_jitter: bool = first < max(1.25 * fit.jitter, 0.9 * period)
            self._is_unplaced = is_bursty or has_caught_up or may_be_jitter
            self._lateness, self._backlog = least, 1 + lowest - row
        self._was_undecided = is_undecided
        if first - least > period / 2 + fit.jitter:
            self._burst = max(1 + lowest - row, self._burst if self._lateness else 0)
        if first - least > period / 2 + fit.jitter or is_bursty:
            self._burst_end = fit.index + 1 + self._lost + lowest - row + nearest(least / period)
        return False

    def _place(self, stamp: int) -> int:
        fit, step = self._fit, self._step_to(stamp)
        self._at_once = self._at_once + 1 if step < self._period / 2 else 0
        if fit.is_first_burst and step >= self._period / 2:
            fit.is_first_burst = False
            if self._has_ties and not stamp % step:
                fit.allow_for_tick(step)
        if fit.is_first_burst:
            self._burst = self._burst_end = fit.index + 1
        fit.skip(1 + self._lost)
        if self._lateness and self._is_beat():
            fit.slip(self._lateness)
            self._lateness, self._beat_at = 0.0, fit.index
            self._drift.drifted(fit.index, fit.offset - fit.first_offset, fit.jitter, stamp)
        elif self._lateness:
            self._skip(stamp, self._gap is NO_GAP)
        elif self._gap is not NO_GAP and not self._lost and not self._backlog:
            fit.anchor(fit.delay(stamp, 0), 1)
        if fit.is_set_back or (self._unplaced and self._gap is NO_GAP):
            self._gap, self._lost = Gap.LOSS, 0
        if self._gap is not NO_GAP and step > self._max_gap:
            self._lost = 0
        self._has_ties = self._has_ties or stamp == self._last
        if fit.jitter:
            fit.average(stamp)
        if self._backlog:
            self._backlog -= 1
            self._blanks, self._is_unplaced = (
                self._is_unplaced,
                self._is_unplaced and self._backlog > 0,
            )
        elif fit.learn(stamp, self.jump == inf, self._at_once > 1):
            self._drift.drifted(fit.index, fit.offset - fit.first_offset, fit.jitter, stamp)
        if fit.has_slipped and not self.is_numbered:  # which a sample too many would explain too
            self._gap, self._lost = Gap.LOSS, 0
        fit.has_slipped = False
        return fit.time()

    def _is_beat(self) -> bool:
        """Tell whether a lasting lateness is one beat of the link's, as the values show."""
        is_plain: bool = self._gap is NO_GAP and not (self._is_unplaced or self._patience)
        is_small: bool = self._lateness < BEAT * self._period and self._values_go_on
        return is_plain and is_small and self._fit.index - self._beat_at > _SHORTEST_BEAT

    def _skip(self, stamp: int, is_new: bool) -> None:
        """Account for a lateness that lasts. It `is_new` if the source has told of no gap here."""
        fit, period, late, at = self._fit, self._period, self._lateness, stamp / SECOND
        spare = min(fit.jitter, period) / 4
        lost = max(nearest((late - spare) / period), 1)
        is_whole = abs(late - spare - lost * period) <= period / 4 + spare
        sure = is_new and is_whole and fit.jitter < 0.6 * period and not self._patience
        has_stepped = self.is_numbered and (is_new or self._lost > 0) and not self._patience
        self._gap, self._lateness = Gap.LOSS, 0.0
        sure = sure and not (self._is_unplaced or has_stepped or self._values_go_on)
        self._lost = lost if sure else 0
        rate = f"If the sensor does not sample at {self.stream.rate:g} Hz, correct `rate`."
        if has_stepped:
            fit.origin += nearest(late)
            self._report(
                "gaps",
                f"at {at:.6f} s the stamps move on by {late / SECOND:.3g} s, though `seq` shows no "
                f"loss. The sensor paused or its clock was set, so the filters restart. {rate}",
            )
        else:
            offset = fit.offset
            fit.skip(lost)
            if not (sure and lost < _MOST_CALM):
                fit.anchor(late - lost * period - (fit.offset - offset), 1 + lost)
            if is_new or not (self._patience or self._counted):  # or else the source has counted it
                self._report(
                    "lost",
                    f"samples are missing before {at:.6f} s, which restarts each filter whose "
                    f"`max_missing` does not cover them. {rate}",
                    lost,
                )
        if is_new:
            self._stepped += lost * has_stepped
            self._drift.skipped(fit.index + self._stepped, lost, stamp)

    def _pass_exact(self, stamps: Longs, row: int, stop: int) -> int:
        fit, step = self._fit, stamps[row] - self._last
        if not fit.is_exact or self._backlog or not self._period / 2 <= step <= 2 * self._period:
            return row
        origin, period, first, index = fit.origin, self._period, row, fit.index
        while row < stop and stamps[row] == origin + nearest((index + 1) * period):
            row, index = row + 1, index + 1
        if row > first:
            fit.index, fit.is_first_burst, self._last = index, False, stamps[row - 1]
            self._at_once = 0
        return row

    def _tolerates(self, step: int) -> bool:
        if self._backlog or (step == 0 and self._fit.is_first_burst):
            return True
        early = max(self._fit.jitter if step or self.jump == inf else 0.0, self._patience)
        return -self._fit.delay(self._last + step, 1 + self._lost) <= max(self._period / 2, early)

    def _expects_ties(self) -> bool:
        return self._has_ties

    def _may_tie(self) -> bool:
        return self._has_ties or self.is_numbered or self._patience > 0

    def _keeps_count(self) -> bool:
        return self.is_numbered

    def _is_jump(self, step: int) -> bool:
        periods: float = self.jump + (self._burst if self._is_bursty() else 0)
        return not self._patience and step > periods * self._period + 2 * self._fit.jitter
