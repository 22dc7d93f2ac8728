"""What every clock does about timestamps that fail to advance: wraps, repeats, outliers, resets."""

from collections import deque
from collections.abc import Callable
from math import inf, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.engine.native import (
    NO_GAP,
    Longs,
    copy_rows,
    holds_floats,
    longs,
    new_frame,
    new_times,
    rows_of,
)
from slopeline.engine.quantiser import nearest_floats
from slopeline.errors import Report
from slopeline.frame import SECOND, Floats, Frame, Gap, Ints, Stream
from slopeline.kernels.period import ONE_SAMPLE, may_go_on, step_evidence

GAP_STEPS = 5  # usual sample periods that a step may last before it is a gap
SHORT_JUMP = 2.5  # periods; for `Clock.jump`, where waiting costs nothing
_PROOF = 3  # timestamps that must run on from a jump back to show that the clock was reset
_EVIDENCE = 8  # rows of values that may tell how much time has passed
_LONGEST_STEP = 2**63 - 1
_BEGIN, _PLACE, _DROP, _HOLD = range(4)  # what may become of a row

WrapPeriod = Callable[[int, int, float, int], int]
"""From a timestamp, the one before, the usual period and past wraps, to this wrap's length or 0."""


def longest_silence(step: float, least: float = 1.0) -> float:
    """Return the seconds to wait for a sample that is due every `step` nanoseconds."""
    return max(least, GAP_STEPS * step / SECOND)


