import asyncio
import time
from collections import deque
from typing import Any, Literal

from pydantic import Field

from slopeline.block import Sink
from slopeline.extras import require
from slopeline.formats.messages.flat import flat_encoder
from slopeline.frame import Frame
from slopeline.transport.backlog import Backlog
from slopeline.transport.mqtt import Broker, check_topic
from slopeline_blocks._shared.network_settings import BrokerSettings

_IN_FLIGHT = 256  # messages that paho may hold; the rest wait where they are counted
_OVERHEAD = 150  # bytes that the objects of one queued message take
_RETRY = 0.002  # seconds between tries while paho's queue is full
_LIVE_LINGER = 0.25  # seconds that the last messages of a live stream may take to leave


class MqttSink(Sink):
    """Publishes each sample to an MQTT broker, at QoS 0 and never retained.

    While the broker is away, live samples are counted as lost: they are not sent late.
    """

    takes_late_channels = True

    class Settings(BrokerSettings):
        topic: str | None = Field(None, description="Default: the block's name.")
        format: Literal["json", "msgpack"] = Field("json", description="How a sample is encoded.")

    settings: Settings
    _broker: Broker | None = None

    def setup(self) -> None:
        require("mqtt", "paho")
        self._topic = self.settings.topic or self.name
        check_topic(self._topic, wildcards=False)
        self._encoder = flat_encoder(as_json=self.settings.format == "json")
        self._in_flight: deque[int] = deque()  # paho's thread takes one off for each that has left
        self._waiting = asyncio.Event()
        self._deadline = float("inf")

    async def open(self) -> None:
        self._backlog: Backlog[bytes] = Backlog(self.policy, self.room, self.report)
        self._broker = Broker(self, self._on_change)
        self._broker.client.on_publish = self._on_sent
        await self._broker.open()

    def process(self, frame: Frame) -> None:
        assert self._broker
        payloads = self._encoder.encode(frame)  # even if lost, so that `seq` shows the loss
        if not (self._broker.connected or self.lossless):
            self._lose(len(payloads))
            return
        for payload in payloads:
            self._backlog.put(payload, len(payload) + _OVERHEAD, 1)
        self._send()

    def finish(self) -> None:
        if not self.lossless:
            self._deadline = time.monotonic() + _LIVE_LINGER
        self._waiting.set()

    def give_up(self) -> None:
        self._deadline = 0.0
        self._backlog.give_up()
        self._waiting.set()

    async def run(self) -> None:
        while time.monotonic() < self._deadline:
            self._send()
            if self._backlog.size or (self.ended.is_set() and self._in_flight):
                await asyncio.sleep(_RETRY)
            elif self.ended.is_set():
                return
            else:
                self._waiting.clear()
                await self._waiting.wait()
        self._backlog.give_up()
        self._lose(len(self._in_flight))

    async def close(self) -> None:
        if self._broker:
            await self._broker.close()

    def _send(self) -> None:
        assert self._broker
        self._backlog.expire()
        while self._backlog.size and self._broker.connected and len(self._in_flight) < _IN_FLIGHT:
            self._in_flight.append(1)
            self._broker.client.publish(self._topic, self._backlog.take())
        if self._backlog.size:
            self._waiting.set()

    def _on_sent(self, *_: Any) -> None:
        if self._in_flight:
            self._in_flight.pop()

    def _on_change(self) -> None:
        """When the link changes, count the messages in flight, and live queued ones, as lost."""
        lost, self._in_flight = len(self._in_flight), deque()
        while self._backlog.size and not self.lossless:
            self._backlog.take()
            lost += 1
        self._lose(lost)

    def _lose(self, count: int) -> None:
        if count:
            self.report("lost", "samples are lost, as the broker does not take them.", count)
