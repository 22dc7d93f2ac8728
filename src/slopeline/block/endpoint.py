"""Where a ZeroMQ socket meets the outside, and whom it trusts there."""

import ipaddress
import re
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator, model_validator
from typing_extensions import Self

from slopeline.block import Block
from slopeline.errors import SettingError

_ENDPOINT = re.compile(r"tcp://(?P<host>\S+):(?P<port>[0-9]{1,5})|ipc://[^\0]{1,107}")


class EndpointSettings(Block.Settings):
    bind: str | None = Field(None, description="Where to listen, like tcp://127.0.0.1:9872.")
    connect: str | None = Field(None, description="Whom to call, in place of `bind`.")
    key: Path | None = Field(
        None, description="Turns on CURVE. This end's NAME.key, with NAME.key_secret beside it."
    )
    peer_keys: list[Path] = Field(
        [], description="With `bind`, the .key files of all who may call; else the listener's."
    )
    insecure: bool = Field(False, description="Allow `bind` beyond loopback without keys.")

    @field_validator("bind", "connect")
    @classmethod
    def _is_endpoint(cls, endpoint: str) -> str:
        match = _ENDPOINT.fullmatch(endpoint)
        if "://" not in endpoint and _ENDPOINT.fullmatch(f"tcp://{endpoint}"):
            raise ValueError(f"{endpoint!r} lacks its scheme. Write tcp://{endpoint}.")
        if not match or not 0 < int(match["port"] or 1) < 65536:
            raise ValueError(
                f"{endpoint!r} is no endpoint. Write tcp://127.0.0.1:PORT with a port up to 65535, "
                "or ipc://PATH with a path of up to 107 characters."
            )
        return endpoint

    @field_validator("peer_keys", mode="before")
    @classmethod
    def _one_or_more(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | Path) else given

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if self.bind and self.connect:
            raise SettingError("connect", "takes the place of bind. Give one of the two.")
        if not self.bind and not self.connect:
            raise SettingError(
                "bind", "is missing. Add bind or connect, like tcp://127.0.0.1:9872."
            )
        return self

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if self.peer_keys and not self.key:
            raise SettingError("key", "is missing. Make this end's with `pipeline keygen`.")
        if self.key and not self.peer_keys:
            raise SettingError("peer_keys", "is missing. List the .key files of the other end.")
        if self.connect and len(self.peer_keys) > 1:
            raise SettingError("peer_keys", "with `connect`, give only the listener's key.")
        if self.bind and not (self.key or self.insecure or is_private(self.bind)):
            raise SettingError(
                "bind",
                f"{self.bind} would be open to anyone on the network. Add `key` and `peer_keys` "
                "(see `pipeline keygen`), or `insecure: true`.",
            )
        return self


def host_of(endpoint: str) -> str | None:
    match = _ENDPOINT.fullmatch(endpoint)
    return match["host"] if match else None


def is_private(endpoint: str) -> bool:
    """Tell whether only this machine can reach it."""
    host = host_of(endpoint)
    try:
        return host in (None, "localhost", "lo") or ip_of(host or "").is_loopback
    except ValueError:
        return False


def ip_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    return ipaddress.ip_address(host.strip("[]"))
