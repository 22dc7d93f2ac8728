"""From a sensor's raw rows to frames: the clock, the monitors and the quantiser, in order."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.engine.channel_monitor import ChannelMonitor
from slopeline.engine.clock import Clock
from slopeline.engine.named import table_of, times_of
from slopeline.engine.native import (
    doubles,
    holds_floats,
    longs,
    nearest,
    new_frame,
    new_times,
)
from slopeline.engine.quantiser import Quantiser, nearest_floats
from slopeline.engine.stream_monitors import StreamMonitor
from slopeline.engine.uniform_clock import UniformClock
from slopeline.errors import Report
from slopeline.frame import Frame, Ints

_LONGEST_COUNTED = 2.0**52  # nanoseconds of lost samples; more would make later times overflow


class InputStage:
    """Makes frames of one set of channels. Without a `quantiser`, they hold floats.

    `check_stamps` is shown the raw timestamps, and returns how many rows it can do without.
    """

    channels: tuple[str, ...]
    clock: Clock
    quantiser: Quantiser | None
    _sensor: ChannelMonitor | None
    _monitors: list[StreamMonitor]
    _check_stamps: Callable[[Ints], float] | None
    _until_check: float  # rows
    _report: Report
    _period: float  # in nanoseconds, if it is set
    _count: int  # of rows that came without timestamps

    def __init__(
        self,
        clock: Clock,
        sensor: ChannelMonitor | None,
        monitors: list[StreamMonitor],
        quantiser: Quantiser | None,
        check_stamps: Callable[[Ints], float] | None,
        report: Report,
    ) -> None:
        self.channels, self.clock, self.quantiser = clock.stream.channels, clock, quantiser
        self._period = clock.stream.step if clock.stream.uniform else 0.0
        self._sensor, self._monitors, self._report = sensor, monitors, report
        self._check_stamps, self._until_check, self._count = check_stamps, 0.0, 0

    def feed(self, t: Ints | None, values: NDArray[Any]) -> list[Frame]:
        """Take rows with times in nanoseconds. Without times, they are counted from 0."""
        rows = len(values)
        if not rows:
            return []
        if t is None:
            self._count += rows
            t = self.counted_times(rows)
        elif self._check_stamps is not None:
            self._until_check -= rows
            if self._until_check <= 0:
                self._until_check = self._check_stamps(t)
        return self._convert(self.clock.feed(t, values))

    def can_skip(self, rows: int) -> bool:
        """Tell whether counted rows of floats need only be rounded, and then given to `skip`."""
        if self.quantiser is None or not self.quantiser.is_settled or self._sensor is not None:
            return False
        clock = self.clock
        monitor: StreamMonitor = self._monitors[0]
        return isinstance(clock, UniformClock) and clock.advance(0) and monitor.skips(rows)

    def skip(self, rows: int) -> None:
        """Count rows that have been filtered without it."""
        assert isinstance(self.clock, UniformClock)
        clock: UniformClock = self.clock
        clock.advance(rows)
        self._count += rows

    def counted_times(self, rows: int) -> Ints:
        """Return the times of the latest rows that came without any."""
        if not self._period:
            raise ValueError("samples without times need a `rate`")
        t = new_times(rows)
        times = longs(t, rows)
        for row in range(rows):
            times[row] = nearest((self._count - rows + row) * self._period)
        return t

    def release(self) -> list[Frame]:
        """Give the row that waits to see whether its timestamp is an outlier."""
        return self._convert(self.clock.release())

    def interrupt(self, lost: int = 0) -> None:
        """Note that samples were lost here: so many, or else an unknown number."""
        self.clock.interrupt(lost)
        if self._count and lost * self._period < _LONGEST_COUNTED:
            self._count += lost

    def finish(self) -> None:
        """End the stream, and report anything that is still open."""
        self.clock.interrupt()
        for monitor in self._monitors:
            monitor.finish()

    def _convert(self, frames: list[Frame]) -> list[Frame]:
        out: list[Frame] = []
        for timed in frames:
            if self._sensor is None:
                self._round(timed, out)
            else:
                for frame in self._sensor.feed(timed):
                    self._round(frame, out)
        return out

    def _round(self, frame: Frame, out: list[Frame]) -> None:
        monitor: StreamMonitor
        for monitor in self._monitors:
            monitor.see(frame)
        if self.quantiser is None:
            out.append(self._finite(frame))
        else:
            self.quantiser.add(frame, out)

    def _finite(self, frame: Frame) -> Frame:
        values = frame.data if holds_floats(frame.data) else nearest_floats(frame.data)
        size = len(frame.t) * len(self.channels)
        x = doubles(values, size)
        for i in range(size):
            if abs(x[i]) == inf:
                infinite, name = np.isinf(values), self.channels[i % len(self.channels)]
                why = f"{name!r} is infinite or too large for a float, and counts as missing."
                self._report("out_of_range", why, int(infinite.sum()))
                values = np.where(infinite, np.nan, values)
                break
        return new_frame(frame.t, values, frame.stream, frame.gap, frame.lost)


class Adapter:
    """Feeds a source's rows to its `stage`, and emits the frames. A subclass keeps the stage."""

    stage: InputStage | None
    timer: Any
    """For a row that waits to show whether its jump in time is real; or None."""
    outlet: Any
    """What has the `emit` for each frame, which the runtime may replace at any time."""

    def take(
        self, channels: tuple[str, ...], t: Ints | None, rows: NDArray[Any], arrival: bool = False
    ) -> None:
        """Do `Source.deliver`, for arrays of the right shape and type that nothing will change."""
        self._take(channels, t, rows, arrival)

    def take_rows(
        self, channels: tuple[str, ...], t: list[int], rows: list[Any], arrival: bool
    ) -> None:
        """Do `take`, for a sequence of Python's own numbers in each row."""
        values = table_of(rows, len(channels))
        self._take(channels, times_of(t), self.exact(rows) if values is None else values, arrival)

    def _take(
        self, channels: tuple[str, ...], t: Ints | None, rows: NDArray[Any], arrival: bool
    ) -> None:
        """Do `take`. Compiled, a call to this need not look for a subclass's method first."""
        stage: InputStage | None = self.stage
        if stage is None or self.timer is not None or not _are_same(stage.channels, channels):
            stage = self.stage_for(channels, arrival)
        for frame in stage.feed(t, rows):
            self.outlet.emit(frame)
        if stage.clock.holds_jump:
            self.release_later(stage.clock.stream.step)

    def exact(self, rows: list[Any]) -> NDArray[Any]:
        """Return a table of numbers that floats cannot all hold."""
        raise NotImplementedError

    def stage_for(self, channels: tuple[str, ...], arrival: bool) -> InputStage:
        """Stop the timer, and return the stage for these channels."""
        raise NotImplementedError

    def release_later(self, step: float) -> None:
        """Set the timer, for a sample period of `step` nanoseconds."""
        raise NotImplementedError


def _are_same(a: tuple[str, ...], b: tuple[str, ...]) -> bool:
    return a is b or a == b
