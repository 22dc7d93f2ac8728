from typing import Any

from slopeline.core.plans import Entry
from slopeline.formats import urls
from slopeline.transport import sockets
from slopeline_blocks._shared.message_source import MessageSource
from slopeline_blocks._shared.socket_source import SocketSource


class ZmqSource(SocketSource, MessageSource):
    """Receives a live feed over ZeroMQ. The feeder may start before or after the pipeline."""

    short_way = "in"

    class Settings(MessageSource.Settings, SocketSource.Settings):
        pass

    settings: Settings

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        address = url.partition("?")[0] if "=" in url else url
        settings = urls.split(url)[1] if address != url else {}
        return {"connect": address, "bind": None, "socket": "sub"} | settings

    def entry(self) -> Entry | None:
        """For the runtime's short way."""
        return self._template and self._entrance.entry(self._template, self._feed.seq.due or 0)

    async def run(self) -> None:
        self.announce()
        watch = sockets.TopicWatch(self.report)
        await sockets.read_batches(
            self._socket, self.receive, self.gates, self.knows_times, watch, maps=True
        )
