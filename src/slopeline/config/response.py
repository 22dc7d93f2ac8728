"""What a chain of blocks does to a signal, end to end."""

from dataclasses import dataclass, field

import numpy as np

from slopeline.config.graph import Graph
from slopeline.ingest.readers import Readers
from slopeline.kernels import Kernel, chain
from slopeline.kernels.transfer import Transfer

_SHORT = 200  # taps
_KEEP_ORDER = ("smoother", "resample", "unwrap", "despike", "select", "scale")
_UNCHANGED = Kernel((1,), 1)


@dataclass(frozen=True)
class Response:
    """From the output of the block `start` to that of another, whose samples come at `rate`.

    Where only kernels lie between, `kernel` does the work of them all. `transfers` has an entry
    for each state that a block adds to a channel's name, or else one for "". Where there is no
    rate, they take it to be 1. There is neither if `start` is a block whose effect is not known.
    """

    start: str
    rate: float | None
    kernel: Kernel | None = None
    transfers: dict[str, Transfer] = field(default_factory=dict)


def tuned_channels(graph: Graph, name: str) -> list[str]:
    """Return the channels that have kernels of their own on the way to a block."""
    blocks = (node.block for other, node in graph.nodes.items() if other in graph.upstream(name))
    return list(dict.fromkeys(c for block in blocks for c in getattr(block, "channel_kernels", ())))


def response(graph: Graph, name: str, channel: str | None = None) -> Response:
    """It starts at the source, or else at the last join. `channel` is one of `tuned_channels`."""
    node, rate = graph.nodes[name], graph.rate(name)
    if not node.inputs:
        return _at_start(name, rate)
    befores = [_as_input(graph, other, channel) for other in node.inputs]
    rates = {before.rate for before in befores}
    input_rate = rates.pop() if len(rates) == 1 else None
    if leading_input := getattr(node.block, "position_input", None):
        # Its taps run at that input's rate, whatever the other's is.
        rate = input_rate = graph.rate(leading_input(node.inputs) or node.inputs[0])
    kernel, own = getattr(node.block, "channel_kernels", {}).get(channel, node.block.kernel), {}
    if kernel:
        own = {"": Transfer.of(kernel, input_rate or 1)}
    elif describe := getattr(node.block, "transfers", None):
        own = describe(input_rate)
    if not own:
        return Response(name, rate)
    for before in befores:
        if not before.transfers:
            return Response(before.start, rate)
    before = befores[0] if len(befores) == 1 else _at_start(" + ".join(node.inputs), input_rate)
    if rate and not input_rate:  # what went before cannot be put in Hz
        before = _at_start(node.inputs[0], rate)
    transfers = {
        ".".join(filter(None, (first, second))): earlier.then(later)
        for first, earlier in before.transfers.items()
        for second, later in own.items()
    }
    whole = chain(before.kernel, kernel) if before.kernel and kernel else None
    return Response(before.start, rate, whole, transfers)


def _as_input(graph: Graph, name: str, channel: str | None) -> Response:
    """A response that holds at another rate than that of the block's rows cannot be chained."""
    found = response(graph, name, channel)
    return found if found.rate == graph.rate(name) else Response(name, graph.rate(name))


def _at_start(name: str, rate: float | None) -> Response:
    return Response(name, rate, _UNCHANGED, {"": Transfer.of(_UNCHANGED, rate or 1)})


def order_of(graph: Graph, name: str) -> int | None:
    """Which derivative of the source a block gives, if that is known and the same throughout."""
    found: dict[str, int | None] = {}
    for node in graph.nodes.values():
        own = node.block.kernel.order if node.block.kernel else None
        if node.type == "differentiator":
            own = int(node.settings.get("order", own or 1))
        elif node.type in _KEEP_ORDER or not node.inputs:
            own = 0
        before, *others = {found[other] for other in node.inputs} or {0}
        found[node.name] = None if others or before is None or own is None else before + own
    return found[name]


def readers_of(graph: Graph, source: str) -> Readers:
    after = [node for name, node in graph.nodes.items() if source in graph.upstream(name) - {name}]
    columns = [node.block.settings.columns for node in after if node.type == "unwrap"]
    renamed = bool(columns) and any(node.settings.get("rename") for node in after)
    return Readers(
        _short_derivatives(graph, source),
        None if None in columns or renamed else [name for names in columns for name in names],
        max((node.block.rate or 0.0 for node in after), default=0.0),
    )


def _short_derivatives(graph: Graph, source: str) -> list[list[float]]:
    """The weights from a source to each filter's output, if they are few and so pass rounding."""
    weights, found = {source: np.ones(1)}, []
    for name, node in graph.nodes.items():
        kernel = node.block.kernel
        before = next((weights[other] for other in node.inputs if other in weights), None)
        if (
            before is None
            or node.block.rate
            or ({"bandwidth", "notch", "crossover"} & node.settings.keys() and not kernel)
        ):
            continue
        if len(before) + (kernel or _UNCHANGED).length <= _SHORT:
            weights[name] = np.convolve(before, (kernel or _UNCHANGED).weights)
            if kernel:
                found.append(weights[name].tolist())
    return found
