"""A validated pipeline: its blocks, and how they are connected and placed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from slopeline.block import Block, Sink, Source
from slopeline.block.endpoint import EndpointSettings
from slopeline.config.hosts import Host
from slopeline.config.overload import QueueKeys, policy
from slopeline.errors import ConfigError, suggest
from slopeline.transport.backlog import Policy

MAIN = "main"


@dataclass
class Node:
    name: str
    type: str
    settings: dict[str, Any]
    """Plain data with absolute paths, from which another process can build the same block."""
    block: Block
    inputs: tuple[str, ...] = ()
    process: str = MAIN
    queue: QueueKeys = field(default_factory=QueueKeys)
    listed: bool = True
    """False for a sink that a command has added for its own use. Its counters are hidden."""


@dataclass
class Graph:
    nodes: dict[str, Node]
    """Every block comes after its inputs."""
    folder: Path
    transport: Literal["direct", "zmq"] = "direct"
    hosts: dict[str, Host] = field(default_factory=dict)
    status: EndpointSettings | None = None
    only: tuple[str, ...] = ()
    """The processes to run on this host, if not all."""
    watched: bool = False
    """Whether filters must stay ready to be retuned."""

    @property
    def sources(self) -> list[Source]:
        return [node.block for node in self.nodes.values() if isinstance(node.block, Source)]

    @property
    def processes(self) -> list[str]:
        return list(dict.fromkeys([MAIN, *(node.process for node in self.nodes.values())]))

    @property
    def local_processes(self) -> list[str]:
        return [name for name in self.processes if name in self.only or not self.only]

    @property
    def local_nodes(self) -> list[Node]:
        return [node for node in self.nodes.values() if node.process in self.only or not self.only]

    @property
    def outputs(self) -> list[str]:
        """The blocks that feed one of the config's sinks, or none of its blocks."""
        return [
            name
            for name, node in self.nodes.items()
            if not isinstance(node.block, Sink)
            and (
                not (readers := [r for r in self.readers(name) if r.type])
                or any(isinstance(r.block, Sink) for r in readers)
            )
        ]

    @property
    def paths(self) -> list[tuple[Node, str, Path]]:
        """Every setting that names a file, with its block and key."""
        return [
            (node, key, path)
            for node in self.nodes.values()
            for key, path in node.block.settings or ()
            if isinstance(path, Path)
        ]

    def chosen_outputs(self, names: Sequence[str] | None) -> tuple[str, ...]:
        """Check the outputs that a caller has named. Without any, return the usual ones."""
        readable = [name for name, node in self.nodes.items() if not isinstance(node.block, Sink)]
        for name in names or ():
            if name not in readable:
                raise ConfigError(f"outputs: no block {name!r} has any. {suggest(name, readable)}")
        return tuple(self.outputs if names is None else dict.fromkeys(names))

    def readers(self, name: str) -> list[Node]:
        return [node for node in self.nodes.values() if name in node.inputs]

    def upstream(self, name: str) -> set[str]:
        """Return the block and every block upstream of it."""
        found = {name}
        for node in reversed(self.nodes.values()):
            if node.name in found:
                found.update(node.inputs)
        return found

    def origins(self, name: str) -> list[Source]:
        upstream = self.upstream(name)
        return [source for source in self.sources if source.name in upstream]

    def rate(self, name: str) -> float | None:
        """Return the sample rate of a block's output in Hz, if the config determines it."""
        node = self.nodes[name]
        if node.block.rate or not node.inputs:
            return node.block.rate
        rates = {self.rate(other) for other in node.inputs}
        return rates.pop() if len(rates) == 1 else None

    def policies(self) -> dict[str, Policy]:
        """Return each block's policy. `lossless` spreads upstream, and down from a source."""
        held: set[str] = set()
        for node in self.nodes.values():
            if node.queue.overload == "lossless":
                held |= self.upstream(node.name)
        found: dict[str, Policy] = {}
        for name, node in reversed(self.nodes.items()):
            waits = (
                not source.live or self.nodes[source.name].queue.overload == "lossless"
                for source in self.origins(name)
            )
            lossless = node.queue.overload != "newest" and (name in held or all(waits))
            readers = [found[reader.name] for reader in self.readers(name)]
            found[name] = policy(node.queue, node.block, lossless, readers)
        return found
