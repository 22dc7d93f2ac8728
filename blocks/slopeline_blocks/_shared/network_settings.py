"""The settings that the source and the sink of MQTT, LSL or ROS 2 have in common."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from slopeline.block import Block
from slopeline.transport.addresses import Host, Port
from slopeline.transport.ros2.node import MAX_DOMAIN


class BrokerSettings(Block.Settings):
    host: Host = Field("127.0.0.1", description="The broker.")
    port: Port | None = Field(None, description="Default: 1883, or 8883 with `tls`.")
    username: str | None = Field(None, description="For a broker that asks for a login.")
    password_env: str | None = Field(
        None, description="The environment variable that holds the password."
    )
    tls: bool = Field(False, description="Encrypt, and check the broker's certificate.")
    ca: Path | None = Field(
        None, description="With `tls`, the authority that signed that. Default: the system's."
    )
    certificate: Path | None = Field(
        None, description="With `tls`, this client's own, for a broker that asks for one."
    )
    key: Path | None = Field(None, description="Its private key, if that is a file of its own.")
    client_id: str | None = Field(
        None, description="For a broker that admits by it. No two blocks may share one."
    )


class LslSettings(Block.Settings):
    network: bool = Field(
        False, description="Look beyond this host. An lsl_api.cfg of your own decides instead."
    )


class Ros2Settings(Block.Settings):
    domain: int | None = Field(
        None, ge=0, le=MAX_DOMAIN, description="Default: ROS_DOMAIN_ID, or else 0."
    )
    network: bool | None = Field(
        None,
        description="Look for nodes beyond this host. Default: only if ROS's variables say so.",
    )
    middleware: Literal["rclpy", "cyclonedds"] | None = Field(
        None, description="Default: rclpy, if it can be imported."
    )
