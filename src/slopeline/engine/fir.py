"""An FIR stage: applies `max_gap`, quantises the input, and convolves."""

from slopeline.engine.native import NO_GAP, holds_floats, longs, new_frame
from slopeline.engine.operation import Operation, piece_of, values_of
from slopeline.engine.placeholders import Placeholders
from slopeline.engine.quantiser import Quantiser
from slopeline.engine.stream_monitors import ResolutionMonitor
from slopeline.engine.window import Window
from slopeline.errors import Report
from slopeline.frame import SECOND, Frame, Gap
from slopeline.kernels import Kernel
from slopeline.kernels.options import Options


class Fir(Operation):
    """Filters frames of counts or floats with one kernel, and gives one row for each, in order."""

    window: Window
    _in_fixed_point: bool
    _max_gap: float  # nanoseconds, or 0 to go by the source's
    _placeholders: Placeholders
    _quantiser: Quantiser
    _monitor: ResolutionMonitor
    _has_time: bool
    _last_time: int

    def __init__(self, kernel: Kernel, options: Options, report: Report) -> None:
        options.check(kernel)
        self.window = Window(kernel, options, report)
        self._in_fixed_point = options.arithmetic == "fixed"
        self._max_gap = (options.max_gap or 0) * SECOND
        self._placeholders = Placeholders(options.max_missing or 0)
        self._quantiser = Quantiser(options.resolution, report)
        self._monitor = ResolutionMonitor(self._quantiser.resolution, report, [kernel.weights])
        self._has_time, self._last_time = False, 0

    def feed(self, frame: Frame) -> list[Frame]:
        if self._in_fixed_point and holds_floats(frame.data):
            self._monitor.see(frame)
        if not self._max_gap and self._placeholders.passes(frame):
            return self._placeholders.remove(self._convolve(frame))
        runs = self._split(frame) if self._max_gap else [frame]
        parts = [part for run in runs for part in self._placeholders.add(run)]
        return self._placeholders.remove([out for part in parts for out in self._convolve(part)])

    def flush(self) -> list[Frame]:
        self._monitor.finish()
        self._has_time = False
        return self._placeholders.remove(self.window.flush())

    def _convolve(self, frame: Frame) -> list[Frame]:
        """Filter a frame, after turning floats into counts or counts into floats if need be."""
        if holds_floats(frame.data) != self._in_fixed_point:
            return self.window.feed(frame)
        if not self._in_fixed_point:
            values, stream = values_of(frame), frame.stream.floats
            return self.window.feed(new_frame(frame.t, values, stream, frame.gap, frame.lost))
        pieces: list[Frame] = []
        self._quantiser.add(frame, pieces)
        if len(pieces) == 1:
            return self.window.feed(pieces[0])
        return [out for piece in pieces for out in self.window.feed(piece)]

    def _split(self, frame: Frame) -> list[Frame]:
        """Replace the source's judgement of long steps by this filter's."""
        count, start, runs = len(frame.t), 0, []
        t, is_uneven = longs(frame.t, count), not frame.stream.uniform
        is_long = self._has_time and t[0] - self._last_time > self._max_gap
        self._has_time, self._last_time = True, t[count - 1]
        gap = Gap.LONG_STEP if is_long and is_uneven else NO_GAP
        if frame.gap and frame.gap == Gap.LOSS:
            gap = frame.gap
        lost = frame.lost if gap and not is_long else 0
        for row in range(1, count + 1):
            if row == count or (is_uneven and t[row] - t[row - 1] > self._max_gap):
                run = piece_of(frame, start, row)
                runs.append(new_frame(run.t, run.data, run.stream, gap, lost))
                start, gap, lost = row, Gap.LONG_STEP, 0
        return runs
