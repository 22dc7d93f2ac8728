"""Fuses a late pose with an IMU, and gives the present state at each of the IMU's samples.

The Kalman filter runs once for each pose, at that pose's time. From there the IMU alone is
integrated up to its newest sample: anew after a pose, and otherwise by one more step.
"""

from collections.abc import Callable, Sequence
from math import nan

import numpy as np

from slopeline.engine.imu_trend import ImuTrend
from slopeline.engine.join import NEVER
from slopeline.engine.native import Doubles, doubles, isnan, longs, new_frame, new_table
from slopeline.engine.operation import Operation, values_of
from slopeline.engine.pose_filter import (
    LONGEST_DELAY,
    LONGEST_PREDICTION,
    SETTLING_POSES,
    PoseFilter,
)
from slopeline.engine.pose_output import POSE_OUTPUTS, PoseOutput
from slopeline.engine.pose_queue import CLOCK_RESET, PoseQueue
from slopeline.engine.sample_ring import SampleRing
from slopeline.engine.strapdown import Strapdown
from slopeline.errors import Report
from slopeline.frame import SECOND, Floats, Frame, Ints, Stream

_FLIP_COASTS = 10  # times `max_coast` for which positions alone will do, while the pose is flipped
_LARGEST_READING = 1e6  # above this lie the marks for "no data"
_MANY_ROWS = 100
_HISTORY = 4 * SECOND  # of samples that are kept, to find out why the sensors disagree
_CHECK_PERIOD = 2 * SECOND
_LONGEST_CHECK_PERIOD = 16 * SECOND
_WRONG_DELAY = 0.03  # s, from which the filter may not find its way
_OVERDUE = int(LONGEST_DELAY * SECOND)  # beyond `latency`, for which a pose can still be used


