"""Works out the integer taps and shifts of a config's filters, or why they cannot be exported.

While the input stays within `Chain.limit`, no filter of a running pipeline changes its shift, so C
code with fixed shifts gives the same bits.
"""

from dataclasses import dataclass, replace

from slopeline.block import Sink, Source
from slopeline.block.standard import offers
from slopeline.config import Graph, Node
from slopeline.errors import ConfigError
from slopeline.frame import SECOND, Stream
from slopeline.kernels import Kernel
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION, EXPECTED_BITS, FixedPoint

_FEWEST_BITS = 16  # of input, below which an export is of no use
NO_UNCERTAINTY = "the C code gives no .std channels. Remove `uncertainty`."
_TYPES = ("smoother", "differentiator", "fir")


@dataclass(frozen=True)
class ChannelFilter:
    """One block as it runs on one channel."""

    kernel: Kernel
    taps: tuple[int, ...]
    shift: int
    is_wide: bool
    """Whether the sum may need more than 64 bits."""
    limit: int
    """The largest magnitude of an output, in counts."""
    scale: float


@dataclass(frozen=True)
class Chain:
    source: str
    stream: Stream
    """The source's stream, with a channel for each set of kernels. The last is the default."""
    nodes: tuple[Node, ...]
    """The filter blocks, each after its input."""
    filters: dict[str, list[ChannelFilter]]
    """For each block, one for each of the stream's channels."""
    limit: int
    """The largest input count."""

    @property
    def tuned_channels(self) -> tuple[str, ...]:
        return self.stream.channels[:-1]

    def path(self, name: str) -> list[str]:
        """Return the blocks from the source to this one."""
        inputs = {node.name: node.inputs[0] for node in self.nodes}
        path = [name]
        while inputs[path[0]] != self.source:
            path.insert(0, inputs[path[0]])
        return path

    def routes(self, name: str) -> list[list[ChannelFilter]]:
        """Return, for each channel, the filters from the source to this block."""
        return [
            list(each) for each in zip(*map(self.filters.__getitem__, self.path(name)), strict=True)
        ]


def plan_chain(graph: Graph) -> Chain:
    """Plan the chain for the widest input at which no filter can overflow."""
    for bits in range(EXPECTED_BITS, _FEWEST_BITS - 1, -1):
        chain = _plan_for(graph, 2**bits - 1)
        if all(each.limit < 2**63 for made in chain.filters.values() for each in made):
            return chain
    raise ConfigError(
        "the chain is too long for 64 bits to hold its worst case. Use fewer filters."
    )


def _plan_for(graph: Graph, limit: int) -> Chain:
    nodes = tuple(n for n in graph.nodes.values() if not isinstance(n.block, Source | Sink))
    source = _check(graph, nodes)
    named = dict.fromkeys(name for node in nodes for name in offers(node.block).channel_kernels)
    channels = (*named, "")
    assert source.rate
    scale = (source.settings.resolution or DEFAULT_RESOLUTION,) * len(channels)
    stream = Stream(channels, SECOND / source.rate, True, scale, EXPECTED_BITS)

    streams, limits, filters = {source.name: stream}, {source.name: [limit] * len(scale)}, {}
    for node in nodes:
        by_channel = offers(node.block).channel_kernels
        assert node.block.kernel
        own = [by_channel.get(name, node.block.kernel) for name in channels]
        before = streams[node.inputs[0]]
        runs = [FixedPoint(kernel, before, refitted=False) for kernel in own]
        planned = zip(own, runs, limits[node.inputs[0]], strict=True)
        filters[node.name] = made = [_filter(*each, i) for i, each in enumerate(planned)]
        limits[node.name] = [each.limit for each in made]
        bits = _shared_bits(graph, node, runs)
        streams[node.name] = replace(before, scale=tuple(each.scale for each in made), bits=bits)
    return Chain(source.name, stream, nodes, filters, limit)


def _filter(kernel: Kernel, run: FixedPoint, input_limit: int, channel: int) -> ChannelFilter:
    taps = tuple(run.taps.tolist())
    largest = input_limit * sum(map(abs, taps))
    limit = -(-largest >> run.shift)
    return ChannelFilter(
        kernel, taps, run.shift, largest >= 2**63, limit, float(run.output.scales[channel])
    )


def _shared_bits(graph: Graph, node: Node, runs: list[FixedPoint]) -> int:
    """Return a block's output width in bits. If a filter follows, all channels must agree."""
    widths = {run.output.bits for run in runs}
    if len(widths) > 1 and any(not isinstance(r.block, Sink) for r in graph.readers(node.name)):
        raise ConfigError(
            f"{node.name}: how the next filter rounds depends on which of the kernel file's "
            "channels the input has. Export with a file that holds one kernel."
        )
    return max(widths)


def _check(graph: Graph, nodes: tuple[Node, ...]) -> Source:
    """Return the filters' one source, or raise with every obstacle to the export."""
    if not nodes:
        raise ConfigError("the config has nothing to export. Add a smoother or a differentiator.")
    source, *others = dict.fromkeys(s for node in nodes for s in graph.origins(node.name))
    problems = [f"{node.name}: {why}" for node in nodes if (why := _obstacle(node))]
    if others:
        problems.append(
            f"the filters read both {source.name!r} and {others[0].name!r}, but the C code has one "
            "input. Export a config for each, under its own --name."
        )
    if not source.rate:
        problems.append(
            f"{source.name}: the C code takes evenly spaced samples, so the source needs a `rate`. "
            f"Add it, or pass --set {source.name}.rate=HZ."
        )
    if source.settings.arithmetic == "float" and not problems:
        problems.append(f"{source.name}: the C code takes counts. Remove `arithmetic: float`.")
    if problems:
        raise ConfigError("\n".join(problems))
    return source


def _obstacle(node: Node) -> str | None:
    if node.type not in _TYPES:
        return (
            f"a block of type {node.type} cannot be exported; only {', '.join(_TYPES)} can. Take "
            "it out of the config, and do its work in your own code."
        )
    if getattr(node.block.settings, "kernel", None) == "auto":
        return (
            "`kernel: auto` changes while it runs. Write its kernel to a file with `save`, and "
            "export with that file as the `kernel`."
        )
    if node.block.settings.uncertainty:
        return NO_UNCERTAINTY
    if offers(node.block).tuned_channels() and not node.block.kernel:
        return "a map of channels cannot be exported. Export a config for each value in it."
    if len(node.inputs) > 1:
        return "a join cannot be exported. Give each input a filter of its own."
    if node.block.settings.arithmetic == "float":
        return "the C code uses integers only. Remove `arithmetic: float`."
    if node.block.settings.boundary == "fit":
        return "fitting the ends takes floating point. Remove `boundary: fit`."
    if node.block.settings.max_missing:
        return "fitting a window with holes takes floating point. Remove `max_missing`."
    return None
