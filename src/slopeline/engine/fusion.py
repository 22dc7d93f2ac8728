"""Frames with a position and a second sensor, as rows for a `Fuser`."""

from collections import deque
from collections.abc import Callable
from math import nan

import numpy as np

from slopeline.engine.fuser import Fuser
from slopeline.engine.held_command import MOST_QUEUED, HeldCommand
from slopeline.engine.hold import FirstOrderHold
from slopeline.engine.join import NEVER
from slopeline.engine.native import doubles, isnan, longs, new_frame, new_table
from slopeline.engine.operation import Operation, values_of
from slopeline.engine.rate_meter import RateMeter
from slopeline.errors import Report
from slopeline.frame import SAMPLED, SECOND, Floats, Frame, Gap, Part, Stream, read_mark
from slopeline.kernels.fused import STATES

_LEAD_IN_STEPS = 16
_LEAD_IN_ROWS = 1 << 14


class Channel:
    """Where one of the two sensors stands in the stream."""

    column: int
    """-1 while its feed has yet to start."""
    place: int
    """That of its part, or -1 until it has had a sample in a merged log."""
    part: Part | None
    limit: float
    """The size from which a value is too large."""
    meter: RateMeter
    step: float
    """The sample period that its timestamps have shown, in nanoseconds; 0 until then."""
    queued: deque[tuple[int, float, bool]]
    """The samples that wait out the latency: time, value, and whether a loss came before."""
    is_cut_off: bool
    """Whether a loss of unknown length comes before the next sample to be queued."""

    def __init__(self) -> None:
        self.queued, self.is_cut_off = deque(maxlen=MOST_QUEUED), False
        self.forget_rate()

    def forget_rate(self) -> None:
        self.meter, self.step = RateMeter(_LEAD_IN_STEPS, _LEAD_IN_STEPS, 1.75), 0.0

    def queue(self, t: int, value: float) -> None:
        """Queue a sample. Any that is not older was stamped wrongly, or before a reset."""
        while self.queued and self.queued[-1][0] >= t:
            self.queued.pop()
        self.queued.append((t, value, self.is_cut_off))
        self.is_cut_off = False


