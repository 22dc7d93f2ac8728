import asyncio
from collections.abc import Iterable, Mapping, Sequence
from math import nan
from time import monotonic
from typing import Literal

from pydantic import Field

from slopeline.block import Sink
from slopeline.block.standard import Standard, Upstream
from slopeline.errors import SettingError, log, suggest
from slopeline.formats.messages import ros_writer
from slopeline.formats.messages.ros import JOINT_STATE
from slopeline.formats.messages.ros_types import find_type
from slopeline.formats.messages.ros_writer import (
    FLOAT_ARRAY,
    JOINT_FIELDS,
    LATEST_STAMP,
    ODOMETRY,
    ODOMETRY_CHANNELS,
    RosWriter,
)
from slopeline.frame import SAMPLED, STD, Frame, Stream
from slopeline.transport.backlog import Backlog
from slopeline.transport.ros2.node import RosNode
from slopeline.transport.ros2.topic import DISCOVERY_PERIOD, Ros2Topic, as_ros_name
from slopeline_blocks._shared.network_settings import Ros2Settings

_DISCOVERY_TIMEOUT = 2.0  # seconds within which a subscriber that is running is found
_SETTLING = 0.3  # seconds more, until it has found us too
_LIVE_LINGER, _LINGER = 0.25, 10.0  # seconds that the last messages may take to be acknowledged
_RETRY = 0.002  # seconds
_OVERHEAD = 100  # bytes that the objects of one queued message take
_MOST_WRITERS = 256
_KINDS = {"JointState": JOINT_STATE, "Odometry": ODOMETRY, "Float64MultiArray": FLOAT_ARRAY}
_BY_ORDER: dict[int | None, str] = {0: "position", 1: "velocity"}


