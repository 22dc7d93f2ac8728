"""What each process must build: its blocks, and the edges that leave and enter it."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from slopeline.config.graph import Graph


@dataclass
class BlockPlan:
    name: str
    type: str
    settings: dict[str, Any]
    inputs: list[str]
    lossless: bool
    one_clock: bool
    """Whether all the inputs come from the same sources, and so hold the same times."""


@dataclass
class EdgePlan:
    """One socket that carries a block's output to some readers in one process."""

    writer: str
    readers: list[str]
    endpoint: str
    lossless: bool


@dataclass
class GroupPlan:
    """Plain data, so that it can be sent to a worker."""

    process: str
    folder: str
    blocks: list[BlockPlan]
    outgoing: list[EdgePlan]
    incoming: list[EdgePlan]

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "GroupPlan":
        blocks = [BlockPlan(**block) for block in plain["blocks"]]
        edges = ([EdgePlan(**edge) for edge in plain[key]] for key in ("outgoing", "incoming"))
        return cls(plain["process"], plain["folder"], blocks, *edges)


def lay_out(graph: Graph, sockets: Path) -> dict[str, GroupPlan]:
    """A plan for each process. The edges' ipc endpoints go in the private folder `sockets`."""
    plans = {name: GroupPlan(name, str(graph.folder), [], [], []) for name in graph.processes}
    edges: dict[tuple[str, str, str, bool], EdgePlan] = {}
    all_zmq = graph.transport == "zmq"
    for node in graph.nodes.values():
        lossless = graph.is_lossless(node.name)
        one_clock = len({tuple(graph.origins(name)) for name in node.inputs}) <= 1
        plans[node.process].blocks.append(
            BlockPlan(node.name, node.type, node.settings, list(node.inputs), lossless, one_clock)
        )
        for writer in (graph.nodes[name] for name in node.inputs):
            if writer.process == node.process and not all_zmq:
                continue
            key = writer.name, node.process, node.name if all_zmq else "", lossless
            if key not in edges:
                edges[key] = EdgePlan(writer.name, [], f"ipc://{sockets}/{len(edges)}", lossless)
                plans[writer.process].outgoing.append(edges[key])
                plans[node.process].incoming.append(edges[key])
            edges[key].readers.append(node.name)
    return plans
