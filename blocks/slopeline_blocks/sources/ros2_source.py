import asyncio
from pathlib import Path
from time import monotonic
from typing import Any, Literal, cast

from pydantic import Field

from slopeline.block import Source
from slopeline.block.settings import Names
from slopeline.block.standard import Standard
from slopeline.errors import SettingError, log, printable
from slopeline.formats import urls
from slopeline.formats.messages.ros_live import Received, RosDecoder
from slopeline.formats.messages.ros_types import find_type
from slopeline.sync.live_signals import LiveSignals
from slopeline.transport.inbox import OVERFLOW, Inbox
from slopeline.transport.ros2.node import Publication, RosNode
from slopeline.transport.ros2.topic import DISCOVERY_PERIOD, Ros2Topic
from slopeline_blocks._shared.network_settings import Ros2Settings

_PATIENCE = 2.0  # seconds in which a publisher that is running would have been found
_HOPELESS = 500  # messages
_LISTED = 40  # topics


class Ros2Source(Source, Standard):
    """Subscribes to a ROS 2 topic, with or without ROS installed. Channels are named as in a bag.

    Its publishers may start late, and go and come back.
    """

    class Settings(Source.Settings, Ros2Settings):
        topic: str = Field(description="Like /joint_states.")
        columns: Names | None = Field(
            None,
            description="Joints, like elbow or effort.elbow; in other messages paths, like "
            "pose.position.x. Default: each joint's position, or every number.",
        )
        time: Literal["header", "published"] = Field(
            "header", description="The header's stamp, if it is set, or when it was published."
        )
        msgs: Path | None = Field(
            None, description="A folder that holds the .msg files of your own types, at any depth."
        )

    settings: Settings
    _node: RosNode | None = None
    _signals: LiveSignals[Received] | None = None

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        topic, settings = urls.split(url)
        return ({"topic": topic} if topic.strip("/") else {}) | settings

    def setup(self) -> None:
        super().setup()
        self._place = Ros2Topic(self.settings.topic, self.name, self.settings)
        self.bus_address = self._place.address
        if self.settings.msgs and not self.settings.msgs.exists():
            raise SettingError("msgs", f"there is no {self.settings.msgs}. Check the path.")

    async def open(self) -> None:
        self._inbox: Inbox[Received] = Inbox()
        self._node = self._place.open_node()

    async def run(self) -> None:
        assert self._node
        s, topic, inbox = self.settings, self._place.topic, self._inbox
        kind, their_hash, _ = await self._find(self._node)
        type = await asyncio.to_thread(find_type, kind, [s.msgs] if s.msgs else [], their_hash)
        if type.differs_from(their_hash):
            why = f"the publisher has another definition of {kind}, so values may be misread."
            self.report("doubtful_type", f"{why} Name a folder with its .msg files in `msgs`.")
        decoder = RosDecoder(topic, type, s.columns or (), by_header=s.time == "header")
        self._signals = signals = LiveSignals(self, decoder)
        self._node.subscribe(topic, type, lambda message: inbox.put(message, len(message[0])))
        log.info("%s: taking samples from %s, a %s", self.name, topic, printable(kind))
        monitoring = asyncio.create_task(self._monitor(self._node, signals, decoder, kind))
        try:
            await inbox.run(signals.take, signals.overflow, self.gates)
        finally:
            monitoring.cancel()

    def frame_ids(self) -> dict[str, str]:
        senders = self._signals.senders() if self._signals else {}
        return {name: cast(tuple[object, str], sender)[1] for name, sender in senders.items()}

    def finish(self) -> None:
        if self._signals:
            self._signals.finish()

    async def close(self) -> None:
        if self._node:
            await asyncio.to_thread(self._node.close)
            self._inbox.close()

    async def _find(self, node: RosNode) -> Publication:
        told, tell_at = None, monotonic() + _PATIENCE
        while self._place.topic not in (seen := node.publications()):
            if monotonic() > tell_at and told != seen.keys():
                told, tell_at = seen.keys(), monotonic() + 5 * _PATIENCE
                log.warning("%s: %s", self.name, printable(self._not_among(sorted(seen))))
            await asyncio.sleep(DISCOVERY_PERIOD)
        return seen[self._place.topic]

    def _not_among(self, topics: list[str]) -> str:
        reach = self._place.reach
        listed = ", ".join(topics[:_LISTED]) + ", ..." * (len(topics) > _LISTED)
        seen = f"It sees the topics {listed}." if topics else "It sees no topics at all."
        cure = "Check ROS_DOMAIN_ID"
        if not reach.network:
            cure += "; to look further, set `network: true` or ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"
        cure += (
            ". If the publishers use rmw_zenoh or ROS_DISCOVERY_SERVER, source ROS here with their "
            "RMW_IMPLEMENTATION and variables, set `middleware: rclpy`, and check that the Zenoh "
            "router or the server runs"
        )
        return f"waiting for {self._place.topic}, which nobody publishes in {reach}. {seen} {cure}."

    async def _monitor(
        self, node: RosNode, signals: LiveSignals[Received], decoder: RosDecoder, kind: str
    ) -> None:
        topic, began, overflows = self._place.topic, monotonic(), node.overflows()
        was: str | None = kind
        apart_at, told = began, 0  # when the publishers could last be told apart; of how many
        while True:
            await asyncio.sleep(4 * DISCOVERY_PERIOD)
            found = node.publications().get(topic)
            if (now := found and found.kind) != was and now != kind:
                self.report("outages", f"lost {topic}. Waiting for it to come back.")
                if now:
                    log.warning(
                        "%s: it is now a %s. Restart to read that.", self.name, printable(now)
                    )
                self._inbox.call(signals.break_off)
            if not (found and decoder.may_mix(found.publishers)):
                apart_at, told = monotonic(), 0
            elif found.publishers > told and monotonic() > apart_at + _PATIENCE:
                self._report_publishers(told := found.publishers)
            was, before, overflows = now, overflows, node.overflows()
            if overflows > before:  # the stamps show where
                self.report("overflows", OVERFLOW, overflows - before)
            if (
                decoder.misfits > _HOPELESS
                and not decoder.names
                and monotonic() > began + _PATIENCE
            ):
                self._inbox.call(self._refuse_type)

    def _report_publishers(self, count: int) -> None:
        self.report(
            "mixed_publishers",
            f"{self._place.topic} has {count} publishers, and this rclpy does not say whose a "
            "message is. If two send the same joint or channel, its results are wrong: give each a "
            "topic of its own, or set `middleware: cyclonedds`, which tells them apart.",
        )

    def _refuse_type(self) -> None:
        problem = f"no message on {self._place.topic} fits the definition of its type."
        raise SettingError("msgs", f"{problem} Name a folder with the publisher's .msg files.")
