"""A kernel sliding over one unbroken run of frames after another."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.filters import spacing
from slopeline.filters.arithmetic import FixedPoint, FloatingPoint, carry_over
from slopeline.filters.quantiser import EXPECTED_BITS
from slopeline.frame import Floats, Frame, Gap, Ints, Report, Stream, blank
from slopeline.kernels import MAX_LENGTH, Kernel

Boundary = Literal["missing", "fit"]
Irregular = Literal["fit", "pairs"]

_MAX_TERMS = 1 << 21  # rows × channels × taps at once, which bounds the working memory


class Window:
    """Keeps the last `kernel.length` samples, and gives one output row for each input row.

    An output row carries the time of the sample that it refers to, so it comes `kernel.lag` rows
    late, and `flush` gives the last ones. Counts are filtered in fixed point and floats in float64.
    """

    def __init__(
        self, kernel: Kernel, boundary: Boundary, irregular: Irregular, report: Report
    ) -> None:
        self.kernel = kernel
        self._length = kernel.length
        # A longer, tuned, kernel spans whole moves, which no polynomial of its degree follows.
        self._fit_ends = boundary == "fit" and kernel.length <= MAX_LENGTH
        self._changes = spacing.pairs_changes if irregular == "pairs" else spacing.fit_changes
        self._report = report
        self._stream = Stream(())
        self._arithmetic: FixedPoint | FloatingPoint = FloatingPoint(kernel, self._stream)
        self._history: NDArray[Any] = blank(0, self._stream)
        self._times: Ints = np.zeros(0, dtype=np.int64)
        self._max_rows = 1
        self.plain_stream: Stream | None = None
        """The stream in mid-run, if its estimates have no use for earlier times."""
        self._seen = 0  # rows in this run
        self._gap = Gap.NONE  # for the next output to carry

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.gap or frame.stream is not self._stream or not self._seen:
            return self._begin(frame)
        return self._advance(frame)

    def shortcut(self, frame: Frame) -> Frame | None:
        """The short way, for a causal kernel at a set rate. None: `feed` must take this frame."""
        if frame.stream is self.plain_stream and not frame.gap:
            fixed: Any = self._arithmetic
            out = core.fir(fixed.taps, fixed.shift, self._history, frame.data)
            if out is not None:
                return Frame(frame.t, out, fixed.output)
        return None

    def core_arguments(self) -> tuple[Ints, int, Ints, Floats]:
        """For more counts of the `plain_stream`, until the next `feed`."""
        fixed: Any = self._arithmetic
        return fixed.taps, fixed.shift, self._history, fixed.output.scales

    def flush(self) -> list[Frame]:
        """End the run, and give the rows that were waiting for later samples."""
        self.plain_stream = None
        kept, self._seen = min(self._seen, self._length), 0
        lag = self.kernel.lag
        owed = kept if self._fit_ends and lag and kept < self._length else min(kept, lag)
        if not owed:
            return []
        if not self._fit_ends:
            return [self._output(self._times[-owed:], blank(owed, self._arithmetic.output))]
        return [self._fit(self._times[-kept:], self._history[-kept:], range(kept - owed, kept))]

    def _begin(self, frame: Frame) -> list[Frame]:
        """Take a frame that starts a run, or that changes what the counts mean."""
        old, new = self._stream, frame.stream
        out = []
        if frame.gap or _kind(old) != _kind(new):
            gap = frame.gap or (Gap.LOSS if self._seen else Gap.NONE)
            out = self.flush()
            self._gap = gap
        self._adopt(new)
        if self._seen:
            self._history = carry_over(self._history, old, new)
        else:
            self._history = blank(self._length, new)
            self._times = frame.t[0] - np.arange(self._length, 0, -1) * round(new.step)
        return out + self._advance(frame)

    def _adopt(self, stream: Stream) -> None:
        if stream != self._stream:
            self._max_rows = max(_MAX_TERMS // (self._length * len(stream.channels)), 1)
            if stream.scale is None:
                self._arithmetic = FloatingPoint(self.kernel, stream)
            else:
                refitted = self._fit_ends or not stream.uniform
                self._arithmetic = FixedPoint(self.kernel, stream, refitted)
        self._stream = stream
        needs_times = self.kernel.lag or self._fit_ends or not stream.uniform
        self.plain_stream = None if needs_times or stream.scale is None else stream

    def _advance(self, frame: Frame) -> list[Frame]:
        if self._fit_ends and self._seen < self._length:
            return self._start(frame)
        return self._slide(frame)

    def _slide(self, frame: Frame) -> list[Frame]:
        count = len(frame.t)
        times = np.concatenate((self._times, frame.t))
        out = self._estimate(times[1:], frame.data) if count <= self._max_rows else None
        if out is None:
            # Widening at the very row that needs it keeps the output the same for any chunking.
            if count > 1:
                return self._slide(frame[: count // 2]) + self._slide(frame[count // 2 :])
            self._widen()
            return self._slide(frame)
        self._times = times[count:]
        self._seen += count

        first = self._length - self.kernel.lag  # where the first output's time stands in `times`
        early = self.kernel.lag + count - self._seen  # rows that refer to times before the run
        if early <= 0:
            return [self._output(times[first : first + count], out)]
        if early >= count:
            return []
        return [self._output(times[first + early : first + count], out[early:])]

    def _estimate(self, times: Ints, data: Any) -> NDArray[Any] | None:
        """Filter `data` and move the history on; or, if the shift must widen first, do neither."""
        stream, arithmetic = self._stream, self._arithmetic
        changes = None if stream.uniform else self._changes(self.kernel, times, int(stream.step))
        if changes is None:
            return arithmetic.run(self._history, data)
        rows = np.concatenate((self._history, data))
        out: Any = arithmetic.run(self._history, data)
        if out is not None and (overflows := arithmetic.amend(out, changes, rows[1:])):
            if arithmetic.can_widen:
                self._history = rows[: self._length].copy()
                return None
            self._report_overflows(overflows)
        return out  # type: ignore[no-any-return]

    def _start(self, frame: Frame) -> list[Frame]:
        """Fit the rows before the first full window, and slide from there."""
        lag, out = self.kernel.lag, []
        filling = min(self._length - 1 - self._seen, len(frame))
        for row in range(filling):
            self._times, self._history = self._with(frame, row)
            seen = self._seen = self._seen + 1
            if not lag:  # a causal row can only be fitted to the samples so far
                latest = range(seen - 1, seen)
                out.append(self._fit(self._times[-seen:], self._history[-seen:], latest))
        if filling == len(frame):
            return out
        if lag and (head := range(self._length - 1 - lag)):
            out.append(self._fit(*self._with(frame, filling), head))
        return out + self._slide(frame[filling:])

    def _with(self, frame: Frame, row: int) -> tuple[Ints, NDArray[Any]]:
        """The times and the history, moved on by one row of `frame`."""
        times = np.concatenate((self._times[1:], frame.t[row : row + 1]))
        return times, np.concatenate((self._history[1:], frame.data[row : row + 1]))

    def _fit(self, t: Ints, rows: Any, wanted: range) -> Frame:
        """Estimates for the `wanted` ones of these rows, from a polynomial through them all."""
        times = t[wanted.start : wanted.stop]
        weights = spacing.end_weights(self.kernel, t, wanted, self._stream)
        if weights is None:
            return self._output(times, blank(len(times), self._arithmetic.output))
        out, overflows = self._arithmetic.weigh(weights, rows)
        if overflows and self._arithmetic.can_widen:
            self._widen()
            return self._fit(t, rows, wanted)
        if overflows:
            self._report_overflows(overflows)
        return self._output(times, out)

    def _widen(self) -> None:
        self._arithmetic.widen()
        if not self._arithmetic.can_widen and self._stream.bits <= EXPECTED_BITS:
            self._report(
                "full_scale",
                "a value came near the limit of 64-bit counts, so from here on the output is "
                "rounded about as coarsely as the input. To avoid that, set `arithmetic: float`.",
            )

    def _report_overflows(self, count: int) -> None:
        self._report(
            "out_of_range",
            "an estimate is too large for fixed point, and is missing. If stamps nearly coincide, "
            "set the source's `rate`; otherwise set `arithmetic: float`.",
            count,
        )

    def _output(self, t: Ints, data: NDArray[Any]) -> Frame:
        gap, self._gap = self._gap, Gap.NONE
        return Frame(t, data, self._arithmetic.output, gap)


def _kind(stream: Stream) -> tuple[tuple[str, ...], bool, bool]:
    """What must stay the same for a window to go on."""
    return stream.channels, stream.uniform, stream.scale is None
