"""The settings that the ZeroMQ source and sink share."""

import re
from typing import Self

from pydantic import Field, field_validator, model_validator

from slopeline.block import Block
from slopeline.errors import SettingError
from slopeline.wire import sockets

_ENDPOINT = re.compile(r"tcp://\S+:(?P<port>[0-9]{1,5})|ipc://[^\0]{1,107}")


class EndpointSettings(Block.Settings):
    bind: str | None = Field(None, description="Where to listen, like tcp://127.0.0.1:9872.")
    connect: str | None = Field(None, description="Whom to call, in place of `bind`.")

    @field_validator("bind", "connect")
    @classmethod
    def _is_endpoint(cls, endpoint: str) -> str:
        match = _ENDPOINT.fullmatch(endpoint)
        if not match or not 0 < int(match["port"] or 1) < 65536:
            raise ValueError(
                f"{endpoint!r} is no endpoint. Write tcp://127.0.0.1:PORT with a port up to 65535, "
                "or ipc://PATH with a path of up to 107 characters."
            )
        return endpoint

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if self.bind and self.connect:
            raise SettingError("connect", "takes the place of bind. Give one of the two.")
        if not self.bind and not self.connect:
            raise SettingError(
                "bind", "is missing. Add bind or connect, like tcp://127.0.0.1:9872."
            )
        return self

    def attach(self, socket: sockets.Socket) -> None:
        if self.bind:
            sockets.bind(socket, self.bind)
        elif self.connect:
            sockets.connect(socket, self.connect)
