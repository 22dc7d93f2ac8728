import socket
from typing import Literal

from pydantic import Field

from slopeline.block import Sink
from slopeline.formats.messages.flat import flat_encoder
from slopeline.frame import Frame
from slopeline.transport.addresses import Host, Port, udp_socket


class UdpSink(Sink):
    """Sends each sample as one datagram. The defaults suit PlotJuggler's UDP server.

    UDP cannot wait for a reader: `seq` shows the reader what it has missed.
    """

    takes_late_channels = True

    class Settings(Sink.Settings):
        host: Host = Field("127.0.0.1", description="Whom to send to.")
        port: Port = Field(9870, description="The port that it listens on.")
        format: Literal["json", "msgpack"] = Field("json", description="How a sample is encoded.")

    settings: Settings
    _socket: socket.socket | None = None

    def setup(self) -> None:
        self._encoder = flat_encoder(as_json=self.settings.format == "json")

    async def open(self) -> None:
        self._socket, self._address = await udp_socket(self.settings.host, self.settings.port)

    def process(self, frame: Frame) -> None:
        assert self._socket
        for payload in self._encoder.encode(frame):
            try:
                self._socket.sendto(payload, self._address)
            except OSError as error:
                self.report(
                    "lost",
                    f"cannot send a sample of {len(payload)} bytes: {error.strerror}. Check the "
                    "network, or send fewer channels.",
                )

    async def close(self) -> None:
        if self._socket:
            self._socket.close()