class Fusion(Operation):
    """Gives the states at each row. The taps depend on the sensors' periods.

    Where only timestamps tell those, the first rows are kept until they have, and are then fed to
    what `new_fuser` makes for the two periods.

    With a `latency`, in nanoseconds, the fuser runs that far behind the rows, and the second sensor
    carries its states on to their time. -1 is none.
    """

    position: Channel
    sensor: Channel
    channels: int
    output: Stream
    fuser: Fuser | None
    holds_command: bool
    """Whether the second sensor is a command with its own times, to be read at the position's."""
    _command: HeldCommand
    _latency: int
    _new_fuser: Callable[[float, float], Fuser]
    _report: Report
    _lead_in: deque[tuple[int, float | None, float | None]]
    _last: int  # the time of the latest row,
    _fused: int  # and of the latest sample that has left a queue

    def __init__(
        self, new_fuser: Callable[[float, float], Fuser], report: Report, latency: int = -1
    ) -> None:
        self.position, self.sensor, self.output = Channel(), Channel(), Stream(())
        self._new_fuser, self._report, self._latency = new_fuser, report, latency
        self.holds_command, self._command = False, HeldCommand()
        self._last = self._fused = NEVER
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
        went_back: bool = t[0] <= self._last
        if went_back or frame.gap or frame.marks is not None:
            self._mind_gaps(frame, went_back)
        self._last = t[rows - 1]
        for row in range(rows):
            x = self._sample(self.position, frame, values, row)
            u = self._sample(self.sensor, frame, values, row)
            if self._latency >= 0:
                states = self._with_latency(t[row], x, u)
            elif self.holds_command:
                states = self._with_command(t[row], x, u)
            else:
                states = self._update(t[row], x, u)
            if self.fuser and self.fuser.lead:
                states = self.fuser.lead.of(states)
            for n in range(width):
                out[row * width + n] = states[n]
        return [new_frame(frame.t, data, self.output, frame.gap, frame.lost)]

    def set_aside(self, frame: Frame) -> Frame | None:
        """Queue the samples that no row waits for, and return the other sensor's rows, if any.

        Those are the position's with a latency, and otherwise a command's. A command acts after
        the sample that it was computed from, so it counts from just after its stamp.
        """
        is_late: bool = self._latency >= 0
        aside: Channel = self.position if is_late else self.sensor
        other: Channel = self.sensor if is_late else self.position
        assert frame.marks is not None
        rows, values, marks = len(frame.t), values_of(frame), frame.marks.copy()
        t, wait = longs(frame.t, rows), self._latency if is_late else 1
        if aside.column >= 0:
            aside.is_cut_off = aside.is_cut_off or _is_cut_off(frame, aside)
            marks[:, aside.place] = 0
        for row in range(rows):
            if (value := self._sample(aside, frame, values, row)) is None:
                continue
            if t[row] + wait <= self._last:
                self._count_late(self._last - t[row])
            if is_late:
                aside.queue(t[row], value)
            else:
                self._command.add(t[row] + wait, value)
        if other.column < 0 or not len(kept := np.flatnonzero(marks[:, other.place] & SAMPLED)):
            return None
        marks[kept[0], other.place] |= marks[0, other.place]
        gap, lost = read_mark(marks.item(kept[0], other.place))
        return new_frame(frame.t[kept], frame.data[kept], frame.stream, gap, lost, marks[kept])

    def _count_late(self, age: int) -> None:
        what = f"came {1000 * age / SECOND:.3g} ms after its stamp, when rows had gone without it."
        if self._latency >= 0:
            why = f"a position {what} Raise `latency`, or check that the feeds' clocks agree."
        else:
            why = f"a command {what} Send it before the next position, stamped by the same clock."
        self._report("late_samples", why)

    def _sample(self, channel: Channel, frame: Frame, values: Floats, row: int) -> float | None:
        """Return None if the sensor has no sample in this row, and NaN for a bad one."""
        if channel.column < 0:
            return None
        if frame.marks is not None and not frame.marks.item(row, channel.place) & SAMPLED:
            return None
        at = row * self.channels + channel.column
        value = doubles(values, at + 1)[at]
        if abs(value) >= channel.limit:
            cure = "If it is real, set a coarser `resolution`."
            self._report("out_of_range", f"a value is too large, and is missing. {cure}")
            return nan
        return value

    def _with_command(self, t: int, x: float | None, u: float | None) -> list[float]:
        if u is not None:
            self._command.add(t, u)
        if x is not None:
            return self._update(t, x, self._command.at(t))
        return self.fuser.carried(self.sensor.queued, t) if self.fuser else [nan] * len(STATES)

    def _with_latency(self, t: int, x: float | None, u: float | None) -> list[float]:
        positions, sensed, due = self.position.queued, self.sensor.queued, t - self._latency
        if x is not None:
            self.position.queue(t, x)
        if u is not None:
            self.sensor.queue(t, u)
        while positions and positions[0][0] <= due:
            time, position, is_cut_off = positions.popleft()
            if time >= self._fused:
                self._fuse_sensor_up_to(time - 1)
                self._cut(is_cut_off, False)
                beside = self._next_sensed() if sensed and sensed[0][0] == time else None
                self._update(time, position, beside)
                self._fused = time
        self._fuse_sensor_up_to(due - self._latency)  # so a position that is twice as late fits in
        return self.fuser.carried(sensed, t) if self.fuser else [nan] * len(STATES)

    def _fuse_sensor_up_to(self, t: int) -> None:
        while self.sensor.queued and self.sensor.queued[0][0] <= t:
            self._fused = self.sensor.queued[0][0]
            self._update(self._fused, None, self._next_sensed())

    def _next_sensed(self) -> float:
        _, value, is_cut_off = self.sensor.queued.popleft()
        self._cut(False, is_cut_off)
        return value

    def _mind_gaps(self, frame: Frame, went_back: bool) -> None:
        """Restart after a loss of unknown length. Times tell how long any other gap is."""
        position, sensor = _is_cut_off(frame, self.position), _is_cut_off(frame, self.sensor)
        if went_back:
            self._cut(True, True)
            self._fused = NEVER
            self.sensor.queued.clear()
        elif self._latency >= 0:
            self.position.is_cut_off = self.position.is_cut_off or position
            self.sensor.is_cut_off = self.sensor.is_cut_off or sensor
        else:
            self._cut(position, sensor)

    def _cut(self, position: bool, sensor: bool) -> None:
        if self.fuser and position:
            self.fuser.restart()
        if self.fuser and sensor:
            self.fuser.sensor = FirstOrderHold(self.fuser.sensor.step)
        if position or sensor:
            self._lead_in.clear()

    def _update(self, t: int, x: float | None, u: float | None) -> list[float]:
        return self.fuser.update(t, x, u) if self.fuser else self._start(t, x, u)

    def _start(self, t: int, x: float | None, u: float | None) -> list[float]:
        self._lead_in.append((t, x, u))
        steps = []
        for channel, sample in (self.position, x), (self.sensor, u):
            if not channel.step and sample is not None and not isnan(sample):
                channel.meter.add(np.array([t], np.int64))
                channel.step = 0.0 if channel.meter.due else channel.meter.read()[0]
            part = channel.part
            steps.append(0.0 if part is None else part.step if part.uniform else channel.step)
        if not all(steps):
            return [nan] * len(STATES)
        rows = self._lead_in
        self.forget()
        fuser = self.fuser = self._new_fuser(steps[0], steps[1])
        return [fuser.update(time, position, sensed) for time, position, sensed in rows][-1]


def _is_cut_off(frame: Frame, channel: Channel) -> bool:
    if frame.marks is None:
        return frame.gap == Gap.LOSS and not frame.lost
    code: int = frame.marks.item(0, channel.place) if channel.column >= 0 else 0
    return code > SAMPLED and read_mark(code) == (Gap.LOSS, 0)
