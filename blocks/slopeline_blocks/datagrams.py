"""What the UDP source and sink share."""

import asyncio
import socket
from typing import Annotated, Any

from pydantic import Field

from slopeline.errors import SettingError

Port = Annotated[int, Field(gt=0, lt=65536)]


async def socket_for(host: str, port: int) -> tuple[socket.socket, Any]:
    """A socket that never blocks, and the address in its own form. IPv4 is preferred."""
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        family, kind, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        made = socket.socket(family, kind)
    except (OSError, ValueError):
        raise SettingError("host", f"cannot find {host!r}. Check the name.") from None
    made.setblocking(False)
    return made, address
