"""Takes the inputs of `pose_fusion` with no join, so that a live IMU never waits for the pose.

The pose goes into the fusion's queue, and only the IMU's frames reach the block. Where the pose
comes from a file, those are held until the poses that they may use have been read.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from slopeline.engine import MOST_WAITING, Bypass, PoseFusion, Vertex
from slopeline.errors import SettingError
from slopeline.frame import SAMPLED, Frame, Stream, read_mark

Finder = Callable[[Stream], Sequence[int]]
"""Returns a sensor's columns in a stream."""


class _Sensor:
    """Picks one sensor's own samples out of a stream that may have been joined with others."""

    def __init__(self, find: Finder) -> None:
        self._find, self._given, self._own, self._place = find, Stream(()), Stream(()), 0
        self.columns: Sequence[int] = ()

    def samples(self, frame: Frame) -> Frame:
        if (stream := frame.stream) is not self._given:
            self.columns, self._given, self._own = self._find(stream), stream, stream
            for place, part in enumerate(stream.parts):
                if self.columns[-1] in part.columns:
                    own = replace(stream, step=part.step, uniform=part.uniform, parts=())
                    self._own, self._place = own, place
        if -1 in self.columns and stream.incomplete:
            return frame[:0]
        if frame.marks is None or self._own is stream:
            return frame
        marks = frame.marks[:, self._place]
        rows = np.flatnonzero(marks & SAMPLED)
        return Frame(frame.t[rows], frame.data[rows], self._own, *read_mark(marks.item(0)))


class PoseInputs:
    """Routes the frames. `can_wait` is true if either source may be held back for the other."""

    def __init__(
        self, fusion: PoseFusion, target: Vertex, finders: tuple[Finder, Finder], can_wait: bool
    ) -> None:
        self._fusion, self.target, self._can_wait = fusion, target, can_wait
        self._pose, self._imu = map(_Sensor, finders)
        self._held: deque[Frame] = deque()
        self._held_rows = 0
        self._waits = not fusion.poses.is_live
        self._imu_has_ended = self._has_ended = False
        self.pose_room, self.imu_room = asyncio.Event(), asyncio.Event()
        self._release()

    def inlet(self, has_pose: bool, has_imu: bool) -> Bypass:
        """Return where an input goes in that has one of the sensors, or both."""
        self._waits &= not (has_pose and has_imu)
        return _Port(self, has_pose, has_imu).bypass

    def put_pose(self, frame: Frame) -> None:
        if len(frame := self._pose.samples(frame)) and not self._has_ended:
            self._fusion.poses.read_from(self._pose.columns, len(frame.channels))
            self._fusion.poses.put(frame)
            self._release()

    def put_imu(self, frame: Frame) -> None:
        if len(frame := self._imu.samples(frame)):
            self._held.append(frame)
            self._held_rows += len(frame)
            self._release()

    def shortcuts(self, has_pose: bool, has_imu: bool) -> list[Callable[[Frame], None]]:
        """Return the engine's calls that can take more frames of a plain stream, if any can."""
        calls = (self._fusion.poses.put, has_pose), (self.target.feed, has_imu)
        return [call for call, is_wanted in calls if is_wanted and self._fusion.poses.is_live]

    def end(self, has_pose: bool, has_imu: bool) -> None:
        self._waits &= not has_pose
        self._imu_has_ended |= has_imu
        self._release()

    def _release(self) -> None:
        """Pass on the IMU's rows that need no more poses, and hold back a source that is ahead."""
        held, poses = self._held, self._fusion.poses
        while held and (
            rows := self._fusion.ready_rows(held[0].t) if self._waits else len(held[0])
        ):
            frame = held.popleft()
            if rows < len(frame):
                held.appendleft(frame[rows:])
                frame = frame[:rows]
            self._held_rows -= rows
            self.target.feed(frame)
        if self._imu_has_ended and not (held or self._has_ended):
            self._has_ended = True
            self.target.end()
        pose_is_ahead = poses.ring.end - poses.next > MOST_WAITING and not (held or self._has_ended)
        for room, is_ahead in (
            (self.pose_room, pose_is_ahead),
            (self.imu_room, self._held_rows > MOST_WAITING),
        ):
            (room.clear if is_ahead and self._can_wait else room.set)()


class _Port:
    """Where one input's frames go in, unless its `bypass` takes them."""

    def __init__(self, inputs: PoseInputs, has_pose: bool, has_imu: bool) -> None:
        self._inputs, self._has_pose, self._has_imu = inputs, has_pose, has_imu
        self.bypass = Bypass(self)

    def feed(self, frame: Frame) -> None:
        inputs, bypass = self._inputs, self.bypass
        bypass.stream = None
        try:
            if self._has_pose:
                inputs.put_pose(frame)
            if self._has_imu:
                inputs.put_imu(frame)
        except SettingError as error:
            raise inputs.target.blame(error) from error
        bypass.calls = inputs.shortcuts(self._has_pose, self._has_imu)
        if bypass.calls and not (frame.stream.parts or frame.stream.incomplete):
            bypass.stream = frame.stream

    def end(self) -> None:
        self._inputs.end(self._has_pose, self._has_imu)

    def gates(self) -> set[asyncio.Event]:
        inputs = self._inputs
        return {inputs.imu_room if self._has_imu else inputs.pose_room, *inputs.target.gates()}
