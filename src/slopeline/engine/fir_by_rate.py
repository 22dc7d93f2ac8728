"""An FIR that is set in Hz, and finds its kernel from the stream's own rate."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from slopeline.engine.fir import Fir
from slopeline.engine.operation import Operation, piece_of
from slopeline.engine.rate_meter import RateMeter
from slopeline.errors import Report, SettingError
from slopeline.frame import SECOND, Frame, Stream
from slopeline.kernels import Kernel, Recipe
from slopeline.kernels.in_loop import InLoop
from slopeline.kernels.loop_settings import LoopTooFast, refuse
from slopeline.kernels.options import Options

_FIRST_LOOK, _LONGEST_LOOK = 8, 256  # steps over which the rate of trusted timestamps is measured
_TOLERANCE = 0.03  # by which that rate may change before the kernel follows
_SAFE_RISE = 0.25  # for a loop, which faster samples only make safer; its design holds up the feed


class FirByRate(Operation):
    """Keeps a `Fir` whose kernel suits the rate.

    A source's `rate` settles the kernel at once. Without one, the first few rows wait until their
    timestamps have shown it. If it changes later, a new filter is warmed up on the latest rows.
    At a rate too low for a loop, `too_fast` raises, or else the nearest kernel runs.
    """

    _recipe: Recipe
    _options: Options
    _report: Report
    _too_fast: Callable[[LoopTooFast, str], None]
    _notified: bool
    _fir: Fir | None
    _rate: float  # in Hz, that the kernel was made for
    _stream: Stream
    _is_even: bool  # whether that has a set rate
    _meter: RateMeter
    _recent: deque[Frame]
    _rows: int  # in those
    _kept: int  # rows that are enough to warm up a new filter
    _pending: int  # rows that have come in and not yet gone out
    _repeats: int  # rows that a new filter gives, and the last one gave already

    def __init__(
        self,
        recipe: Recipe,
        options: Options,
        report: Report,
        too_fast: Callable[[LoopTooFast, str], None] = refuse,
    ) -> None:
        options.check(replace(recipe.simplest(), notch=recipe.notch))
        self._recipe, self._options, self._report = recipe, options, report
        self._too_fast, self._notified = too_fast, False
        self._fir, self._rate, self._stream, self._is_even = None, 0.0, Stream(()), False
        self._meter, self._recent = RateMeter(_FIRST_LOOK, _LONGEST_LOOK, 4.0), deque()
        self._rows = self._kept = self._pending = self._repeats = 0

    def kernel_at(self, rate: float) -> Kernel:
        """Design the kernel for a rate in Hz."""
        try:
            kernel, notice = self._recipe.at(rate * self._options.pace)
        except LoopTooFast as error:
            if not isinstance(self._recipe, InLoop):
                raise
            nearest_recipe = self._recipe.nearest()
            self._too_fast(error, f"the kernel of `bandwidth: {nearest_recipe.bandwidth:g}`")
            kernel, notice = nearest_recipe.at(rate * self._options.pace)[0], None
        self._options.check(kernel)
        if notice and not self._notified:
            self._notified = True
            self._report("costly_notch" if kernel.notch else "other_bandwidth", notice)
        return kernel

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.stream is not self._stream:
            return self._adopt(frame.stream) + self.feed(frame)
        if self._is_even and self._fir is not None:
            return self._fir.feed(frame)
        start, count = 0, len(frame.t)
        out: list[Frame] = []
        while start < count:
            stop = min(start + self._meter.due, count)
            out.extend(self._take(piece_of(frame, start, stop)))
            start = stop
        return out

    def flush(self) -> list[Frame]:
        out = self._look() if self._recent and self._fir is None else []
        if self._fir is not None:
            out += self._passed(self._fir.flush())
        self._recent.clear()
        self._rows = self._pending = self._repeats = 0
        return out

    def _adopt(self, stream: Stream) -> list[Frame]:
        out = []
        if (stream.step, stream.uniform) != (self._stream.step, self._stream.uniform):
            if stream.uniform or self._is_even:
                out = self.flush()
            self._meter.hurry()
        if stream.uniform and (self._fir is None or stream.rate != self._rate):
            self._fir = self._new_fir(stream.rate)
        self._stream, self._is_even = stream, stream.uniform
        return out

    def _take(self, frame: Frame) -> list[Frame]:
        """Take rows with trusted timestamps, up to the next look at their rate."""
        self._meter.add(frame.t)
        self._recent.append(frame)
        self._rows += len(frame.t)
        self._pending += len(frame.t)
        out = [] if self._fir is None else self._passed(self._fir.feed(frame))
        self._forget()
        return out if self._meter.due else out + self._look()

    def _look(self) -> list[Frame]:
        """Read the rate, and put a new filter in place if it calls for one."""
        period, error = self._meter.read()
        if self._fir is not None:
            rise = _SAFE_RISE if isinstance(self._recipe, InLoop) else _TOLERANCE
            change = SECOND / period / self._rate - 1 if period else 0.0
            if -_TOLERANCE - 3 * error <= change <= rise + 3 * error:
                return []
        if not period:  # a lone sample has no rate, and no estimate from any kernel
            options = replace(self._options, boundary="missing")
            fir = Fir(self._recipe.simplest(), options, self._report)
            return self._passed(self._replay(fir) + fir.flush())
        try:
            self._fir = self._new_fir(SECOND / period)
        except SettingError as refusal:
            if self._fir is None:
                raise
            self._rate = SECOND / period
            why = f"the rate has changed, but the kernel stays: {refusal}"
            self._report("other_bandwidth", why)
            return []
        return self._passed(self._replay(self._fir))

    def _replay(self, fir: Fir) -> list[Frame]:
        self._repeats = self._rows - self._pending
        return [out for frame in self._recent for out in fir.feed(frame)]

    def _forget(self) -> None:
        while (spare := self._rows - max(self._kept, self._pending)) > 0:
            oldest: Frame = self._recent.popleft()
            self._rows -= min(spare, len(oldest.t))
            if spare < len(oldest.t):
                self._recent.appendleft(piece_of(oldest, spare, len(oldest.t)))

    def _passed(self, frames: list[Frame]) -> list[Frame]:
        """Leave out the rows that have been given already."""
        out = []
        frame: Frame
        for frame in frames:
            count = len(frame.t)
            repeated = min(self._repeats, count)
            self._repeats -= repeated
            self._pending -= count - repeated
            if repeated < count:
                out.append(piece_of(frame, repeated, count))
        return out

    def _new_fir(self, rate: float) -> Fir:
        kernel, self._rate = self.kernel_at(rate), rate
        most, self._kept = self._options.max_missing, 2 * kernel.length + 2 * _LONGEST_LOOK
        most = self._recipe.spare(kernel) if most is None else most
        return Fir(kernel, replace(self._options, max_missing=most, quiet_ends=True), self._report)
