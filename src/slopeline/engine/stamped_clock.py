"""The clock of a source without `rate`: its timestamps are trusted."""

from dataclasses import replace
from math import inf

import numpy as np

from slopeline.engine.clock import GAP_STEPS, Clock, WrapPeriod
from slopeline.engine.native import Longs, longs, nearest
from slopeline.errors import Report
from slopeline.frame import SECOND, Gap, Ints, Stream

_NEAR = 1.9  # a step within this factor of the stream's period is ordinary
_OFF = 1.25  # by this factor, the median makes the stream take it as its period
_AGREEING = 4  # alike steps in a row that show a new rate
_FIRST_GUESS = SECOND / 100  # at the period, to judge the very first step by
_TOO_MANY_GAPS = 12  # in a row; they show a new rate too, however uneven
_REMEMBERED = 63  # steps
_MARGIN = 1.001  # keeps a rounded timestamp from tipping a step of exactly a limit over it


class StampedClock(Clock):
    """Follows the period, the median of the latest 63 steps, and calls a much longer step a gap."""

    _max_gap: float  # 0 if the user has set none
    _steps: Ints  # a ring of the latest, without the gaps
    _count: int  # that have been put in it
    _odd: list[int]  # the latest steps since the last ordinary one
    _gaps_in_a_row: int
    _shortest: float  # the bounds of an ordinary step
    _longest: float

    def __init__(
        self,
        channels: tuple[str, ...],
        max_gap: float | None,
        wrap_period: WrapPeriod,
        report: Report,
    ) -> None:
        Clock.__init__(self, Stream(channels), wrap_period, report)
        self._max_gap = float(round((max_gap or 0) * SECOND))
        self._steps, self._odd = np.zeros(_REMEMBERED + 1, np.int64), []
        self._count = self._gaps_in_a_row = 0
        self._shortest, self._longest = 1.0, 0.0

    def _place(self, stamp: int) -> int:
        step = self._step_to(stamp)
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
        shortest, longest = self._shortest, 0.0 if self._odd else self._longest
        while row < stop and stamps[row] > last and shortest <= stamps[row] - last <= longest:
            ring[count & _REMEMBERED] = stamps[row] - last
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
