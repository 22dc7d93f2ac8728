"""The clock of a source without `rate`: its timestamps are trusted, unless they bunch up."""

from dataclasses import replace
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.engine.clock import GAP_STEPS, Clock, WrapPeriod
from slopeline.engine.native import NO_GAP, Longs, longs, nearest, rint
from slopeline.engine.quantiser import nearest_floats
from slopeline.errors import Report
from slopeline.frame import SECOND, Gap, Ints, Stream
from slopeline.kernels.period import ONE_SAMPLE, TIME_PASSED, step_evidence

_NEAR = 1.9  # a step within this factor of the stream's period is ordinary
_OFF = 1.25  # by this factor, the median makes the stream take it as its period
_AGREEING = 4  # alike steps in a row that show a new rate
_FIRST_GUESS = SECOND / 100  # at the period, to judge the very first step by
_TOO_MANY_GAPS = 12  # in a row; they show a new rate too, however uneven
_REMEMBERED = 63  # steps
_LATE = 1.5  # periods; a longer step may be a loss or a stall
_STEADY_STEPS, _EVEN_STEPS = 16, 8
_BACKLOG_STEPS = {ONE_SAMPLE: 0.8, 0: 0.125, TIME_PASSED: 0.025}  # periods, by the values' verdict
_AT_ONCE = 200_000  # nanoseconds; a shorter step may be a burst's
_BUNCH_RATIO, _LONGEST_BUNCH = 20, 256  # of a pause to the steps in a burst; and its rows
_SHORT_BUNCH = 64  # rows
_MARGIN = 1.001  # keeps a rounded timestamp from tipping a step of exactly a limit over it


