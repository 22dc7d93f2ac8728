"""What a chain of blocks does to a signal, end to end."""

from dataclasses import dataclass

from slopeline.config.graph import Graph
from slopeline.kernels import Kernel, chain


@dataclass(frozen=True)
class Response:
    """The one kernel from the output of the block `start` to the output of another."""

    start: str
    kernel: Kernel
    rate: float | None


def response(graph: Graph, name: str) -> Response:
    """It starts at the source, or else at the last join or block that is not a plain kernel."""
    node = graph.nodes[name]
    kernel = node.block.kernel
    if kernel is None:
        return Response(name, Kernel((1,), 1), graph.rate(name))
    if len(node.inputs) > 1:
        return Response(" + ".join(node.inputs), kernel, graph.rate(name))
    before = response(graph, node.inputs[0])
    return Response(before.start, chain(before.kernel, kernel), before.rate)
