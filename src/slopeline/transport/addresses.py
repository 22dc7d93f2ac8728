"""Hosts and ports, for the blocks that use the network without ZeroMQ."""

import asyncio
import contextlib
import socket
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from slopeline.errors import SettingError


def _is_host(host: str) -> str:
    with contextlib.suppress(UnicodeError):
        if host.encode("idna") and host.isprintable() and "/" not in host:
            return host
    raise ValueError(f"{host!r} is no host. Give a bare name or address, like 127.0.0.1.")


Host = Annotated[str, AfterValidator(_is_host)]
Port = Annotated[int, Field(gt=0, lt=65536)]


async def udp_socket(host: str, port: int) -> tuple[socket.socket, Any]:
    """Return a non-blocking UDP socket and the resolved address. IPv4 is preferred."""
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        family, kind, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        made = socket.socket(family, kind)
    except (OSError, ValueError):
        raise SettingError("host", f"cannot find {host!r}. Check the name.") from None
    made.setblocking(False)
    return made, address