class PoseFusion(Operation):
    """Takes the IMU's frames, and its `poses` from the side. All its times are in nanoseconds.

    If the sensors seem to disagree, `diagnose` gets the recent times and values of each. It
    returns the delay in seconds at which they do agree, or NaN.
    """

    poses: PoseQueue
    kalman: PoseFilter
    latency: int
    lead: int
    """How far it predicts. The rows keep the IMU's times, for the runtime to move."""
    _resets: int  # how often the IMU's clock has gone back
    _last: int  # the stamp of the IMU's last row
    _incomplete: int  # the latest rows that each lacked a value
    _max_coast: int
    _to_body: Floats
    _diagnose: Callable[[tuple[Ints, Floats], tuple[Ints, Floats]], float]
    _report: Report
    _columns: Ints
    _channels: int
    _stream: Stream
    _width: int
    _imu: SampleRing
    _period: float  # the IMU's usual one, in seconds
    _trend: ImuTrend
    _now: Strapdown
    _output: PoseOutput
    _is_tracking: bool
    _waiting_since: int  # for a pose to start from
    _next_check: int
    _check_period: int
    _cleared_doubt: float  # up to which the sensors have been found to agree

    def __init__(
        self,
        kalman: PoseFilter,
        poses: PoseQueue,
        to_body: Floats,
        times: tuple[int, int, int],
        diagnose: Callable[[tuple[Ints, Floats], tuple[Ints, Floats]], float],
        report: Report,
    ) -> None:
        """`to_body` has a 3 by 3 matrix for each of the IMU's sensors: to SI in the body's frame.

        `times` are the latency, the lead and the longest coast.
        """
        self.kalman, self.poses, self._to_body = kalman, poses, to_body
        self.latency, self.lead, self._max_coast = times
        self._diagnose, self._report = diagnose, report
        self._imu, self._trend = SampleRing(6), ImuTrend()
        self._now, self._output = Strapdown(), PoseOutput()
        self._resets, self._last, self._period, self._is_tracking = 0, NEVER, 0.0, False
        self._check_period, self._cleared_doubt, self._incomplete = _CHECK_PERIOD, 1.0, 0

    def read_from(self, columns: Sequence[int], channels: int, output: Stream) -> None:
        """Take the accelerometer and the gyro from these columns; -1 if one is absent."""
        self._columns, self._channels = np.array(columns, np.int64), channels
        self._stream, self._width = output, len(output.channels)

    def feed(self, frame: Frame) -> list[Frame]:
        rows, values, width = len(frame.t), values_of(frame), self._width
        data = new_table(rows, width, True)
        t, given = longs(frame.t, rows), doubles(values, rows * self._channels)
        out = doubles(data, rows * width)
        for row in range(rows):
            if not self._step(t[row], given, row * self._channels, out, row * width):
                for n in range(width):
                    out[row * width + n] = nan
        return [new_frame(frame.t, data, self._stream, frame.gap, frame.lost)]

    def ready_rows(self, t: Ints) -> int:
        """Count how many of the IMU's next rows have all the poses that they may use."""
        resets = self._resets + self._is_reset(longs(t, 1)[0])
        if resets != self.poses.resets:
            return len(t) if resets < self.poses.resets else 0
        return int(t.searchsorted(self.poses.newest + self.latency, "right"))

    def _is_reset(self, time: int) -> bool:
        return time < self._last and self._last - time >= CLOCK_RESET

    def _step(self, time: int, given: Doubles, start: int, out: Doubles, at: int) -> bool:
        """Take one row of the IMU, and write its output. Returns False if that is missing."""
        imu, kalman = self._imu, self.kalman
        if time <= self._last or self._last == NEVER:
            self._resets += self._is_reset(time)
            self._restart(time)
        self._last, self.poses.passed = time, time - self.latency
        if not self._read(given, start, out, at):
            self._incomplete += 1
            if self._incomplete == _MANY_ROWS:
                self._report_incomplete()
            return False
        self._incomplete = 0
        self._store(time, out, at)
        if self._take_poses(time):
            self._now.copy_from(kalman.body)
        self._look_after(time)
        if not self._is_tracking:
            return False
        self._now.advance(imu, time, self._period)
        if kalman.poses < SETTLING_POSES:
            return False
        # No sensor stamps a sample before taking it, so the one that stamps sooner tells the time.
        lead = (self.lead + max(kalman.delay(), 0)) / float(SECOND)
        self._output.write(self._now, self._trend, lead, out, at)
        if self._width > POSE_OUTPUTS:
            self._output.write_errors(kalman, self._trend, lead, out, at)
        return True

    def _restart(self, time: int) -> None:
        self._imu.first, self._is_tracking = self._imu.end, False
        self._waiting_since, self._next_check = time, time + _CHECK_PERIOD
        self.poses.ring.first = self.poses.next
        self._trend.restart()

    def _read(self, given: Doubles, start: int, out: Doubles, at: int) -> bool:
        """Write the IMU's sample in SI units and the body's frame, if it is whole."""
        columns, matrix = longs(self._columns, 6), doubles(self._to_body, 18)
        for n in range(6):
            if columns[n] < 0 or not abs(given[start + columns[n]]) < _LARGEST_READING:
                return False
        for n in range(6):
            out[at + n] = 0.0
            for k in range(3):
                out[at + n] += matrix[3 * n + k] * given[start + columns[k if n < 3 else 3 + k]]
        return True

    def _store(self, time: int, sample: Doubles, at: int) -> None:
        imu = self._imu
        if imu.end > imu.first and time - imu.time(imu.end - 1) > self._max_coast:
            self._restart(time)
        seconds = (time - imu.time(imu.end - 1)) / float(SECOND) if imu.end > imu.first else 0.0
        if seconds > 0:
            usual = self._period if self._period > 0 else seconds
            self._period = usual + 0.05 * (min(seconds, 4 * usual) - usual)
        place = imu.add(time)
        values = doubles(imu.values, imu.size)
        for n in range(6):
            values[place + n] = sample[at + n]
        ahead = (self.lead + max(self.kalman.delay(), 0)) / float(SECOND)
        self._trend.take(sample, at, seconds, ahead)

    def _take_poses(self, now: int) -> bool:
        """Give the filter the poses that are due. Returns whether it has taken any."""
        poses, imu, kalman = self.poses, self._imu, self.kalman
        has_taken: bool = False
        while poses.is_due(now - self.latency, self._resets):
            time = poses.ring.time(poses.next) + kalman.delay()
            if time > now:  # the IMU is the later one, and has yet to reach this moment
                break
            pose, at = doubles(poses.ring.values, poses.ring.size), poses.ring.place(poses.next)
            is_repeat = poses.is_repeat()
            poses.next += 1
            if self._is_tracking:
                if time <= kalman.body.time:
                    continue
                if is_repeat and kalman.is_moving():
                    self._report_repeat()
                    continue
                kalman.predict(imu, time, self._period)
            elif time < max(imu.time(imu.first), now - self.latency - 2 * _OVERDUE) or (
                is_repeat and kalman.is_moving()
            ):
                continue
            else:
                kalman.start(imu, time, pose, at)
            if not kalman.correct(imu, pose, at, self._trend.mean_noise(3)) and kalman.poses:
                self._report_rejection(time)
            if kalman.jumps:
                self._report_jump(time)
            self._is_tracking, self._waiting_since, has_taken = kalman.poses > 0, now, True
        return has_taken

    def _look_after(self, now: int) -> None:
        """End a coast that is too long, drop old samples, and check the sensors now and then."""
        kalman, poses, imu = self.kalman, self.poses, self._imu
        expected = now - self.latency + min(kalman.delay(), 0)  # the time of the newest pose
        if self._is_tracking:
            turned = kalman.orientation_gate
            grace = (_FLIP_COASTS - 1) * self._max_coast if turned.is_flipped else 0
            accepted = min(kalman.position_gate.accepted, turned.accepted + grace)
            outvoted: bool = turned.is_flipped and turned.rejections > kalman.poses
            accepted = min(accepted, turned.accepted) if outvoted else accepted
            if expected - accepted > self._max_coast:
                self._is_tracking, self._waiting_since = False, NEVER
                self._report_outage(now)
                if kalman.position_gate.rejections or kalman.orientation_gate.rejections:
                    kalman.forget()
            elif expected - kalman.body.time > _OVERDUE + LONGEST_PREDICTION:
                kalman.predict(imu, expected - _OVERDUE, self._period)
                self._now.copy_from(kalman.body)
        elif self._waiting_since != NEVER and expected - self._waiting_since > _HISTORY:
            self._waiting_since = NEVER
            self._report_no_pose(now)
        imu.forget(expected - _HISTORY, kalman.body.sample if self._is_tracking else imu.end - 1)
        poses.ring.forget(expected - _HISTORY, poses.next)
        if now >= self._next_check:
            self._check(now)

    def _check(self, now: int) -> None:
        """Have the sensors compared if the filter doubts them. That is slow, so it must be rare."""
        kalman, poses, imu = self.kalman, self.poses, self._imu
        doubt, kalman.surprises = kalman.doubt(), 0
        if doubt <= self._cleared_doubt:
            self._next_check, self._check_period = now + _CHECK_PERIOD, _CHECK_PERIOD
            return
        self._next_check = now + self._check_period
        self._check_period = min(2 * self._check_period, _LONGEST_CHECK_PERIOD)
        history = poses.ring.between(poses.ring.first, poses.next)
        delay = self._diagnose(history, imu.between(imu.first, imu.end))
        if abs(delay - kalman.delay() / float(SECOND)) > _WRONG_DELAY:
            kalman.assume_delay(delay)
            self._is_tracking = False
        elif not isnan(delay):
            self._cleared_doubt = 2 * doubt

    def _report_incomplete(self) -> None:
        self._report(
            "imu_outages",
            f"{_MANY_ROWS} rows of the IMU in a row each lack a value, so its own are missing. If "
            "the accelerometer and the gyro have their own times, `resample` both to one rate.",
            1,
        )

    def _report_repeat(self) -> None:
        self._report(
            "repeated_poses",
            "it skips a pose that repeats the last one exactly while the body moves. The tracker "
            "may have lost the body.",
            1,
        )

    def _report_rejection(self, time: int) -> None:
        part = "position" if self.kalman.position_gate.rejections else "orientation"
        self._report(
            "rejected_poses",
            f"the {part} jumps at {time / float(SECOND):.3f} s in a way that the IMU does not "
            "show, so it is left out. Look for swapped or hidden markers.",
            1,
        )

    def _report_jump(self, time: int) -> None:
        self.kalman.jumps = 0
        self._report(
            "followed_jumps",
            f"the pose has stayed where it jumped to, so the output jumps there too, at "
            f"{time / float(SECOND):.3f} s. Check the markers, or whether the tracker was reset.",
            1,
        )

    def _report_outage(self, now: int) -> None:
        self._report(
            "pose_outages",
            f"it has had no usable pose for {self._max_coast / float(SECOND):g} s (`max_coast`), "
            f"so its values are missing from {now / float(SECOND):.3f} s until it has started "
            "again from new poses.",
            1,
        )

    def _report_no_pose(self, now: int) -> None:
        found = "none has come"
        if self.poses.newest != NEVER and self.poses.is_live:
            found = f"the last is stamped {self.poses.newest / float(SECOND):.3f} s"
        elif self.poses.newest != NEVER:
            found = "none so far is of that time"
        self._report(
            "pose_outages",
            f"its values are missing for want of a pose. The IMU is at {now / float(SECOND):.3f} "
            f"s, and {found}. Check the pose's feed, and that both are stamped by one clock.",
            1,
        )
