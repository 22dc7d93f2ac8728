"""Encodes rows as ROS 2 messages, by writing their numbers into one serialised template."""

import struct
from collections.abc import Mapping, Sequence
from operator import mul
from typing import Any

import numpy as np

from slopeline.formats.messages.cdr import CdrShape
from slopeline.formats.messages.ros_types import RosType
from slopeline.frame import SECOND, Floats

FLOAT_ARRAY = "std_msgs/msg/Float64MultiArray"
ODOMETRY = "nav_msgs/msg/Odometry"
JOINT_FIELDS = "position", "velocity", "effort"
ODOMETRY_CHANNELS = tuple(
    f"{name}.{axis}"
    for name in ("position", "orientation", "velocity", "angular_velocity")
    for axis in ("xyzw" if name == "orientation" else "xyz")
)
LATEST_STAMP = 2**31 * SECOND

_STAMP = struct.Struct("<iI")
_ODOMETRY_NUMBERS = struct.Struct("<85d")  # with which the message ends


class RosWriter:
    """`lists` names each list of numbers in the `message`, and the columns that fill it.

    The column -1 stands for a value that there is none of.
    """

    def __init__(self, type: RosType, message: Any, lists: Mapping[str, Sequence[int]]) -> None:
        raw = bytes(type.store.serialize_cdr(message, type.kind, little_endian=True))
        offsets = CdrShape(raw, type.kind, type.store.fielddefs).offsets
        self._template = bytearray(raw)
        self._stamp_at = offsets.header.stamp.sec if hasattr(offsets, "header") else None
        self._lists = [
            (struct.Struct(f"<{len(columns)}d").pack_into, getattr(offsets, name)[0], columns)
            for name, columns in lists.items()
            if columns
        ]

    def encode(self, t: int, row: Sequence[float]) -> bytes:
        """Encode a row at `t` ns. `row` must end with a NaN, for the column -1."""
        if self._stamp_at:
            _STAMP.pack_into(self._template, self._stamp_at, *divmod(t, SECOND))
        for pack_into, offset, columns in self._lists:
            pack_into(self._template, offset, *[row[column] for column in columns])
        return bytes(self._template)


class OdometryWriter(RosWriter):
    """Writes a body's state. ROS has the pose in the world's frame, but the twist in the body's.

    `values` are the columns of the `ODOMETRY_CHANNELS`, and `errors` those of their standard
    deviations, if there are any.
    """

    def __init__(
        self, type: RosType, frames: tuple[str, str], values: Sequence[int], errors: Sequence[int]
    ) -> None:
        def make(kind: str, *fields: Any) -> Any:
            return type.store.types[f"geometry_msgs/msg/{kind}"](*fields)

        still, unknown = make("Vector3", 0, 0, 0), np.zeros(36)
        pose = make("Pose", make("Point", 0, 0, 0), make("Quaternion", 0, 0, 0, 1))
        message = type.store.types[type.kind](
            _header(type, frames[0]),
            frames[1],
            make("PoseWithCovariance", pose, unknown),
            make("TwistWithCovariance", make("Twist", still, still), unknown),
        )
        super().__init__(type, message, {})
        self._values, self._errors = values, errors

    def encode(self, t: int, row: Sequence[float]) -> bytes:
        values = [row[column] for column in self._values]
        x, y, z, w, *velocity = values[3:10]
        axes = (  # the body's, in the world's frame
            (1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)),
            (2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)),
            (2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)),
        )
        twist = [sum(map(mul, axis, velocity)) for axis in axes] + values[10:]
        of_pose, of_twist = [0.0] * 36, [0.0] * 36
        if self._errors:
            variances = [row[column] * row[column] for column in self._errors]
            # A quaternion's four variances add up to a quarter of those of the three angles.
            of_pose[::7] = variances[:3] + [sum(variances[3:7]) * 4 / 3] * 3
            linear = [sum(map(mul, map(mul, axis, axis), variances[7:10])) for axis in axes]
            of_twist[::7] = linear + variances[10:]
        start = len(self._template) - _ODOMETRY_NUMBERS.size
        _ODOMETRY_NUMBERS.pack_into(self._template, start, *values[:7], *of_pose, *twist, *of_twist)
        return super().encode(t, row)


def joint_state(
    type: RosType, columns: Mapping[str, Mapping[str, int]], frame_id: str
) -> RosWriter:
    """Make a JointState writer. `columns` has each joint's column, for some `JOINT_FIELDS`."""
    joints = list(dict.fromkeys(joint for own in columns.values() for joint in own))
    lists = {
        f: [columns[f].get(j, -1) for j in joints] if f in columns else [] for f in JOINT_FIELDS
    }
    kinds, header = type.store.types, _header(type, frame_id)
    return RosWriter(type, kinds[type.kind](header, joints, *map(_zeros, lists.values())), lists)


def float_array(type: RosType, channels: Sequence[str]) -> RosWriter:
    """Make an array writer. Its dimension's label has the channels' names, between commas."""
    kinds, columns = type.store.types, range(len(channels))
    size = kinds["std_msgs/msg/MultiArrayDimension"](",".join(channels), len(columns), len(columns))
    layout = kinds["std_msgs/msg/MultiArrayLayout"]([size], 0)
    return RosWriter(type, kinds[type.kind](layout, _zeros(columns)), {"data": columns})


def _header(type: RosType, frame_id: str) -> Any:
    kinds = type.store.types
    return kinds["std_msgs/msg/Header"](kinds["builtin_interfaces/msg/Time"](0, 0), frame_id)


def _zeros(columns: Sequence[int]) -> Floats:
    return np.zeros(len(columns))
