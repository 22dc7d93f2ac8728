"""Converts a ROS message to the same maps and lists that a live feed sends."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from slopeline.errors import Malformed
from slopeline.frame import MAX_CHANNELS
from slopeline.ingest.fields import Fields

JOINT_STATE = "sensor_msgs/msg/JointState"
IMU = "sensor_msgs/msg/Imu"
TRANSFORMS = "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"

Definitions = Mapping[str, Any]  # the constants and fields of each type, as rosbags has them


def as_map(message: Any, definitions: Definitions, columns: Collection[str] = ()) -> dict[str, Any]:
    """Convert a message. Of an unnamed list, maybe an image, take only what `columns` name."""
    places = {int(step) for name in columns for step in name.split(".") if step.isdecimal()}

    def plain(value: Any, named: bool) -> Any:
        if hasattr(value, "__msgtype__"):
            named = isinstance(getattr(value, "name", None), list)
            keys = (key for key, _ in definitions[value.__msgtype__][1])
            return {key: plain(getattr(value, key, None), named) for key in keys}
        if not isinstance(value, list | np.ndarray):
            return value
        if columns and not named:
            return {k: plain(value[k], False) for k in sorted(places) if k < len(value)}
        items = value[: 2 * MAX_CHANNELS]
        return items.tolist() if isinstance(items, np.ndarray) else [plain(i, False) for i in items]

    if message.__msgtype__ == JOINT_STATE:
        if len(set(message.name)) < len(message.name):
            raise Malformed("it names a joint twice")
        if len(message.position) not in (0, len(message.name)):
            raise Malformed("it has not one position for each joint")
    found: dict[str, Any] = plain(message, False)
    return found


def all_names(kind: str, fields: Fields) -> list[str]:
    """Return every channel that a message of this type could give."""
    values = fields.values if kind == JOINT_STATE else fields.numbered()
    names = [name for name, value in values.items() if isinstance(value, int | float)]
    return _joints(fields) + names if kind == JOINT_STATE else names


def usual_names(kind: str, fields: Fields) -> list[str]:
    """Return the default channels."""
    if kind == JOINT_STATE:
        return _joints(fields)
    names = [n for n in all_names(kind, fields) if "covariance" not in n and n[:7] != "header."]
    if kind == IMU:  # -1 in a covariance says that the sensor lacks this part
        return [n for n in names if fields.values[f"{n.partition('.')[0]}_covariance.0"] != -1]
    return names


def _joints(fields: Fields) -> list[str]:
    prefix = "position."
    return [name.removeprefix(prefix) for name in fields.values if name.startswith(prefix)]
