"""Streams one topic of a ROS bag."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from slopeline.errors import Malformed, SettingError
from slopeline.extras import require
from slopeline.formats import bags
from slopeline.formats.messages import ros
from slopeline.formats.messages.ros_channels import RosChannels
from slopeline.formats.messages.signals import Sample
from slopeline.formats.tables.binary.message_log import MessageLog
from slopeline.formats.tables.reader import Reader, Request, choose_topic, reading

_KIND = "a ROS bag"
_CURE = "If it was cut short, mend it with `rosbag reindex` or `mcap recover`."
_FIRST = 100  # messages that show a topic's channels, unless those can vary


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("ros", "rosbags", "mcap")
    if request.time not in (None, "header", "bag") or request.time_unit:
        problem = "a bag has its times. Say `header` or `bag`, and give no unit."
        raise SettingError("time", problem)
    reported: set[str] = set()

    def report(counter: str, message: str) -> None:
        if message not in reported:  # as the bag is read twice
            reported.add(message)
            request.report(counter, message)

    with reading(file, _KIND, _CURE):
        found = bags.connections(path, opened, report)
    kinds = {each.topic: each.kind for each in found}
    joints, imus = ([t for t in kinds if kinds[t] == k] for k in (ros.JOINT_STATE, ros.IMU))
    usual = [] if request.topic else joints or imus
    topic = choose_topic(request.topic, usual if len(usual) == 1 else kinds, file, "topic")
    return _Topic([each for each in found if each.topic == topic], path, file, request)


class _Topic(MessageLog):
    def __init__(
        self, parts: list[bags.Connection], path: Path, file: str, request: Request
    ) -> None:
        super().__init__(sum(part.count for part in parts), request.report)
        self._parts, self._file = parts, file
        topic, first = parts[0].topic, max(parts, key=lambda part: bool(part.definition))
        with reading(f"{topic} in {file}", "ROS messages", "Choose another `topic` (--topic)."):
            self._decode, definitions = bags.decoder(first, path)
        self._channels = channels = RosChannels(first.kind, definitions, request.columns or ())
        for _, message in islice(self.messages(), None if channels.varies else _FIRST):
            with suppress(Malformed):  # it is counted in the second pass
                channels.learn(message)
        channels.settle(topic)
        if problem := channels.lacks(topic):
            raise SettingError("columns", problem)
        if request.time == "header" and not channels.has_stamps:
            raise SettingError("time", f"{topic!r} has no stamps in a header. Remove it.")
        self._by_header = channels.has_stamps and request.time != "bag"
        self.names = channels.names
        self.signals = channels.signals if len(channels.signals) > 1 else []
        timed = "their headers" if self._by_header else "when the bag got them"
        self.choices.append(f"taking samples from {topic!r}, timed by {timed}")

    def samples(self, message: tuple[int, Any]) -> list[Sample]:
        received, content = message
        samples = self._channels.samples(content)
        return samples if self._by_header else [(s[0], received, *s[2:]) for s in samples]

    def messages(self) -> Iterator[tuple[int, Any]]:
        """Yield each message's receive time in ns, and the message, or None if it is damaged."""
        with reading(self._file, _KIND, _CURE):
            for raw in (raw for part in self._parts for raw in part.messages()):
                try:
                    message = raw and self._decode(raw[1])
                except Exception:
                    message = None
                yield raw[0] if raw else 0, message
