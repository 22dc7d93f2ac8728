"""The interface of both kinds of ROS 2 node, and the scope of their discovery."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from slopeline.errors import SettingError
from slopeline.formats.messages.ros_live import Received
from slopeline.formats.messages.ros_types import RosType

DEPTH = 1000  # messages that a publisher keeps for a subscriber which has missed some
MAX_DOMAIN = 232

_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"


class Publication(NamedTuple):
    kind: str
    hash: str | None
    publishers: int = 1
    """Counted only by a node whose messages may not name their publisher."""


class Publisher(Protocol):
    def publish(self, message: bytes) -> bool:
        """Publish, or return False if the queue is full."""

    def has_subscribers(self) -> bool: ...

    def is_all_acknowledged(self) -> bool: ...


class RosNode(Protocol):
    def publications(self) -> dict[str, Publication]:
        """Return the publications by topic. Call it regularly, as it also processes discovery."""

    def subscribe(self, topic: str, type: RosType, take: Callable[[Received], None]) -> None:
        """Call `take` with each message, on another thread."""

    def overflows(self) -> int:
        """Return how many packets a full buffer has dropped so far, or 0 if unknown."""

    def advertise(self, topic: str, type: RosType, lossless: bool) -> Publisher: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class DiscoveryScope:
    domain: int
    network: bool
    """Whether to look for nodes beyond this host, by multicast."""
    peers: tuple[str, ...] = ()
    """Other hosts to try by unicast."""

    @classmethod
    def chosen(cls, domain: int | None, network: bool | None) -> "DiscoveryScope":
        """Take the settings, and ROS's environment variables for those that are None."""
        variables = {name: value.strip() for name, value in os.environ.items()}
        if domain is None:
            text = variables.get("ROS_DOMAIN_ID") or "0"
            if not re.fullmatch("[0-9]{1,3}", text) or int(text) > MAX_DOMAIN:
                problem = f"ROS_DOMAIN_ID is {text!r}. Set it to a number up to {MAX_DOMAIN}."
                raise SettingError("domain", problem)
            domain = int(text)
        if network is not None:
            return cls(domain, network, _static_peers() if network else ())
        if (only_here := variables.get("ROS_LOCALHOST_ONLY")) == "1":
            return cls(domain, False)
        if (extent := variables.get(_RANGE)) == "OFF":
            raise SettingError("network", f"{_RANGE} is OFF, so no node can be found. Unset it.")
        if extent:
            return cls(domain, extent in ("SUBNET", "SYSTEM_DEFAULT"), _static_peers())
        return cls(domain, only_here == "0" or "CYCLONEDDS_URI" in variables, _static_peers())

    def __str__(self) -> str:
        others = "".join(f" and {peer}" for peer in self.peers)
        return f"domain {self.domain} on {'the network' if self.network else 'this host'}{others}"


def _static_peers() -> tuple[str, ...]:
    return tuple(os.environ.get("ROS_STATIC_PEERS", "").replace(";", " ").split())
