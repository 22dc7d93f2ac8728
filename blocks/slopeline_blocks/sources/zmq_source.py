from typing import Any

from slopeline.formats import urls
from slopeline.transport import sockets
from slopeline_blocks._shared.message_source import MessageSource
from slopeline_blocks._shared.socket_source import SocketSource


class ZmqSource(SocketSource, MessageSource):
    """Receives a live feed over ZeroMQ. The feeder may start before or after the pipeline."""

    class Settings(MessageSource.Settings, SocketSource.Settings):
        pass

    settings: Settings

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        address = url.partition("?")[0] if "=" in url else url
        settings = urls.split(url)[1] if address != url else {}
        return {"connect": address, "bind": None, "socket": "sub"} | settings

    async def run(self) -> None:
        self.announce()
        monitor = sockets.TopicMonitor(self.report)
        await sockets.read_batches(
            self._socket, self.receive, self.gates, self.knows_times, monitor, maps=True
        )