class Clock:
    """Gives each sample its time, and cuts frames at gaps. All times are in nanoseconds.

    It judges each timestamp from those before it, so the result is the same for any chunking.
    """

    stream: Stream
    jump: float
    """After a step of more than so many periods, a row waits for the next timestamp to show
    whether its own is an outlier. With inf, no row waits for being late."""
    holds_jump: bool
    """Whether such a row, or a late one, is waiting, so that `release` can give it."""
    is_numbered: bool
    """Whether `seq` vouches that each row is a new sample, and tells of every loss."""
    columns: slice
    """Those of the values that are the sensor's."""
    blanked: float
    """The time of the latest row whose values it has made missing."""
    _blanks: bool  # whether the row just placed has no known time, so that its values must go
    _period: float  # the stream's
    _wrap_period: WrapPeriod
    _report: Report
    _started: bool
    _last: int  # the latest accepted timestamp
    _wrapped: int  # what the counter has lost by wrapping
    _gap: Gap  # for the next frame to carry
    _lost: int  # the samples in that gap, if it is nothing else and their number is sure
    _counted: int  # those that the source has counted as lost
    _backward: int  # timestamps in a row that went back
    _held: tuple[Ints, NDArray[Any]] | None  # rows that may be an outlier or begin a reset
    _values: deque[NDArray[Any]]  # the latest that were fed
    _even: int  # how many of their rows follow each other with no known loss or dropped row
    _unplaced: int  # new samples that have just been dropped for their timestamps
    _hole_start: int  # the timestamps around the latest long step
    _hole_stop: int

    def __init__(self, stream: Stream, wrap_period: WrapPeriod, report: Report) -> None:
        self.stream, self._period = stream, stream.step
        self._wrap_period, self._report = wrap_period, report
        self.jump, self.holds_jump, self._held = inf, False, None
        self._started, self._gap, self.columns = False, NO_GAP, slice(None)
        self.is_numbered, self._blanks, self.blanked = False, False, -inf
        self._last = self._wrapped = self._lost = self._counted = self._backward = 0
        self._values, self._even, self._unplaced = deque(maxlen=_EVIDENCE), 0, 0
        self._hole_start = self._hole_stop = 0

    def hides_losses(self) -> bool:
        """Tell whether a sample could go missing without a trace in the results' times."""
        return False

    def feed(self, t: Ints, values: NDArray[Any]) -> list[Frame]:
        if self._held is not None:
            t, values = np.concatenate((self._held[0], t)), np.concatenate((self._held[1], values))
            self._held, self.holds_jump = None, False
        return self._place_all(t, values, False)

    def release(self) -> list[Frame]:
        """Wait no longer for the timestamp after a forward jump."""
        if not self.holds_jump or self._held is None:
            return []
        held, self._held, self.holds_jump = self._held, None, False
        return self._place_all(held[0], held[1], True)

    def interrupt(self, lost: int = 0) -> None:
        """Note that samples were lost here, `lost` of them if known; or that the stream ended."""
        if self._held is not None:
            self._report_dropped(len(self._held[0]))
            self._held, self.holds_jump = None, False
        if self._started:
            self._gap, self._lost = Gap.LOSS, 0 if self._gap else lost
            self._counted += lost

    def begin_with_gap(self) -> None:
        """Note that another clock has timed the samples before."""
        self._gap = Gap.LOSS

    def _place_all(self, t: Ints, values: NDArray[Any], final: bool) -> list[Frame]:
        count = len(t)
        stamps, times = longs(t, count), t  # which is copied if a time differs from its timestamp
        placed, given = stamps, values
        frames: list[Frame] = []
        dropped: list[int] = []  # of the rows from `start` on, counted from there
        stream, gap, lost, start, stop = self.stream, NO_GAP, 0, 0, count
        row: int = -1
        while (row := row + 1) < count:
            if (
                count - row > 2
                and self._started
                and self._gap is NO_GAP
                and not (self._wrapped or self._backward or self._unplaced)
            ):
                passed = self._pass_exact(stamps, row, count - 1)
                row, self._even = passed, self._even + passed - row
            verdict = self._judge(stamps, row, count, final)
            if verdict == _PLACE and self._is_copy(stamps[row] + self._wrapped, given, row):
                self._report_dropped(1)
                verdict = _DROP
            if verdict == _PLACE and self._waits(stamps, given, row, count, final):
                self.holds_jump, verdict = True, _HOLD
            if verdict == _HOLD:
                self._held, stop = (t[row:].copy(), values[row:].copy()), row
                break
            if verdict == _DROP:
                self._note_dropped(stamps[row] + self._wrapped, given, row)
                dropped.append(row - start)
                continue
            stamp = stamps[row] + self._wrapped
            if self._unplaced:
                self._seek_room(stamp)
            time = self._begin(stamp) if verdict == _BEGIN else self._place(stamp)
            if self._blanks:
                if values is given:
                    values = given.copy() if holds_floats(given) else given.astype(object)
                values[row, self.columns], self._blanks, self.blanked = nan, False, time
            if time != stamps[row]:
                if times is t:
                    copy_rows(t, times := new_times(count), 0)
                    placed = longs(times, count)
                placed[row] = time
            if self._started and stamp - self._last > 1.5 * self._period:
                self._hole_start, self._hole_stop = self._last, stamp
            self._last, self._backward, self._unplaced, self._started = stamp, 0, 0, True
            self._even = 1 if self._lost and self._gap is Gap.LOSS else self._even + 1
            if self._gap is not NO_GAP or self.stream is not stream:
                if row - start > len(dropped):
                    frames.append(_run(times, values, start, row, dropped, stream, gap, lost))
                start, dropped, stream, gap, lost = row, [], self.stream, self._gap, self._lost
                self._gap, self._lost, self._counted = NO_GAP, 0, 0
        if stop - start > len(dropped):
            frames.append(_run(times, values, start, stop, dropped, stream, gap, lost))
        if stop > _EVIDENCE:  # a view would keep the whole chunk in memory
            self._values.append(given[stop - _EVIDENCE : stop].copy())
        elif stop:
            self._values.append(given if stop == count else given[:stop])
        return frames

    def _recent(self, values: NDArray[Any], row: int, count: int) -> Floats:
        """Return so many rows of the sensor's values, the last of which is at `row`."""
        tables = [each[-count:] for each in [*self._values, values[: row + 1]]]
        return nearest_floats(np.concatenate(tables)[-count:, self.columns])

    def _evidence(self, values: NDArray[Any], row: int, periods: float) -> int:
        """Return what the values up to `row` say of a step of so many periods before it."""
        return step_evidence(self._recent(values, row, min(self._even + 1, _EVIDENCE)), periods)

    def _is_copy(self, stamp: int, values: NDArray[Any], row: int) -> bool:
        """Tell whether a row of a moving signal has come twice, with the same timestamp."""
        if stamp != self._last or self._even < 2 or self._may_tie():
            return False
        a, b, c = self._recent(values, row, 3)
        return np.array_equal(b, c, equal_nan=True) and not np.array_equal(a, b, equal_nan=True)

    def _note_dropped(self, stamp: int, values: NDArray[Any], row: int) -> None:
        """Count a dropped row as a new sample, unless it seems to be an old one or none at all."""
        is_new: bool = self.is_numbered
        if not is_new and self._even > 1:
            rows = self._recent(values, row, min(self._even + 1, _EVIDENCE))
            is_overtaken: bool = self._hole_start < stamp < self._hole_stop
            is_new = step_evidence(rows, 2.0) == ONE_SAMPLE or (
                may_go_on(rows) and not is_overtaken
            )
        self._unplaced += is_new
        self._even = 0

    def _seek_room(self, stamp: int) -> None:
        """Put a gap here, unless the step has room for the new samples that were dropped."""
        if self._step_to(stamp) < (self._unplaced + 0.9) * self._period:
            self._gap, self._lost = Gap.LOSS, 0

    def _judge(self, stamps: Longs, row: int, count: int, final: bool) -> int:
        """Decide what becomes of a row. If it is `final`, no timestamp follows the last."""
        if not self._started:
            return _BEGIN
        stamp = stamps[row] + self._wrapped
        if stamp <= self._last:
            return self._judge_backward(stamps, row, count, final)
        if self._keeps_count() or not self._is_jump(self._step_to(stamp)):
            return _PLACE
        if row + 1 == count:
            self.holds_jump = not final
            return _PLACE if final else _HOLD
        return _DROP if self._is_outlier(stamp, stamps[row + 1] + self._wrapped) else _PLACE

    def _judge_backward(self, stamps: Longs, row: int, count: int, final: bool) -> int:
        """Tell a wrap, jitter, an outlier and a reset apart, by the next few timestamps."""
        stamp, stop = stamps[row] + self._wrapped, min(row + _PROOF, count)
        period: int = self._wrap_period(stamp, self._last, self._period, self._wrapped)
        self._wrapped += period
        if period or self._tolerates(stamp - self._last):
            return _PLACE
        if not self._runs_on(stamps, row, stop):
            if self._keeps_count():
                return _PLACE
            self._report_dropped(1)
            self._backward += stamp < self._last
            if self._backward > 1:  # the clock may have been set back a little
                self._gap, self._lost = Gap.LOSS, 0
            return _DROP
        if stop - row < _PROOF:
            return _HOLD
        if self._waits_to_begin(stamps, row, count, final):
            self.holds_jump = True
            return _HOLD
        self._gap, self._lost, self._wrapped = Gap.LOSS, 0, 0
        self._report(
            "clock_resets",
            f"the clock went back from {self._last / SECOND:.6f} s to {stamp / SECOND:.6f} s, so "
            "the filters restart. If it is a counter that wraps, set `time_bits`.",
        )
        return _BEGIN

    def _runs_on(self, stamps: Longs, row: int, stop: int) -> bool:
        """Tell whether these timestamps rise, from well before the last accepted one."""
        for each in range(row, stop):
            if self._last - self._wrapped - stamps[each] <= GAP_STEPS * self._trusted_period():
                return False
            step = stamps[each] - stamps[each - 1] if each > row else 1
            if step < 0 or (step == 0 and not self._expects_ties()):
                return False
        return True

    def _is_outlier(self, stamp: int, after: int) -> bool:
        """Tell whether the next timestamp goes on from the last as if this one had never been."""
        last = self._last
        if self._period:
            goes_on = last <= after < stamp and not self._is_jump((after - last) // 2)
        else:  # these are the first three
            goes_on = 0 < GAP_STEPS * float(after - last) < stamp - last
        if goes_on:
            self._report(
                "dropped_stamps",
                f"dropped a sample whose stamp, {stamp / SECOND:.6f} s, lies ahead of those "
                "after it.",
            )
        return goes_on

    def _step_to(self, stamp: int) -> int:
        """Return the time since the last timestamp, which is cut to 64 bits."""
        step = stamp - self._last
        return step if stamp <= self._last or 0 < step < _LONGEST_STEP else _LONGEST_STEP

    def _report_dropped(self, count: int) -> None:
        cure = " If the stamps are only coarse, set `rate` (in diff, --rate)."
        self._report(
            "dropped_stamps",
            f"dropped a sample whose stamp is not after {self._last / SECOND:.6f} s."
            + ("" if self.stream.uniform else cure),
            count,
        )

    def _begin(self, stamp: int) -> int:
        """Return the time of the first sample, or of the first after a reset."""
        return stamp

    def _waits(
        self, stamps: Longs, values: NDArray[Any], row: int, count: int, final: bool
    ) -> bool:
        """Prepare to place a row, or return True if it takes later timestamps to do so."""
        raise NotImplementedError

    def _waits_to_begin(self, stamps: Longs, row: int, count: int, final: bool) -> bool:
        """Do `_waits` for the first row after a reset."""
        return False

    def _keeps_count(self) -> bool:
        """Tell whether a sample's time is known whatever its own timestamp says."""
        return False

    def _expects_ties(self) -> bool:
        return False

    def _may_tie(self) -> bool:
        """Tell whether two samples may well share both timestamp and values."""
        return False

    def _place(self, stamp: int) -> int:
        """Return the time of the next sample, and set `_gap` if one comes before it."""
        raise NotImplementedError

    def _pass_exact(self, stamps: Longs, row: int, stop: int) -> int:
        """Do `_place` for a run of timestamps that are plainly their own times. Returns its end."""
        raise NotImplementedError

    def _is_jump(self, step: int) -> bool:
        raise NotImplementedError

    def _trusted_period(self) -> float:
        return self._period

    def _tolerates(self, step: int) -> bool:
        """Tell whether a step of zero or less is only jitter."""
        return False


def _run(
    times: Ints,
    values: NDArray[Any],
    start: int,
    stop: int,
    dropped: list[int],
    stream: Stream,
    gap: Gap,
    lost: int,
) -> Frame:
    """Make a frame of the rows from `start` to `stop`, less those that were dropped."""
    if stop - start < len(times):
        times, values = rows_of(times, start, stop), values[start:stop]
    if dropped:
        times, values = np.delete(times, dropped), np.delete(values, dropped, axis=0)
    return new_frame(times, values, stream, gap, lost)
