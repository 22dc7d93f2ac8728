import contextlib
import ipaddress
import socket
import sys
from collections.abc import Iterator
from typing import Any

from pydantic import Field

from slopeline.errors import SettingError, log
from slopeline.formats import urls
from slopeline.system.sockets import count_drops, receiver
from slopeline.transport.addresses import Host, Port, udp_socket
from slopeline.transport.pump import pump
from slopeline_blocks._shared.text_source import TextSource

_BUDGET = 256  # datagrams at once, after which other tasks get their turn
_LARGEST = 1 << 16  # bytes in a datagram
_BUFFER = 4 << 20  # bytes; the system may allow fewer


class UdpSource(TextSource):
    """Listens for datagrams, each a JSON or msgpack message or some lines of text."""

    class Settings(TextSource.Settings):
        host: Host = Field("127.0.0.1", description="The address of this machine to listen on.")
        port: Port = Field(description="The port to listen on.")
        insecure: bool = Field(
            False, description="Allow a `host` beyond loopback, where anyone can send samples."
        )

    settings: Settings
    _socket: socket.socket | None = None
    _dropped = 0

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        address, settings = urls.split(url)
        return urls.host_and_port(address) | settings

    def setup(self) -> None:
        super().setup()
        if not (self.settings.insecure or _is_loopback(self.settings.host)):
            raise SettingError(
                "host",
                f"anyone who can reach {self.settings.host} could send samples. Use 127.0.0.1, or "
                "on a network that you trust, set `insecure: true`.",
            )

    async def open(self) -> None:
        self._socket, address = await udp_socket(self.settings.host, self.settings.port)
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        if not count_drops(self._socket):
            cure = "Send a `seq`, which shows losses."
            log.info("%s: this system does not count the datagrams it drops. %s", self.name, cure)
        self._receive = receiver(self._socket)
        try:
            self._socket.bind(address)
        except OSError as error:
            problem = f"cannot listen on {self._url}: {error.strerror}. Choose another address."
            raise SettingError("port", problem) from None

    async def run(self) -> None:
        assert self._socket
        log.info("%s: taking samples from %s", self.name, self._url)
        await pump(self._socket.fileno(), self._read, self.gates)

    async def close(self) -> None:
        if self._socket:
            self._socket.close()

    @property
    def _url(self) -> str:
        return f"udp://{self.settings.host}:{self.settings.port}"

    def _read(self) -> bool:
        self.receive_packets(self._waiting())
        return True

    def _waiting(self) -> Iterator[bytes]:
        for _ in range(_BUDGET):
            try:
                datagram, notes, _, _ = self._receive(_LARGEST, 64)
            except BlockingIOError:
                return
            if notes and (dropped := int.from_bytes(notes[0][2], sys.byteorder)) != self._dropped:
                self.overflow((dropped - self._dropped) % 2**32)
                self._dropped = dropped
            yield datagram


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