class Ros2Sink(Sink, Standard):
    """Publishes each sample on a ROS 2 topic, as the node /slopeline_<its name>.

    A JointState or Odometry has the sample's time as its stamp. A missing value is NaN.
    """

    takes_late_channels = True

    class Settings(Ros2Settings):
        topic: str | None = Field(None, description="Default: the block's name.")
        message: Literal["JointState", "Odometry", "Float64MultiArray"] = Field(
            "JointState",
            description="Odometry takes a `pose_fusion`. The array holds all channels, unstamped.",
        )
        position: str | None = Field(
            None, description="The input for this field. Default: the one that is no derivative."
        )
        velocity: str | None = Field(
            None, description="The input for this field. Default: the first derivative."
        )
        effort: str | None = Field(None, description="The input for this field. Default: none.")
        frame_id: str | None = Field(
            None,
            max_length=255,
            description="For the header. Default: the one that the joints or the pose came with, "
            "from a `ros2_source` in the same process. Failing that, odom for Odometry.",
        )
        child_frame_id: str | None = Field(
            None, max_length=255, description="The body's frame, for Odometry. Default: base_link."
        )

    settings: Settings
    _node: RosNode | None = None

    def setup(self) -> None:
        self._topic = Ros2Topic(
            self.settings.topic or as_ros_name(self.name), self.name, self.settings
        )
        self.bus_address = self._topic.address
        self._is_array = self.settings.message == "Float64MultiArray"
        if self._is_array and self.settings.frame_id:
            raise SettingError("frame_id", "a Float64MultiArray has no header. Remove it.")
        self._is_odometry = self.settings.message == "Odometry"
        if self.settings.child_frame_id and not self._is_odometry:
            raise SettingError("child_frame_id", "is only for `message: Odometry`. Remove it.")
        self._sources: Sequence[Standard] = ()
        self._frame_ids: list[Mapping[str, str]] = []  # of each source, as the writers have them
        self._fields: dict[str, str] = {}  # by input
        self._left_out: set[str] = set()
        self._given_up = False
        self._stream = Stream(())
        self._writers: dict[bytes, RosWriter] = {}  # by which parts of the stream are in a row

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        if self._is_odometry:
            if len(inputs) > 1:
                raise SettingError("input", "Odometry takes one, which is a `pose_fusion`.")
            return
        for field in JOINT_FIELDS:
            if name := getattr(self.settings, field):
                if name not in inputs or name in self._fields:
                    raise SettingError(field, f"needs an input of its own. {suggest(name, inputs)}")
                self._fields[name] = field
        for name in () if self._is_array else [name for name in inputs if name not in self._fields]:
            field = _BY_ORDER.get(inputs[name].order, "")
            if not field or field in self._fields.values():
                raise SettingError(
                    "input",
                    f"a JointState has no clear place for {name!r}. Name it as the `position`, "
                    "`velocity` or `effort`, or set `message` to Odometry or Float64MultiArray.",
                )
            self._fields[name] = field

    def expect_sources(self, sources: Sequence[Standard]) -> None:
        self._sources = sources if self.settings.frame_id is None and not self._is_array else ()

    async def open(self) -> None:
        self._type = find_type(_KINDS[self.settings.message])
        self._backlog: Backlog[bytes] = Backlog(self.policy, self.room, self.report)
        self._node = self._topic.open_node()
        self._publisher = self._node.advertise(self._topic.topic, self._type, self.lossless)
        log.info("%s: publishing %s in %s", self.name, self._topic.topic, self._topic.reach)
        if self.lossless:  # a file ends too soon for a subscriber to join later
            deadline = monotonic() + _DISCOVERY_TIMEOUT
            while monotonic() < deadline and not self._publisher.has_subscribers():
                await asyncio.sleep(DISCOVERY_PERIOD)
            await asyncio.sleep(_SETTLING)
            if not self._publisher.has_subscribers():
                log.warning("%s: nobody takes the results. Start the subscriber first.", self.name)

    def process(self, frame: Frame) -> None:
        if frame.stream is not self._stream:
            if (frame.channels, frame.stream.parts) != (self._stream.channels, self._stream.parts):
                self._writers.clear()
            self._stream = frame.stream
        if frame.gap:  # as a change of the coordinate frame makes one
            self._follow_frame_ids()
        for row, (t, values) in enumerate(
            zip(frame.t.tolist(), frame.values.tolist(), strict=True)
        ):
            sampled = b"" if frame.marks is None else bytes((frame.marks[row] & SAMPLED).tolist())
            if not (self._is_array or 0 <= t < LATEST_STAMP):
                self.report(
                    "lost", "a time is below 0 or past the year 2038, which no stamp holds."
                )
            else:
                self._send(self._writer(sampled).encode(t, [*values, nan]))

    async def run(self) -> None:
        assert self._node
        while self._backlog.size or not self.ended.is_set():
            while self._backlog.size and self._publisher.publish(self._backlog.first):
                self._backlog.take()
            self._backlog.expire()
            self._node.publications()
            self._follow_frame_ids()
            await asyncio.sleep(_RETRY if self.lossless or self._backlog.size else DISCOVERY_PERIOD)
        deadline = monotonic() + (_LINGER if self.lossless else _LIVE_LINGER)
        while monotonic() < deadline and not (
            self._given_up or self._publisher.is_all_acknowledged()
        ):
            await asyncio.sleep(_RETRY)

    def give_up(self) -> None:
        self._given_up = True
        self._backlog.give_up()

    def _send(self, message: bytes) -> None:
        if self._backlog.size or not self._publisher.publish(message):
            self._backlog.put(message, len(message) + _OVERHEAD, 1)

    async def close(self) -> None:
        if self._node:
            await asyncio.to_thread(self._node.close)

    def _writer(self, sampled: bytes) -> RosWriter:
        if sampled not in self._writers:
            self._follow_frame_ids()
            if len(self._writers) > _MOST_WRITERS:
                self._writers.clear()
            self._writers[sampled] = self._new_writer(sampled)
        return self._writers[sampled]

    def _new_writer(self, sampled: bytes) -> RosWriter:
        """Make a message writer. A JointState has only the joints sampled in its row."""
        if self._is_array:
            return ros_writer.float_array(self._type, self._stream.channels)
        if self._is_odometry:
            return self._odometry_writer()
        parts = zip(self._stream.parts, sampled, strict=True)
        present = {column for part, is_there in parts if is_there for column in part.columns}
        columns: dict[str, dict[str, int]] = {}
        for (field, joint), column in self._places().items():
            own = columns.setdefault(field, {})
            if column in present or not sampled:
                own[joint] = column
        channels = (self._stream.channels[k] for own in columns.values() for k in own.values())
        return ros_writer.joint_state(self._type, columns, self._frame_id(channels))

    def _odometry_writer(self) -> RosWriter:
        s = self.settings
        place = {name.partition(".")[2]: n for n, name in enumerate(self._stream.channels)}
        if absent := [name for name in ODOMETRY_CHANNELS if name not in place]:
            problem = f"Odometry needs the channel {absent[0]!r}, as a `pose_fusion` gives it."
            raise SettingError("input", problem)
        errors = [place.get(name + STD, -1) for name in ODOMETRY_CHANNELS]
        known = (pair for own in self._frame_ids for pair in own.items())
        worlds = (frame for name, frame in known if name.endswith(("position.x", "translation.x")))
        world = next(filter(None, worlds), "odom") if s.frame_id is None else s.frame_id
        return ros_writer.OdometryWriter(
            self._type,
            (world, s.child_frame_id or "base_link"),
            [place[name] for name in ODOMETRY_CHANNELS],
            [] if -1 in errors else errors,
        )

    def _follow_frame_ids(self) -> None:
        """Drop the message writers if a source's coordinate frames have changed."""
        if (frame_ids := [source.frame_ids() for source in self._sources]) != self._frame_ids:
            self._frame_ids = frame_ids
            self._writers.clear()

    def _frame_id(self, channels: Iterable[str]) -> str:
        """Return the setting, or else the one frame that these channels came in, or else none."""
        if self.settings.frame_id is not None:
            return self.settings.frame_id
        names = {channel.partition(".")[2] for channel in channels}
        known = [pair for own in self._frame_ids for pair in own.items()]
        # A block on the way may have renamed them.
        frames = {frame for name, frame in known if name in names} or {frame for _, frame in known}
        return frames.pop() if len(frames) == 1 else ""

    def _places(self) -> dict[tuple[str, str], int]:
        """Map each field and joint to a column. A channel like effort.elbow is no position."""
        places: dict[tuple[str, str], int] = {}
        own_first = sorted(
            enumerate(self._stream.channels), key=lambda c: _split(c[1])[1] != "position"
        )
        for column, channel in own_first:
            name, quantity, joint = _split(channel)
            field = self._fields[name]
            if quantity != "position" and getattr(self.settings, field) != name:
                field = quantity if field == "position" else ""
            is_error = channel.endswith(STD) and channel[: -len(STD)] in self._stream.channels
            if field and not is_error and (field, joint) not in places:
                places[field, joint] = column
            elif channel not in self._left_out:
                self._left_out.add(channel)
                self.report("left_out", f"a JointState has no place for {channel!r}.")
        return places


def _split(channel: str) -> tuple[str, str, str]:
    """Split a channel's name into its input, its JointState field and its joint."""
    name, _, joint = channel.partition(".")
    quantity, _, rest = joint.partition(".")
    return (
        (name, quantity, rest) if quantity in JOINT_FIELDS and rest else (name, "position", joint)
    )
