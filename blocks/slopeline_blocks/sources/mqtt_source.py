import asyncio
from typing import Any

from pydantic import Field

from slopeline.errors import log
from slopeline.extras import require
from slopeline.formats import urls
from slopeline.transport.inbox import Inbox
from slopeline.transport.mqtt import Broker, check_topic
from slopeline_blocks._shared.network_settings import BrokerSettings
from slopeline_blocks._shared.text_source import TextSource

_QUIET = 3.0  # seconds without a first message, after which the user gets a hint


class MqttSource(TextSource):
    """Subscribes to an MQTT topic, whose messages are JSON, msgpack, lines or bare numbers.

    The broker may start late or restart. A retained message is an old value, and is skipped.
    """

    class Settings(TextSource.Settings, BrokerSettings):
        topic: str = Field(description="With + or #, the first topic that matches is kept to.")

    settings: Settings
    _broker: Broker | None = None

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        place, settings = urls.split(url)
        address, _, topic = place.partition("/")
        return urls.host_and_port(address) | ({"topic": topic} if topic else {}) | settings

    def setup(self) -> None:
        require("mqtt", "paho")
        super().setup()
        check_topic(self.settings.topic, wildcards=True)
        self._topic: str | None = None
        self._running = False

    async def open(self) -> None:
        self._inbox: Inbox[bytes] = Inbox()
        self._broker = Broker(self, self._subscribe)
        self._broker.client.on_message = self._on_message
        self._broker.client.on_subscribe = self._on_subscribed
        self._broker.client.on_socket_close = self._on_closed
        await self._broker.open()

    async def run(self) -> None:
        self._running = True  # only now, or samples would pile up while other blocks open
        self._subscribe()
        await self._inbox.run(self.receive_packets, self.overflow, self.gates)

    async def close(self) -> None:
        self._running = False
        if self._broker:
            await self._broker.close()
            self._inbox.close()

    def _announce(self, place: str) -> None:
        log.info("%s: taking samples from %s", self.name, place)
        asyncio.get_running_loop().call_later(_QUIET, self._warn_if_silent, place)

    def _warn_if_silent(self, place: str) -> None:
        """Warn if nothing has come. Mosquitto grants a subscription even if access is denied."""
        if self._running and not self._topic and self._broker and self._broker.connected:
            cure = "Check the topic, the sender, and that the broker's access list lets us read it."
            log.warning("%s: nothing has come from %s. %s", self.name, place, cure)

    def _subscribe(self) -> None:
        if self._running and self._broker and self._broker.connected:
            self._broker.client.subscribe(self.settings.topic)

    # The rest runs on paho's thread.

    def _on_subscribed(self, client: Any, data: Any, number: int, reasons: Any, _: Any) -> None:
        assert self._broker
        place = f"{self._broker.url}/{self.settings.topic}"
        if reasons[0].is_failure:
            self._report_on_loop(
                "refused", f"may not read {place}. Check the broker's access list."
            )
        else:
            self._broker.call(self._announce, place)

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        if message.retain:
            self._report_on_loop("retained", "skipped a retained message, as its value is old.")
            return
        self._topic = self._topic or message.topic
        if message.topic == self._topic:
            if message.payload:
                self._inbox.put(message.payload, len(message.payload))
        else:  # two sensors in one channel would look like violent motion
            self._report_on_loop(
                "other_topics",
                f"keeping to {self._topic!r:.80}, and skipping {message.topic!r:.80}. Give each "
                "topic a source of its own.",
            )

    def _report_on_loop(self, counter: str, message: str) -> None:
        assert self._broker
        self._broker.call(self.report, counter, message)

    def _on_closed(self, *_: Any) -> None:
        if self._topic:
            self._inbox.call(self.break_off)
