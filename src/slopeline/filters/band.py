"""A filter that is set in Hz, and finds its kernel from the stream's own rate."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slopeline.errors import Report, SettingError
from slopeline.filters.options import Options
from slopeline.filters.stage import Stage, Steady
from slopeline.frame import SECOND, Frame, Ints, Stream
from slopeline.kernels import Kernel, Recipe
from slopeline.kernels.in_loop import InLoop
from slopeline.kernels.loop_settings import LoopTooFast, refuse

_FIRST_LOOK, _LONGEST_LOOK = 8, 256  # steps over which the rate of trusted stamps is measured
_TOLERANCE = 0.03  # by which that rate may stray before the kernel follows
_SAFE_RISE = 0.25  # for a loop, which faster samples only make safer; its design holds up the feed


class BandStage:
    """Keeps a `Stage` whose kernel suits the rate.

    A source's `rate` settles the kernel at once. Without one, the first few rows wait until their
    stamps have shown it. If it changes later, a new stage is warmed up on the latest rows.
    At a rate too low for a loop, `too_fast` raises, or else the nearest kernel runs.
    """

    def __init__(
        self,
        recipe: Recipe,
        options: Options,
        report: Report,
        too_fast: Callable[[LoopTooFast, str], None] = refuse,
    ) -> None:
        options.check(replace(recipe.simplest(), notch=recipe.notch))
        self._recipe = recipe
        self._options = options
        self._report, self._too_fast = report, too_fast
        self._stage: Stage | None = None
        self._stream = Stream(())
        self._rate = 0.0  # that the kernel was made for
        self._meter = _RateMeter()
        self._recent: deque[Frame] = deque()
        self._rows = 0  # in those
        self._owed = 0  # rows that have come in and not yet gone out
        self._repeats = 0  # rows that a new stage gives, and the last one gave already
        self._notified = False

    def kernel_at(self, rate: float) -> Kernel:
        try:
            kernel, notice = self._recipe.at(rate * self._options.pace)
        except LoopTooFast as error:
            if not isinstance(self._recipe, InLoop):
                raise
            nearest = self._recipe.nearest()
            self._too_fast(error, f"the kernel of `bandwidth: {nearest.bandwidth:g}`")
            kernel, notice = nearest.at(rate * self._options.pace)[0], None
        self._options.check(kernel)
        if notice and not self._notified:
            self._notified = True
            self._report("costly_notch" if kernel.notch else "other_bandwidth", notice)
        return kernel

    def shortcut(self, frame: Frame) -> Frame | None:
        return self._stage.shortcut(frame) if self._stage else None

    def steady(self, stream: Stream) -> Steady | None:
        found = self._stage.steady(stream) if self._stage else None
        return found if stream.uniform or not found else Steady(found.window, self._meter.due)

    def feed(self, frame: Frame) -> list[Frame]:
        stream, out = frame.stream, []
        if stream is not self._stream:
            if (stream.step, stream.uniform) != (self._stream.step, self._stream.uniform):
                if stream.uniform or self._stream.uniform:
                    out = self.flush()
                self._meter.hurry()
            self._stream = stream
        if stream.uniform:
            if not self._stage or stream.rate != self._rate:
                self._stage = self._new_stage(stream.rate)
            return out + self._stage.feed(frame)
        while (due := self._meter.due) < len(frame.t):
            out += self._take(frame[:due])
            frame = frame[due:]
        return out + self._take(frame)

    def flush(self) -> list[Frame]:
        out = self._look() if self._recent and not self._stage else []
        out += self._passed(self._stage.flush()) if self._stage else []
        self._recent.clear()
        self._rows = self._owed = self._repeats = 0
        return out

    def _take(self, frame: Frame) -> list[Frame]:
        """Rows with trusted stamps, up to the next look at their rate."""
        self._meter.add(frame.t)
        self._recent.append(frame)
        self._rows += len(frame.t)
        self._owed += len(frame.t)
        out = self._passed(self._stage.feed(frame)) if self._stage else []
        return out if self._meter.due else out + self._look()

    def _look(self) -> list[Frame]:
        rate, doubt = self._meter.read()
        if self._stage:
            self._forget(2 * self._stage.kernel.length + _LONGEST_LOOK)
            rise = _SAFE_RISE if isinstance(self._recipe, InLoop) else _TOLERANCE
            if not rate or -_TOLERANCE - doubt <= rate / self._rate - 1 <= rise + doubt:
                return []
        if not rate:  # a lone sample has none, and no estimate from any kernel
            stage = Stage(
                self._recipe.simplest(), replace(self._options, boundary="missing"), self._report
            )
            return self._passed(self._replay(stage) + stage.flush())
        try:
            self._stage = self._new_stage(rate)
        except SettingError as error:
            if not self._stage:
                raise
            self._rate = rate
            self._report("other_bandwidth", f"the rate has changed, but the kernel stays: {error}")
            return []
        return self._passed(self._replay(self._stage))

    def _replay(self, stage: Stage) -> list[Frame]:
        self._repeats = self._rows - self._owed
        return [out for frame in self._recent for out in stage.feed(frame)]

    def _forget(self, keep: int) -> None:
        while (spare := self._rows - max(keep, self._owed)) > 0:
            oldest = self._recent.popleft()
            self._rows -= min(spare, len(oldest.t))
            if spare < len(oldest.t):
                self._recent.appendleft(oldest[spare:])

    def _passed(self, frames: list[Frame]) -> list[Frame]:
        out = []
        for frame in frames:
            repeated = min(self._repeats, len(frame.t))
            self._repeats -= repeated
            self._owed -= len(frame.t) - repeated
            if repeated < len(frame.t):
                out.append(frame[repeated:] if repeated else frame)
        return out

    def _new_stage(self, rate: float) -> Stage:
        kernel, self._rate = self.kernel_at(rate), rate
        most = self._options.max_missing
        most = self._recipe.spare(kernel) if most is None else most
        return Stage(
            kernel, replace(self._options, max_missing=most, quiet_ends=True), self._report
        )


class _RateMeter:
    """The mean rate of stamps, over ever longer stretches of rows."""

    def __init__(self) -> None:
        self._times: list[Ints] = []
        self._size = _FIRST_LOOK
        self.due = self._size + 1
        """Rows until the next reading."""

    def hurry(self) -> None:
        """The rate seems to have changed: start afresh, unless a reading is near in any case."""
        if self._size > _FIRST_LOOK:
            self._times.clear()
            self._size, self.due = _FIRST_LOOK, _FIRST_LOOK + 1

    def add(self, t: Ints) -> None:
        self._times.append(t)
        self.due -= len(t)

    def read(self) -> tuple[float, float]:
        """The rate, or 0 if there is none; and the share by which chance may have moved it."""
        t = np.concatenate([np.zeros(0, np.int64), *self._times])
        steps = np.sort(t[1:] - t[:-1])  # NumPy's own statistics would hold up the next sample
        steps = steps[steps.searchsorted(1) :]
        self._times.clear()
        self._size = min(4 * self._size, _LONGEST_LOOK)
        self.due = self._size + 1
        if not len(steps):
            return 0.0, 0.0
        median = (steps.item(len(steps) // 2) + steps.item((len(steps) - 1) // 2)) / 2
        usual = steps[: steps.searchsorted(4 * median)].astype(np.float64)  # without the gaps
        usual -= (mean := float(np.add.reduce(usual)) / len(usual))
        return SECOND / mean, 3 * float(usual.dot(usual)) ** 0.5 / mean / len(usual)
