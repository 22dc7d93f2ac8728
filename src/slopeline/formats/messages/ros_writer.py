"""Encodes rows as ROS 2 messages, by writing their numbers into one serialised template."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from slopeline.formats.messages.cdr import CdrShape
from slopeline.formats.messages.ros_types import RosType
from slopeline.frame import SECOND, Floats

FLOAT_ARRAY = "std_msgs/msg/Float64MultiArray"
JOINT_FIELDS = "position", "velocity", "effort"
LATEST_STAMP = 2**31 * SECOND

_STAMP = struct.Struct("<iI")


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


def joint_state(
    type: RosType, columns: Mapping[str, Mapping[str, int]], frame_id: str
) -> RosWriter:
    """Make a JointState writer. `columns` has each joint's column, for some `JOINT_FIELDS`."""
    joints = list(dict.fromkeys(joint for own in columns.values() for joint in own))
    lists = {
        f: [columns[f].get(j, -1) for j in joints] if f in columns else [] for f in JOINT_FIELDS
    }
    kinds = type.store.types
    header = kinds["std_msgs/msg/Header"](kinds["builtin_interfaces/msg/Time"](0, 0), frame_id)
    return RosWriter(type, kinds[type.kind](header, joints, *map(_zeros, lists.values())), lists)


def float_array(type: RosType, channels: Sequence[str]) -> RosWriter:
    """Make an array writer. Its dimension's label has the channels' names, between commas."""
    kinds, columns = type.store.types, range(len(channels))
    size = kinds["std_msgs/msg/MultiArrayDimension"](",".join(channels), len(columns), len(columns))
    layout = kinds["std_msgs/msg/MultiArrayLayout"]([size], 0)
    return RosWriter(type, kinds[type.kind](layout, _zeros(columns)), {"data": columns})


def _zeros(columns: Sequence[int]) -> Floats:
    return np.zeros(len(columns))
