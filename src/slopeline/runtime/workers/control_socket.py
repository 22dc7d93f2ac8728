"""How the runner and a worker talk: JSON lines over a socket pair."""

import asyncio
import json
import socket
from typing import Any

_MAX_LINE = 64 << 20


class ControlSocket:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, end: socket.socket) -> "ControlSocket":
        return cls(*await asyncio.open_connection(sock=end, limit=_MAX_LINE))

    def send(self, kind: str, body: Any = None) -> None:
        if not self._writer.is_closing():
            self._writer.write(json.dumps([kind, body]).encode() + b"\n")

    async def receive(self) -> tuple[str, Any]:
        """Return the next message. Its kind is "closed" once the other side has gone."""
        try:
            kind, body = json.loads(await self._reader.readuntil())
        except (asyncio.IncompleteReadError, ConnectionError):
            return "closed", None
        return kind, body

    async def close(self) -> None:
        self._writer.close()
        try:
            await self._writer.wait_closed()
        except ConnectionError:
            return
