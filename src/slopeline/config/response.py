"""Computes the end-to-end frequency response of a chain of blocks."""

from dataclasses import dataclass, field

import numpy as np

from slopeline.block import Sink
from slopeline.block.standard import offers
from slopeline.config.graph import Graph
from slopeline.ingest.readers import Readers
from slopeline.kernels import Kernel, chain
from slopeline.kernels.transfer import Transfer

_SHORT = 200  # taps
_KEEP_ORDER = ("smoother", "resample", "unwrap", "despike", "select", "scale")
_UNCHANGED = Kernel((1,), 1)


@dataclass(frozen=True)
class Response:
    """The response from the output of the block `start` to that of another, at `rate` Hz.

    If only kernels lie between, `kernel` is their convolution. `transfers` has an entry for each
    state that a block adds to a channel's name, or else one for "". With no rate, they assume 1 Hz.
    Both are empty if `start` is a block whose response is unknown.
    """

    start: str
    rate: float | None
    kernel: Kernel | None = None
    transfers: dict[str, Transfer] = field(default_factory=dict)


def tuned_channels(graph: Graph, name: str) -> list[str]:
    """Return the channels that have kernels of their own on the way to a block."""
    blocks = (node.block for other, node in graph.nodes.items() if other in graph.upstream(name))
    return list(dict.fromkeys(c for block in blocks for c in offers(block).tuned_channels()))


def response(graph: Graph, name: str, channel: str | None = None) -> Response:
    """Return the response from the source or the last join, for one of `tuned_channels`."""
    node, rate = graph.nodes[name], graph.rate(name)
    if not node.inputs:
        return _at_start(name, rate)
    befores = [_as_input(graph, other, channel) for other in node.inputs]
    rates = {before.rate for before in befores}
    input_rate = rates.pop() if len(rates) == 1 else None
    block = offers(node.block)
    if block.keeps_parts and not block.splits_parts:
        # Its taps run at the position's rate, whatever the other's is.
        rate = input_rate = graph.rate(block.position_input(node.inputs) or node.inputs[0])
    kernel, own = block.channel_kernels.get(channel or "", node.block.kernel), {}
    if kernel:
        own = {"": Transfer.of(kernel, input_rate or 1)}
    else:
        own = block.transfers(input_rate, channel)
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
    """Return an input's response, or an unknown one if it is at another rate than its rows."""
    found = response(graph, name, channel)
    return found if found.rate == graph.rate(name) else Response(name, graph.rate(name))


def _at_start(name: str, rate: float | None) -> Response:
    return Response(name, rate, _UNCHANGED, {"": Transfer.of(_UNCHANGED, rate or 1)})


def order_of(graph: Graph, name: str) -> int | None:
    """Return which derivative of the source a block gives, if all its inputs agree."""
    found: dict[str, int | None] = {}
    for node in graph.nodes.values():
        own = node.block.kernel.order if node.block.kernel else None
        if node.type == "differentiator":
            own = int(node.settings.get("order", own or 1))
        elif node.type == "tachometer":
            own = 1
        elif node.type in _KEEP_ORDER or not node.inputs:
            own = 0
        before, *others = {found[other] for other in node.inputs} or {0}
        found[node.name] = None if others or before is None or own is None else before + own
    return found[name]


def readers_of(graph: Graph, source: str) -> Readers:
    after = [node for name, node in graph.nodes.items() if source in graph.upstream(name) - {name}]
    columns = [node.block.settings.columns for node in after if node.type == "unwrap"]
    renamed = bool(columns) and any(node.settings.get("rename") for node in after)
    timers = {node.name for node in after if node.type == "tachometer"}

    def is_beside(name: str) -> bool:
        return any(name in graph.upstream(each) or each in graph.upstream(name) for each in timers)

    return Readers(
        _short_derivatives(graph, source),
        None if None in columns or renamed else [name for names in columns for name in names],
        max((node.block.rate or 0.0 for node in after), default=0.0),
        bool(timers)
        and all(isinstance(node.block, Sink) or is_beside(node.name) for node in after),
    )


def _short_derivatives(graph: Graph, source: str) -> list[list[float]]:
    """Return the taps from a source to each filter, if too few to smooth out quantisation."""
    weights, found = {source: np.ones(1)}, []
    for name, node in graph.nodes.items():
        kernel = node.block.kernel
        before = next((weights[other] for other in node.inputs if other in weights), None)
        if (
            before is None
            or node.block.rate
            or ({"bandwidth", "notch", "crossover", "lead"} & node.settings.keys() and not kernel)
        ):
            continue
        if len(before) + (kernel or _UNCHANGED).length <= _SHORT:
            weights[name] = np.convolve(before, (kernel or _UNCHANGED).weights)
            if kernel:
                found.append(weights[name].tolist())
    return found
