"""What a chain of blocks does to a signal, end to end."""

from dataclasses import dataclass

import numpy as np

from slopeline.config.graph import Graph
from slopeline.kernels import Kernel, chain

_SHORT = 200  # taps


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


def short_derivatives(graph: Graph, source: str) -> list[list[float]]:
    """The weights from a source to each filter's output, if they are few and so pass rounding."""
    weights, found = {source: np.ones(1)}, []
    for name, node in graph.nodes.items():
        before = next((weights[other] for other in node.inputs if other in weights), None)
        if before is None or node.block.rate:
            continue
        kernel = node.block.kernel or Kernel((1,), 1)
        if len(before) + kernel.length <= _SHORT:
            weights[name] = np.convolve(before, kernel.weights)
            if node.block.kernel:
                found.append(weights[name].tolist())
    return found
