"""Validates a ROS 2 topic's settings, and opens a node through rclpy or Cyclone DDS."""

import re
from importlib.util import find_spec
from typing import Any

from slopeline import system
from slopeline.errors import ConfigError, SettingError, printable
from slopeline.extras import require
from slopeline.transport.ros2.node import DiscoveryScope, RosNode

DISCOVERY_PERIOD = 0.05  # seconds between checks for other nodes

_TOPIC = re.compile(r"(/[A-Za-z_][A-Za-z0-9_]*)+")


class Ros2Topic:
    """A topic in a domain. Making one only checks the settings."""

    def __init__(self, topic: str, block_name: str, settings: Any) -> None:
        self._middleware: str | None = settings.middleware
        self._node_name = f"slopeline_{as_ros_name(block_name)}"
        require("ros2", "rosbags")
        if not find_spec("rclpy"):
            _require_cyclone()
        self.topic = "/" + topic.removeprefix("/")
        if not _TOPIC.fullmatch(self.topic) or len(self.topic) > 247:
            raise SettingError("topic", f"{topic!r:.60} is no topic. Write it like /joint_states.")
        self.reach = DiscoveryScope.chosen(settings.domain, settings.network)
        self.address = f"{self.topic} in ROS domain {self.reach.domain}"

    def open_node(self) -> RosNode:
        if self._middleware != "cyclonedds":
            try:
                from slopeline.transport.ros2.rcl import RclNode
            except Exception as error:  # such as a ROS that was built for another Python
                if self._middleware:
                    why = f"cannot import rclpy: {printable(str(error)):.200}."
                    raise SettingError("middleware", f"{why} Source ROS, or remove it.") from None
            else:
                return RclNode(self._node_name, self.reach)
        _require_cyclone()
        from slopeline.transport.ros2.cyclone import CycloneNode

        return CycloneNode(self._node_name, self.reach)


def _require_cyclone() -> None:
    if not (find_spec("cyclonedds") or system.has_cyclone_wheel()):
        raise ConfigError(
            "pip has no Cyclone DDS for this machine and Python, so this needs ROS's own rclpy. "
            "Run `source /opt/ros/DISTRO/setup.bash`, and install slopeline in an environment from "
            "`/usr/bin/python3 -m venv --system-site-packages`. Leave `middleware` out."
        )
    require("ros2", "cyclonedds")


def as_ros_name(name: str) -> str:
    return re.sub("[^A-Za-z0-9_]|^(?=[0-9])", "_", name)
