from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

import numpy as np
from pydantic import Field

from slopeline.block import Block
from slopeline.block.settings import Rate
from slopeline.errors import SettingError
from slopeline.frame import SECOND, Floats, Frame, Gap, Ints, Stream, after_loss, blank, by_name
from slopeline.kernels.interpolation import DEGREE, interpolate, response
from slopeline.kernels.transfer import Gains, Transfer
from slopeline_blocks._shared.filter_block import FilterBlock

_REACH = 6  # steps of the slower rate, on each side
_EVEN_REACH = 4  # is enough where the samples are even and nothing can alias
_CUTOFF = 0.33  # of the output's rate, so that the filter has closed by half of it
_MAX_RATIO = 10_000
_SLEWING = 0.95  # of the sample period
_MAX_TERMS = 1 << 18  # rows × window × channels at once, which bounds the working memory


class Resample(FilterBlock):
    """Puts samples on an even grid, without aliasing. Feeds resampled to one rate can be joined.

    Rows come 6 steps of the slower rate late, stamped with the time that they refer to.
    """

    class Settings(Block.Settings):
        rate: Rate = Field(description="Samples a second. Their times are multiples of 1 / rate.")

    settings: Settings

    def setup(self) -> None:
        self.rate = self.settings.rate
        self._step = SECOND / Fraction(str(self.rate))  # exact, or the grid would drift
        self._times: list[Ints] = []  # of the samples that are still needed
        self._rows: list[Floats] = []
        self._next = 0  # the number of the next grid point
        self._next_time = 0
        self._gap = Gap.NONE  # for the next output to carry

    def expect_rate(self, rate: float) -> None:
        if not 1 / _MAX_RATIO <= rate / self.settings.rate <= _MAX_RATIO:
            raise SettingError(
                "rate",
                f"is over {_MAX_RATIO:,} times away from the input's {rate:g} Hz. "
                "Resample in two steps.",
            )

    def transfers(self, rate: float | None, channel: str | None) -> dict[str, Transfer]:
        """Return its response. An input without a rate is taken to come at this block's own."""
        given, step = SECOND / (rate or self.settings.rate), SECOND / self.settings.rate
        reach, cutoff = _window(given, rate is not None, step)
        delay = reach / SECOND

        def ratio(hertz: Floats) -> Gains:
            gain = response(hertz * delay, given / reach, 2 * cutoff * reach)
            return np.asarray(gain * np.exp(-2j * np.pi * hertz * delay))

        return {"": Transfer(0, SECOND / given, delay, 2 * delay, ratio)}

    def adopt(self, old: Stream, new: Stream) -> None:
        step = SECOND / self.settings.rate
        if new.uniform:
            self.expect_rate(new.rate)
        self._reach, self._cutoff = _window(min(new.step, 2 * _MAX_RATIO * step), new.uniform, step)
        if new.channels != old.channels:
            self._rows = [by_name(rows, old.channels, new.channels, np.nan) for rows in self._rows]
        self._output = Stream(new.channels, step, uniform=True, incomplete=new.incomplete)

    def filter(self, frame: Frame) -> list[Frame]:
        before = self._times[-1][-1] if self._times and not frame.gap else frame.t[0]
        # Filling a jump of the clock with rows could take for ever, whether it is a gap or not.
        steps = np.diff(frame.t, prepend=before)
        breaks = steps > _MAX_RATIO * 1.5 * float(self._step)
        if count := np.count_nonzero(breaks):
            why = (
                f"a step of the input is over {_MAX_RATIO:,} of the output's, and counts as a gap."
            )
            self.report(
                "gaps", f"{why} If the input is so slow, resample in two steps.", int(count)
            )
        if frame.stream.uniform:  # its times are false while they slew to the source's clock
            breaks |= (steps > 0) & (steps < _SLEWING * frame.stream.step - 1)
        if not (jumps := np.flatnonzero(breaks).tolist()):
            return list(self._take(frame))
        runs = [frame[: jumps[0]], *(after_loss(frame[a:b]) for a, b in pairwise([*jumps, None]))]
        return [out for run in runs if len(run) for out in self._take(run)]

    def _take(self, frame: Frame) -> Iterator[Frame]:
        if frame.gap:
            yield from self.flush()
            self._gap = Gap.LOSS  # grid points are left out, so no filter may bridge it
        self.follow(frame)
        if not self._times:
            self._move_to(self._last_by(frame.t.item(0) - 1) + 1)
        self._times.append(frame.t)
        self._rows.append(frame.values)
        if self._next_time <= (latest := frame.t.item(-1) - self._reach):
            yield from self._estimates(self._last_by(latest) + 1)

    def flush(self) -> Iterator[Frame]:
        """Give the grid points too near the end of a run, which are missing."""
        if self._times:
            stop = self._last_by(self._times[-1].item(-1)) + 1
            self._times, self._rows = [], []
            for at, _ in self._grid(stop, _MAX_TERMS // len(self._output.channels)):
                yield self._frame(at, blank(len(at), self._output))

    def _estimates(self, stop: int) -> Iterator[Frame]:
        t, x, reach = np.concatenate(self._times), np.concatenate(self._rows), self._reach
        width = min(len(t), 3 * reach / (self.stream.step or 1)) * (x.shape[1] + 2 * DEGREE)
        for at, part in self._grid(stop, int(_MAX_TERMS / width) + 1):
            rows = blank(len(at), self._output)
            if (early := int(at.searchsorted(t[0] + reach))) < len(at):
                rows[early:] = interpolate(t, x, at[early:], part[early:], reach, self._cutoff)
                if len(empty := at[early:][np.isnan(rows[early:]).all(axis=1)]):
                    self._report_empty(empty, t[np.isnan(x).all(axis=1)])
            yield self._frame(at, rows)
        keep = max(int(t.searchsorted(self._next_time - reach, "right")) - 1, 0)
        self._times, self._rows = [t[keep:]], [x[keep:]]

    def _grid(self, stop: int, batch: int) -> Iterator[tuple[Ints, Floats]]:
        """Yield the grid's times up to point `stop`, as whole nanoseconds and fractions."""
        over, under = self._step.as_integer_ratio()
        while numbers := range(self._next, min(stop, self._next + batch)):
            whole, rest = zip(*[divmod(n * over + under // 2, under) for n in numbers], strict=True)
            self._move_to(numbers.stop)
            yield np.array(whole, np.int64), np.array([(r - under // 2) / under for r in rest])

    def _last_by(self, time: int) -> int:
        """Return the number of the last grid point whose rounded time is not after `time`."""
        over, under = self._step.as_integer_ratio()
        return ((time + 1) * under - under // 2 - 1) // over

    def _move_to(self, number: int) -> None:
        over, under = self._step.as_integer_ratio()
        self._next, self._next_time = number, (number * over + under // 2) // under

    def _frame(self, t: Ints, rows: Floats) -> Frame:
        gap, self._gap = self._gap, Gap.NONE
        return Frame(t, rows, self._output, gap)

    def _report_empty(self, empty: Ints, missing: Ints) -> None:
        """Count the empty rows at these times, except near input rows that were missing too."""
        first, stop = (missing.searchsorted(empty + side) for side in (-self._reach, self._reach))
        if count := np.count_nonzero(first == stop):
            self.report(
                "empty_rows",
                "a row is missing, as the samples around it are too few or too bunched. If they "
                "only arrive in bursts, set the source's `rate`.",
                int(count),
            )


def _window(given: float, uniform: bool, wanted: float) -> tuple[int, float]:
    """Return the reach and the cutoff, from the input's and the output's periods in ns."""
    if uniform and given >= wanted:
        return round(_EVEN_REACH * given), 0.5 / given
    return round(_REACH * max(given, wanted)), min(0.5 / (given or wanted), _CUTOFF / wanted)