class StampedClock(Clock):
    """Follows the period, the median of the latest 63 steps, and calls a much longer step a gap.

    A sender that stamps a backlog as it sends it gives a long step and then short ones, while its
    values go on as evenly as before. Those rows have no known time, and are made missing.
    """

    _max_gap: float  # 0 if the user has set none
    _step: int  # the latest
    _steps: Ints  # a ring of the latest, without the gaps
    _count: int  # that have been put in it
    _odd: list[int]  # the latest steps since the last ordinary one
    _gaps_in_a_row: int
    _shortest: float  # the bounds of an ordinary step
    _longest: float
    _steady: float  # the period before the latest long step,
    _behind: float  # and by how much the timestamps have been late since, if they are false
    _verdict: int  # on that step
    _at_once: float  # a step that belongs to a backlog whatever that verdict
    _most_ahead: float  # short steps that get further ahead than this show a new rate
    _is_judged: bool  # whether that step is the one to be placed next
    _count_before: int  # of steps then
    _unconfirmed: int  # samples that it lacked, if the next step is as before
    _is_bunched: bool  # whether every timestamp is part of a burst
    _since_bunch: int  # rows
    _doubts: int  # pauses in a row in which the values did move on, or that ended no burst
    _paused: int  # the timestamp after the latest pause in which no time seemed to pass
    _pause: int  # its length
    _paused_count: int  # `_even` then
    _mean_step: float  # of recent bursts and their pauses

    def __init__(
        self,
        channels: tuple[str, ...],
        max_gap: float | None,
        wrap_period: WrapPeriod,
        report: Report,
    ) -> None:
        Clock.__init__(self, Stream(channels), wrap_period, report)
        self._max_gap = rint((max_gap or 0) * SECOND)
        self._steps, self._odd = np.zeros(_REMEMBERED + 1, np.int64), []
        self._count = self._gaps_in_a_row = 0
        self._shortest, self._longest = 1.0, 0.0
        self._steady, self._is_bunched = 0.0, False
        self._begin(0)

    def _begin(self, stamp: int) -> int:
        self._behind = self._at_once = self._most_ahead = self._mean_step = 0.0
        self._is_judged, self._step = False, 0
        self._verdict = self._unconfirmed = self._since_bunch = 0
        self._paused_count = self._pause = self._doubts = 0
        self._paused = stamp
        if self._is_bunched:
            self._blank(stamp, self._steady)
        return stamp

    def _waits(
        self, stamps: Longs, values: NDArray[Any], row: int, count: int, final: bool
    ) -> bool:
        step = self._step_to(stamps[row] + self._wrapped)
        if self._max_gap == inf:  # these are a counter's edges
            return False
        if self._is_bunched:
            self._mean_step += (step - self._mean_step) / _STEADY_STEPS
            if step > (short := max(self._steady, self._mean_step) / 3):
                is_doubtful: bool = self._step > short
                is_doubtful |= self._evidence(values, row, step / self._steady) == TIME_PASSED
                self._doubts = self._doubts + 1 if is_doubtful else 0
            return False
        if not self._period:
            is_quick: bool = step < _AT_ONCE and self.jump < inf
            return is_quick and self._seeks_bunches(stamps, values, row, count, final)
        if step > _LATE * self._period:
            in_doubt = self._judge_long_step(stamps[row] + self._wrapped, step, values, row)
            if self._is_judged and (in_doubt or self._is_jump(step)):  # the next step will tell
                if row + 1 == count:
                    self._is_judged = final
                    return not final
                after = stamps[row + 1] - stamps[row]
                if 0 <= after < self._backlog_step():
                    self._verdict = ONE_SAMPLE
        elif step < self._shortest and not self._behind and self._count >= _STEADY_STEPS:
            self._judge_short_step(step, values, row)
        return False

    def _judge_short_step(self, step: int, values: NDArray[Any], row: int) -> None:
        """Put a gap after a set-back or a stall of about a period, if the values show one."""
        steps = self._latest(_EVEN_STEPS)
        is_steady: bool = max(steps[:-1]) < _NEAR * min(steps) and step < min(steps) / 2
        if is_steady and self._evidence(values, row, step / self._period) == ONE_SAMPLE:
            self._gap, self._lost = Gap.LOSS, 0
            self._report(
                "gaps",
                f"after {self._last / SECOND:.6f} s the stamps move on by less than the values do. "
                "The clock was set back or the sender was late, so the filters restart.",
            )

    def _note_pause(self, stamp: int, step: int) -> None:
        """Take the stream for bursts once abrupt pauses, in which no time passes, fill it."""
        before = self._latest(3)
        if len(before) == 3 and before[0] < before[1] < before[2] / 1.1:
            return  # as an encoder's edges are, when it slows down
        rows, span = self._even - self._paused_count, stamp - self._paused
        if self._paused_count and 0 < rows <= _SHORT_BUNCH and step < self._pause / 8:
            return  # which is only jitter within a burst
        if self._paused_count and 2 < rows <= _SHORT_BUNCH and 0 < span < 1.25 * step:
            self._is_bunched, self._steady = True, span / rows
            self._since_bunch = self._doubts = 0
            self._follow(float(nearest(self._steady)))
        self._paused, self._pause, self._paused_count = stamp, step, self._even

    def _seeks_bunches(
        self, stamps: Longs, values: NDArray[Any], row: int, count: int, final: bool
    ) -> bool:
        """Tell a fast sensor from bursts, at the start. Returns whether it takes more rows."""
        pauses, longest = [], self._step_to(stamps[row] + self._wrapped)
        for each in range(row + 1, min(count, row + 2 * _LONGEST_BUNCH)):
            step = stamps[each] - stamps[each - 1]
            if step > _BUNCH_RATIO * float(longest):
                pauses.append(each)
            elif (longest := max(longest, step)) >= _AT_ONCE:
                return False
            if len(pauses) == 2:
                periods = (stamps[pauses[0]] - stamps[pauses[0] - 1]) / longest
                rows = nearest_floats(values[max(pauses[1] - 7, row) : pauses[1] + 1, self.columns])
                if step_evidence(rows, periods) == TIME_PASSED:
                    return False
                if count - row < _SHORT_BUNCH and not final:
                    return True
                self._begin_bunches(stamps, row, min(max(row + _SHORT_BUNCH, each + 1), count))
                return False
        return not final and count - row < 2 * _LONGEST_BUNCH

    def _begin_bunches(self, stamps: Longs, row: int, stop: int) -> None:
        """Take the period from the bursts among these rows, less any with an outage or a wrap."""
        steps = [max(stamps[each] - stamps[each - 1], 0) for each in range(row + 1, stop)]
        ordered, mean = sorted(steps), sum(steps) / len(steps)
        longer: int = max(len([step for step in steps if step > mean]), 2)
        long = ordered[-1 - longer // 2] / 2  # of the usual pause, which most longer steps are
        pauses = [n for n in range(len(steps)) if steps[n] > long]
        bursts = [(sum(steps[a:b]), b - a) for a, b in pairwise(pauses)]  # nanoseconds and rows
        usual = sorted([time / rows for time, rows in bursts])[(len(bursts) - 1) // 2]
        whole = [burst for burst in bursts if 1 / _LATE <= burst[0] / burst[1] / usual <= _LATE]
        self._is_bunched = True
        self._steady = sum([burst[0] for burst in whole]) / sum([burst[1] for burst in whole])
        self._follow(float(nearest(self._steady)))

    def _judge_long_step(self, stamp: int, step: int, values: NDArray[Any], row: int) -> bool:
        """Ask the values whether time has passed, after steady steps or across a pause.

        Returns whether a stall would explain it as well as a loss, or an encoder that slows down.
        """
        if not (steps := self._latest(_STEADY_STEPS)):
            return False
        usual: float = sorted(steps)[len(steps) // 2]
        spread: float = sorted([abs(each - usual) for each in steps])[len(steps) * 3 // 4]
        is_steady: bool = 2 * len(steps) >= _STEADY_STEPS and spread <= usual / 2
        longest: float = max(_LATE * usual, usual + 4 * spread) if is_steady else GAP_STEPS * usual
        if longest > 2 * usual and len(steps) == _STEADY_STEPS and _keep_to_a_grid(steps):
            is_steady, usual = True, sum(steps) / len(steps)
            longest = 2 * usual
        if step < longest:
            return False
        verdict = self._evidence(values, row, step / usual)
        if verdict == TIME_PASSED:
            self._even = 0
        elif step < _LATE * self._step:  # no stall is as long as the step before it
            verdict = 0
        if verdict == ONE_SAMPLE and step > max(GAP_STEPS * usual, self._max_gap):
            self._note_pause(stamp, step)
        if self._is_bunched or not is_steady:
            return False
        in_doubt: bool = False
        trend: float = abs(steps[-1] - usual)
        if verdict == ONE_SAMPLE and trend > max(usual / 5, min(2 * spread, usual / 4)):
            verdict = 0  # as an encoder's edges are, when it slows down
            jitter: float = max([abs(steps[n] - steps[n - 1]) for n in range(1, len(steps) - 1)])
            in_doubt = trend < 2 * jitter and self.jump < inf
        self._unconfirmed = 0
        room: float = min(0.75 * usual, 4 * spread + usual / 20)  # which the end of a stall exceeds
        ordinary = [each for each in self._latest(_REMEMBERED) if abs(each - usual) < room]
        periods: float = step * len(ordinary) / sum(ordinary) if ordinary else step / usual
        is_whole: bool = abs(periods - nearest(periods)) < 0.1 + spread * periods / usual
        most_spread = usual / (3 if verdict == TIME_PASSED or periods > GAP_STEPS else 20)
        if verdict != ONE_SAMPLE and is_whole and spread < most_spread:
            is_counted = self._counted > 0 or (self.is_numbered and self._gap is NO_GAP)
            self._unconfirmed = 0 if is_counted else nearest(periods) - 1
        is_tight: bool = spread < usual / 5
        in_doubt = in_doubt or (is_tight and not (verdict or is_whole) and self.jump < inf)
        self._at_once = min(_AT_ONCE, usual / 4) if is_tight else 0.0
        self._verdict, self._steady, self._count_before = verdict, usual, self._count
        self._is_judged = True
        return in_doubt

    def _is_false(self, stamp: int, step: int) -> bool:
        """Follow a long step and its backlog. Returns whether this step is not the sensor's."""
        if self._is_bunched:
            self._since_bunch = 0 if step > _LATE * self._steady else self._since_bunch + 1
            self._is_bunched = self._since_bunch < _LONGEST_BUNCH and self._doubts < 3
            self._gap, self._lost = Gap.LOSS if not self._is_bunched else self._gap, 0
            return self._blank(stamp, self._steady)
        usual, is_first, self._is_judged = self._steady, self._is_judged, False
        self._behind += step - usual
        if is_first:
            self._most_ahead = 2 * usual + self._behind / 4
            if self._verdict == ONE_SAMPLE and step > GAP_STEPS * usual:
                self._gap, self._lost = Gap.LOSS, 0
            return self._verdict == ONE_SAMPLE and self._blank(stamp, usual)
        if self._unconfirmed and abs(step - usual) < usual / 2:
            why = f"by their stamps, samples are missing before {self._last / SECOND:.6f} s."
            self._report("lost", why, self._unconfirmed)
        self._unconfirmed = 0
        short = self._backlog_step()
        may_resume: bool = self._step < short and self._behind > 2 * usual  # after a loss within it
        if (step < short and self._behind > -self._most_ahead) or may_resume:
            self._count, self._odd, self._gaps_in_a_row = self._count_before, [], 0
            if self._behind > usual / 4 or step < usual / 8:
                return self._blank(stamp, usual)
            self._behind = 0.0
            return True
        if self._verdict == ONE_SAMPLE and self._behind > usual / 2:  # the clock has stepped
            self._gap, self._lost = Gap.LOSS, 0
        self._behind = 0.0
        return False

    def _backlog_step(self) -> float:
        """Return the step below which the rows after the latest long step are a backlog."""
        return max(self._steady * _BACKLOG_STEPS[self._verdict], self._at_once)

    def _blank(self, stamp: int, period: float) -> bool:
        self._blanks = True
        self._report(
            "bursts",
            f"at {stamp / SECOND:.6f} s the stamps tell when samples were sent, not when they were "
            "taken, so those values are missing. If the sensor samples evenly, set `rate` (in "
            f"diff, --rate), which puts them on its grid. It seems to be {SECOND / period:.4g} Hz.",
        )
        return True

    def _place(self, stamp: int) -> int:
        step = self._step_to(stamp)
        is_watched: bool = self._is_judged or self._behind != 0 or self._is_bunched
        is_false: bool = is_watched and self._is_false(stamp, step)
        self._step = step
        if is_false:
            return stamp
        if self._shortest <= step <= self._longest:
            self._remember(step)
            if len(self._odd):
                self._odd, self._gaps_in_a_row = [], 0
        elif self._is_gap(step):
            if self._max_gap:  # the user has said that nothing spans so long a step
                self._lost = 0
            elif self._lost or not self._gap:
                self._lost = max(nearest(min(step / self._period, 2.0**62)) - 1, self._lost)
            self._gap = max(self._gap, Gap.LONG_STEP)
            self._report(
                "gaps",
                f"a gap before {stamp / SECOND:.6f} s restarts each filter whose `max_missing` "
                "does not cover it. `max_gap` sets the longest step; if samples only arrive in "
                "bursts, set `rate` (in diff, --rate).",
            )
        return stamp

    def _pass_exact(self, stamps: Longs, row: int, stop: int) -> int:
        ring, last, count = longs(self._steps, _REMEMBERED + 1), self._last, self._count
        shortest, longest = self._shortest, min(self._longest, _LATE * self._period)
        if self._odd or self._behind or self._is_bunched:
            return row
        while row < stop and stamps[row] > last and shortest <= stamps[row] - last <= longest:
            ring[count & _REMEMBERED] = self._step = stamps[row] - last
            last, count, row = stamps[row], count + 1, row + 1
        self._last, self._count = last, count
        return row

    def _remember(self, step: int) -> None:
        longs(self._steps, _REMEMBERED + 1)[self._count & _REMEMBERED] = step
        self._count += 1

    def _latest(self, most: int) -> list[int]:
        ring = longs(self._steps, _REMEMBERED + 1)
        return [ring[n & _REMEMBERED] for n in range(max(self._count - most, 0), self._count)]

    def _median(self) -> float:
        steps = sorted(self._latest(_REMEMBERED))
        return steps[len(steps) // 2]

    def _is_gap(self, step: int) -> bool:
        """Judge a step that is not ordinary, and follow any change of rate that it shows."""
        usual = self._median() if self._count else float(step)
        gap = step > (self._max_gap or GAP_STEPS * usual) * _MARGIN
        if gap and not self._max_gap and self._is_slowing(step):
            gap = False
        if self._count == 1 and not self._max_gap and usual > GAP_STEPS * float(step) * _MARGIN:
            self._count = 0  # the very first step turns out to have been the gap
            self._follow(step)
            return True

        self._odd = [*self._odd[1 - _TOO_MANY_GAPS :], step]
        self._gaps_in_a_row = self._gaps_in_a_row + 1 if gap else 0
        latest = self._odd[-_AGREEING:]
        agree = len(latest) == _AGREEING and max(latest) <= 1.1 * min(latest)
        if agree or self._gaps_in_a_row >= _TOO_MANY_GAPS:
            self._count = 0
            for each in latest if agree else self._odd:
                self._remember(each)
        elif not gap:
            self._remember(step)
        if self._count and not self._period / _OFF <= self._median() <= self._period * _OFF:
            self._follow(self._median())
        return gap

    def _is_jump(self, step: int) -> bool:
        return step > max(self.jump * (self._period or _FIRST_GUESS), self._max_gap) * _MARGIN

    def _trusted_period(self) -> float:
        """Return 0 after a single step, which may be an outlier's."""
        return self._period if self._count > 1 else 0.0

    def _is_slowing(self, step: int) -> bool:
        """Tell whether steps grow steadily, as on a logarithmic grid, and outrun their median."""
        steps = [*self._latest(_AGREEING), step]
        for n in range(len(steps) - 1):
            if not steps[n] < steps[n + 1] <= 2 * steps[n]:
                return False
        return len(steps) > _AGREEING

    def _follow(self, period: float) -> None:
        self._period, self.stream = period, replace(self.stream, step=float(period))
        self._shortest, self._longest = period / _NEAR, min(period * _NEAR, self._max_gap or inf)


def _keep_to_a_grid(steps: list[int]) -> bool:
    """Tell whether steps are those of even samples whose delays differ by under a period."""
    mean: float = sum(steps) / len(steps)
    delay, least, most = 0.0, 0.0, 0.0
    for step in steps:
        delay += step - mean
        least, most = min(least, delay), max(most, delay)
    return most - least < 1.25 * mean  # with room for the error of that mean
