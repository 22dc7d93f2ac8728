"""Frames with a position and a second sensor, as rows for a `Fuser`."""

from collections import deque
from collections.abc import Callable
from math import nan

from slopeline.engine.fuser import Fuser
from slopeline.engine.hold import FirstOrderHold
from slopeline.engine.native import doubles, isnan, longs, new_frame, new_table
from slopeline.engine.operation import Operation, values_of
from slopeline.engine.rate_meter import RateMeter
from slopeline.errors import Report
from slopeline.frame import SAMPLED, Floats, Frame, Gap, Part, Stream, read_mark
from slopeline.kernels.fused import STATES

_LEAD_IN_STEPS = 16
_LEAD_IN_ROWS = 1 << 14


class Channel:
    """Where one of the two sensors stands in the stream."""

    column: int
    place: int
    """That of its part, or -1 until it has had a sample in a merged log."""
    part: Part | None
    limit: float
    """The size from which a value is too large."""
    meter: RateMeter
    step: float
    """The sample period that its timestamps have shown, in nanoseconds; 0 until then."""

    def __init__(self) -> None:
        self.forget_rate()

    def forget_rate(self) -> None:
        self.meter, self.step = RateMeter(_LEAD_IN_STEPS, _LEAD_IN_STEPS, 1.75), 0.0


class Fusion(Operation):
    """Gives the states at each row. The taps depend on the sensors' periods.

    Where only timestamps tell those, the first rows are kept until they have, and are then fed to
    what `new_fuser` makes for the two periods.
    """

    position: Channel
    sensor: Channel
    channels: int
    output: Stream
    fuser: Fuser | None
    _new_fuser: Callable[[float, float], Fuser]
    _report: Report
    _lead_in: deque[tuple[int, float | None, float | None]]
    _is_started: bool
    _last: int  # the time of the latest row

    def __init__(self, new_fuser: Callable[[float, float], Fuser], report: Report) -> None:
        self.position, self.sensor, self.output = Channel(), Channel(), Stream(())
        self._new_fuser, self._report, self._is_started = new_fuser, report, False
        self.forget()

    def forget(self) -> None:
        """Start again from the sensors' rates."""
        self.fuser, self._lead_in = None, deque(maxlen=_LEAD_IN_ROWS)
        self.position.forget_rate()
        self.sensor.forget_rate()

    def feed(self, frame: Frame) -> list[Frame]:
        rows, width = len(frame.t), len(STATES)
        t, values, data = longs(frame.t, rows), values_of(frame), new_table(rows, width, True)
        out = doubles(data, rows * width)
        went_back = self._is_started and t[0] <= self._last
        if went_back or frame.gap or frame.marks is not None:
            self._mind_gaps(frame, went_back)
        self._is_started, self._last = True, t[rows - 1]
        for row in range(rows):
            x = self._sample(self.position, frame, values, row)
            u = self._sample(self.sensor, frame, values, row)
            states = (
                self.fuser.update(t[row], x, u) if self.fuser else self._start(frame, row, x, u)
            )
            for n in range(width):
                out[row * width + n] = states[n]
        return [new_frame(frame.t, data, self.output, frame.gap, frame.lost)]

    def _sample(self, channel: Channel, frame: Frame, values: Floats, row: int) -> float | None:
        """Return None if the sensor has no sample in this row, and NaN for a bad one."""
        if frame.marks is not None and not frame.marks.item(row, channel.place) & SAMPLED:
            return None
        at = row * self.channels + channel.column
        value = doubles(values, at + 1)[at]
        if abs(value) >= channel.limit:
            cure = "If it is real, set a coarser `resolution`."
            self._report("out_of_range", f"a value is too large, and is missing. {cure}")
            return nan
        return value

    def _mind_gaps(self, frame: Frame, went_back: bool) -> None:
        """Restart after a loss of unknown length. Times tell how long any other gap is."""
        position = went_back or _is_cut_off(frame, self.position.place)
        sensor = went_back or _is_cut_off(frame, self.sensor.place)
        if self.fuser and position:
            self.fuser.restart()
        if self.fuser and sensor:
            self.fuser.sensor = FirstOrderHold(self.fuser.sensor.step)
        if position or sensor:
            self._lead_in.clear()

    def _start(self, frame: Frame, row: int, x: float | None, u: float | None) -> list[float]:
        self._lead_in.append((frame.t.item(row), x, u))
        steps = []
        for channel, sample in (self.position, x), (self.sensor, u):
            if not channel.step and sample is not None and not isnan(sample):
                channel.meter.add(frame.t[row : row + 1])
                channel.step = 0.0 if channel.meter.due else channel.meter.read()[0]
            part = channel.part
            steps.append(0.0 if part is None else part.step if part.uniform else channel.step)
        if not all(steps):
            return [nan] * len(STATES)
        rows = self._lead_in
        self.forget()
        fuser = self.fuser = self._new_fuser(steps[0], steps[1])
        return [fuser.update(t, position, sensed) for t, position, sensed in rows][-1]


def _is_cut_off(frame: Frame, place: int) -> bool:
    if frame.marks is None:
        return frame.gap == Gap.LOSS and not frame.lost
    code: int = frame.marks.item(0, place)
    return code > SAMPLED and read_mark(code) == (Gap.LOSS, 0)
