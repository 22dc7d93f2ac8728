"""Works out what the step function takes: one sample, or a fusion's two, and of which channels."""

from dataclasses import dataclass

from slopeline.block import Source
from slopeline.block.standard import offers
from slopeline.config import Graph, Node
from slopeline.errors import ConfigError
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION
from slopeline.kernels.fused import STATES
from slopeline_blocks.filters.fusion import Fusion


@dataclass(frozen=True)
class Input:
    parameter: str
    source: str
    resolution: float
    channel: str = ""
    """A fusion's channel, and the block from which it takes it."""
    through: str = ""


def find_inputs(graph: Graph, nodes: list[Node], has_width: bool) -> list[Input]:
    """Samples of a stated width are a sensor's own counts, so their resolution is 1 by default."""
    counts = has_width or any(getattr(node.block.settings, "bits", None) for node in nodes)

    def resolution(source: Source) -> float:
        return source.settings.resolution or (1.0 if counts else DEFAULT_RESOLUTION)

    node = next((node for node in nodes if node.type == "fusion"), nodes[0])
    block, sources = node.block, graph.origins(node.name)
    if not isinstance(block, Fusion):
        return [Input("sample", sources[0].name, resolution(sources[0]))]
    if not block.measures:
        raise ConfigError(f"{node.name}: name the second sensor, as `acceleration` or `velocity`.")
    first, s = block.position_input(node.inputs), block.settings
    names = s.position, s.velocity or s.acceleration
    if not nodes[1:] and len(set(map(resolution, sources))) == 1:
        first = first or node.inputs[0]
    elif len(node.inputs) > 2 or not first or (named_channels(graph, nodes) and not all(names)):
        raise ConfigError(
            f"{node.name}: its sensors differ in resolution or filters, so the C code must know "
            "which is which. Give it up to two inputs, name the second sensor, and name the "
            f"position in full, like {f'{node.inputs[0]}.' * (len(node.inputs) > 1)}x."
        )
    second = next((each for each in node.inputs if each != first), first)
    inputs = []
    for parameter, name, through in zip(
        ("position", STATES[block.measures]), names, (first, second), strict=True
    ):
        source, channel = graph.origins(through)[0], name or ""
        if node.inputs[1:]:
            channel = channel.removeprefix(f"{through}.")
        inputs.append(Input(parameter, source.name, resolution(source), channel, through))
    known = {name for i in inputs for name in (i.channel, f"{i.through}.{i.channel}")}
    if others := [name for name in named_channels(graph, nodes) if name not in known]:
        raise ConfigError(
            f"{node.name}: the C code takes only its two sensors, but a block has a setting for "
            f"{others[0]!r}. Remove that, or name the channel alike everywhere."
        )
    return inputs


def named_channels(graph: Graph, nodes: list[Node]) -> list[str]:
    """Return the source's channels for which some block has a setting of their own."""
    found = []
    for node in nodes:
        settings, names = node.block.settings, offers(node.block).tuned_channels()
        for key in "columns", "gain", "offset":
            if isinstance(given := getattr(settings, key, None), tuple | dict):
                names = [*names, *given]
        # A tracker or a fusion has added a word to each name.
        before = (graph.nodes[name].type for name in graph.upstream(node.name) - {node.name})
        words = sum(kind in ("tracker", "fusion") for kind in before)
        found += [name.rsplit(".", words)[0] for name in names]
    return list(dict.fromkeys(found))
