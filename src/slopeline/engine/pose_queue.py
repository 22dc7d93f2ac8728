"""Where the poses of `pose_fusion` wait until an IMU's sample may use them."""

from collections.abc import Sequence
from math import nan

import numpy as np

from slopeline.engine.join import NEVER
from slopeline.engine.native import doubles, isnan, longs, sqrt
from slopeline.engine.operation import values_of
from slopeline.engine.sample_ring import SampleRing
from slopeline.errors import Report
from slopeline.frame import SECOND, Frame, Ints

POSE_WIDTH = 8  # a position in m, a unit quaternion, and how often the clock had gone back
MOST_WAITING = 1 << 16  # samples by which one file may be read ahead of the other
_MOST_LIVE = 1 << 18  # poses that may wait, if their source cannot
CLOCK_RESET = SECOND  # a clock that goes back by less has only been corrected
_LARGEST_POSITION = 1e9  # m; above this lie the marks for "no data"


class PoseQueue:
    """Keeps the valid poses: those from the number `next` on wait, and earlier ones are history.

    From files, samples are ordered by how often their clock has gone back, and then by time.
    """

    ring: SampleRing
    next: int
    is_live: bool
    resets: int
    newest: int
    """The stamp of the last row, even if that had no valid pose."""
    passed: int
    """The stamp up to which the IMU's rows have wanted poses."""
    _columns: Ints
    _channels: int
    _metres: float
    _latency: int
    _report: Report

    def __init__(self, metres: float, latency: int, report: Report) -> None:
        self.ring, self.next, self.resets, self.is_live = SampleRing(POSE_WIDTH), 0, 0, True
        self.newest = self.passed = NEVER
        self._metres, self._latency, self._report = metres, latency, report

    def read_from(self, columns: Sequence[int], channels: int) -> None:
        """Take x, y, z and the quaternion's w, x, y, z from these columns; -1 if one is absent."""
        self._columns, self._channels = np.array(columns, np.int64), channels

    def put(self, frame: Frame) -> None:
        rows, values = len(frame.t), values_of(frame)
        t, given = longs(frame.t, rows), doubles(values, rows * self._channels)
        columns, ring = longs(self._columns, 7), self.ring
        for row in range(rows):
            if t[row] <= self.newest:
                if self.newest - t[row] < CLOCK_RESET:
                    continue
                self.resets += 1
                if self.is_live:
                    ring.first = self.next = ring.end
            self.newest, at = t[row], ring.add(t[row])
            pose = doubles(ring.values, ring.size)
            size, square = 0.0, 0.0
            for n in range(7):
                value = given[row * self._channels + columns[n]] if columns[n] >= 0 else nan
                pose[at + n] = value * self._metres if n < 3 else value
                size += abs(pose[at + n])
                square += 0.0 if n < 3 else value * value
            if not (size < _LARGEST_POSITION and 0.8 < square < 1.2):
                ring.end -= 1
                if not isnan(size) and square > 0:  # trackers send NaN or zeros for "not seen"
                    self._report_invalid(sqrt(square))
                continue
            for n in range(3, 7):
                pose[at + n] /= sqrt(square)
            pose[at + 7] = self.resets
            if self.is_live and t[row] <= self.passed:
                self._report_late((self.passed - t[row] + self._latency) / float(SECOND))
        excess = ring.end - self.next - _MOST_LIVE
        if self.is_live and excess > 0:
            ring.first = self.next = self.next + excess
            self._report("lost", "poses waited too long for the IMU. Check its feed.", excess)

    def is_due(self, limit: int, resets: int) -> bool:
        """Tell whether the next pose is stamped up to `limit`, on a clock reset so many times."""
        ring = self.ring
        while self.next < ring.end:
            own = doubles(ring.values, ring.size)[ring.place(self.next) + 7]
            if self.is_live or own == resets:
                return ring.time(self.next) <= limit
            if own > resets:
                break
            ring.first = self.next = self.next + 1
        return False

    def is_repeat(self) -> bool:
        """Tell whether the next pose has exactly the numbers of the one before."""
        ring = self.ring
        pose, at = doubles(ring.values, ring.size), ring.place(self.next)
        same: bool = self.next > ring.first
        for n in range(7):
            same = same and pose[at + n] == pose[ring.place(self.next - 1) + n]
        return same

    def _report_invalid(self, length: float) -> None:
        self._report(
            "invalid_poses",
            f"it skips a pose that is out of range, or whose quaternion has a length of "
            f"{length:.3g}, not 1. Check the channels in `position` and `orientation`.",
            1,
        )

    def _report_late(self, seconds: float) -> None:
        self._report(
            "late_poses",
            f"a pose came {seconds * 1000:.1f} ms after its stamp by the IMU's clock, so rows went "
            "without it that a replay would give it to. Raise `latency` to cover that, or check "
            "that both sensors are stamped by one clock.",
            1,
        )
