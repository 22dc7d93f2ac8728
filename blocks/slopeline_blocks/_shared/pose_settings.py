"""The settings of `pose_fusion`, and the channels that they name."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from slopeline.block import Block
from slopeline.block.settings import UNCERTAINTY, Names
from slopeline.errors import SettingError, suggest
from slopeline.frame import Floats
from slopeline.kernels.quaternions import in_wxyz_order, rotation_matrices
from slopeline.tuning.pose_mismatch import (
    ACCELERATION_UNITS,
    AXES,
    POSITION_UNITS,
    RATE_UNITS,
    Setup,
)

POSE_KEYS, IMU_KEYS = ("position", "orientation"), ("acceleration", "angular_velocity")


class PoseSettings(Block.Settings):
    position: Names | None = Field(
        None,
        description="The pose's x, y and z, like mocap.x. Default: the first input's channels "
        "that end in position.x and so on, as ROS names them.",
    )
    orientation: Names | None = Field(
        None,
        description="The pose's quaternion, from the body's frame to the world's. Default: "
        "likewise, orientation.w and so on.",
    )
    order: Literal["wxyz", "xyzw"] | None = Field(
        None, description="Of the quaternion, unless its names end in w, x, y and z."
    )
    acceleration: Names | None = Field(
        None,
        description="The accelerometer's x, y and z, with gravity in them. Default: the last "
        "input's channels that end in acceleration.x and so on.",
    )
    angular_velocity: Names | None = Field(
        None, description="The gyro's x, y and z. Default: likewise, angular_velocity.x and so on."
    )
    latency: float = Field(
        0,
        ge=0,
        le=2,
        description="The seconds that a pose may take to come. The row for time t uses the poses "
        "stamped up to t less this.",
    )
    lead: float = Field(
        0, ge=0, le=0.5, description="Seconds to predict ahead. A row has the time it refers to."
    )
    max_coast: float = Field(
        1,
        ge=0.01,
        le=60,
        description="The seconds without a usable pose after which its values are missing.",
    )
    mounting: tuple[float | str, ...] = Field(
        ("x", "y", "z"),
        description="The IMU's axes that point along the body's x, y and z, like [y, -x, z]. Or "
        "the quaternion [w, x, y, z] from the IMU's frame to the body's.",
    )
    lever_arm: tuple[float, ...] = Field(
        (0, 0, 0), description="Where the IMU is in the body's frame, in m, to within 0.1 m."
    )
    up: Literal["x", "y", "z", "-x", "-y", "-z"] = Field(
        "z", description="The world's axis that points up."
    )
    position_unit: Literal["m", "cm", "mm"] = Field("m", description="The output is always in m.")
    acceleration_unit: Literal["m/s2", "g", "mg"] = Field("m/s2", description="Of the input.")
    angular_velocity_unit: Literal["rad/s", "deg/s"] = Field("rad/s", description="Of the input.")
    uncertainty: bool = UNCERTAINTY

    @field_validator("acceleration_unit", mode="before")
    @classmethod
    def _plain_square(cls, unit: Any) -> Any:
        return "m/s2" if unit in ("m/s²", "m/s^2") else unit


def setup_of(s: PoseSettings) -> Setup:
    """Return the geometry and the units, or raise `SettingError`."""
    if len(s.lever_arm) != 3 or max(map(abs, s.lever_arm)) > 100:
        raise SettingError("lever_arm", "must be x, y and z in metres, like [0.1, 0, -0.05].")
    return Setup(
        _mounting_matrix(s.mounting),
        np.array(s.lever_arm, float),
        s.up,
        POSITION_UNITS[s.position_unit],
        ACCELERATION_UNITS[s.acceleration_unit],
        RATE_UNITS[s.angular_velocity_unit],
    )


def _mounting_matrix(given: Sequence[float | str]) -> Floats:
    if len(given) == 4 and all(not isinstance(each, str) and abs(each) < 2 for each in given):
        q = np.array([given], float)
        if abs((length := np.linalg.norm(q)) - 1) < 0.02:
            matrix: Floats = rotation_matrices(q / length)[0]
            return matrix
    elif sorted(str(each).removeprefix("-") for each in given) == list("xyz"):
        if np.linalg.det(matrix := np.array([AXES[str(each)] for each in given])) > 0:
            return matrix
        raise SettingError(
            "mounting",
            "is a mirror image, which no turn of the IMU gives. Check the signs. If a sensor does "
            "have a reversed axis, change its sign with a `scale` block.",
        )
    raise SettingError(
        "mounting", "must name each axis once, like [y, -x, z], or be a unit quaternion."
    )


def given_names(s: PoseSettings, key: str) -> Sequence[str]:
    """Return the channels that a setting names, if any. A quaternion's scalar part comes first."""
    names, count = getattr(s, key) or (), 4 if key == "orientation" else 3
    if names and len(names) != count:
        raise SettingError(key, f"names {len(names)} channels. It takes {count}.")
    return in_wxyz_order(names, s.order) if names and count == 4 else names


def usual_names(key: str, channels: Sequence[str]) -> list[str]:
    """Return the one set of channels that end in `<key>.x` and so on, or raise `SettingError`."""
    axes = "wxyz" if key == "orientation" else "xyz"
    sets = [[name[:-1] + axis for axis in axes] for name in channels if name.endswith(f"{key}.x")]
    if len(sets := [names for names in sets if set(names) <= set(channels)]) == 1:
        return sets[0]
    raise SettingError(
        key,
        f"{'several' if sets else 'no'} channels end in {key}.x and so on, so name the "
        f"{len(axes)} that it takes. {suggest('', channels)}",
    )
