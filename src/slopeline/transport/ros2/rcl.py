"""A node through rclpy, which follows the middleware and the settings of the user's own ROS."""

import contextlib
import importlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.subscription import Subscription

from slopeline.errors import SettingError
from slopeline.formats.messages.ros_live import Received, SequenceNumber
from slopeline.formats.messages.ros_types import RosType
from slopeline.ingest.arrival import arrival_ns
from slopeline.transport.ros2.node import DEPTH, DiscoveryScope, Publication

_SINCE_IRON = hasattr(Subscription, "CallbackType")


class RclNode:
    def __init__(self, name: str, reach: DiscoveryScope) -> None:
        self._context = rclpy.Context()
        with _variables_for(reach):
            rclpy.init(
                args=[],
                context=self._context,
                domain_id=reach.domain,
                signal_handler_options=SignalHandlerOptions.NO,
            )
            self._node = rclpy.create_node(
                name, context=self._context, enable_rosout=False, start_parameter_services=False
            )
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self._node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def publications(self) -> dict[str, Publication]:
        topics = self._node.get_topic_names_and_types()
        counted = ((topic, kinds, self._node.count_publishers(topic)) for topic, kinds in topics)
        return {topic: Publication(kinds[0], None, n) for topic, kinds, n in counted if n}

    def subscribe(self, topic: str, type: RosType, take: Callable[[Received], None]) -> None:
        def with_time(message: bytes, info: Any) -> None:
            take((message, info["source_timestamp"] or arrival_ns(), _publisher_of(info)))

        def bare(message: bytes) -> None:
            take((message, arrival_ns(), None))

        callback = with_time if _SINCE_IRON else bare
        qos = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._node.create_subscription(_class_of(type), topic, callback, qos, raw=True)

    def overflows(self) -> int:
        return 0

    def advertise(self, topic: str, type: RosType, lossless: bool) -> "_Publisher":
        history = HistoryPolicy.KEEP_ALL if lossless else HistoryPolicy.KEEP_LAST
        qos = QoSProfile(history=history, depth=DEPTH, reliability=ReliabilityPolicy.RELIABLE)
        return _Publisher(self._node.create_publisher(_class_of(type), topic, qos))

    def close(self) -> None:
        self._closing = True
        self._executor.wake()
        self._thread.join()
        self._executor.shutdown()
        self._node.destroy_node()
        self._context.try_shutdown()

    def _spin(self) -> None:
        while not self._closing:
            self._executor.spin_once(timeout_sec=0.25)


class _Publisher:
    def __init__(self, publisher: Any) -> None:
        self._publisher = publisher

    def publish(self, message: bytes) -> bool:
        try:
            self._publisher.publish(message)
        except RuntimeError:
            return False
        return True

    def has_subscribers(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    def is_all_acknowledged(self) -> bool:
        try:
            return bool(self._publisher.wait_for_all_acked(Duration(seconds=0)))
        except RuntimeError:  # not every middleware can tell
            return True


def _publisher_of(info: Any) -> object:
    """Return the publisher's GID, or else its sequence number if the middleware has that."""
    if (gid := info.get("publisher_gid")) and any(gid["data"]):
        return bytes(gid["data"])
    number = info.get("publication_sequence_number")
    return SequenceNumber(number) if number else None


def _class_of(type: RosType) -> Any:
    module, _, name = type.kind.replace("/", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        cure = "Source its workspace, or set `middleware: cyclonedds`."
        raise SettingError("middleware", f"rclpy does not know {type.kind}. {cure}") from None


@contextlib.contextmanager
def _variables_for(reach: DiscoveryScope) -> Iterator[None]:
    """Set the variables that give rclpy its discovery scope. Up to Humble, only the first."""
    old, new = "ROS_LOCALHOST_ONLY", "ROS_AUTOMATIC_DISCOVERY_RANGE"
    before = {name: os.environ.pop(name, None) for name in (old, new)}
    if os.environ.get("ROS_DISCOVERY_SERVER") and "ROS_SUPER_CLIENT" not in os.environ:
        # A plain client hears only of topics that it reads, and we need the type to read one.
        before["ROS_SUPER_CLIENT"], os.environ["ROS_SUPER_CLIENT"] = None, "TRUE"
    if not _SINCE_IRON:
        os.environ[old] = "0" if reach.network else "1"
    elif reach.network:
        os.environ[new] = "SYSTEM_DEFAULT" if before[new] == "SYSTEM_DEFAULT" else "SUBNET"
    else:
        os.environ[new] = "LOCALHOST"
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
