"""Exports a `fusion` block. The two sensors' samples are interleaved into one FIR state."""

import numpy as np

from slopeline import core
from slopeline.block import Sink, Source
from slopeline.config import Graph, Node
from slopeline.engine import FixedSums
from slopeline.errors import ConfigError, SettingError
from slopeline.frame import MISSING, SECOND, Ints, Stream
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION, EXPECTED_BITS
from slopeline.kernels.fused import STATES, FusedKernel
from slopeline.kernels.fused_taps import SHIFT
from slopeline.tools.export.chain import NO_UNCERTAINTY
from slopeline.tools.export.render import (
    c_array,
    fill_templates,
    indented,
    input_fields,
    vector_fields,
)
from slopeline.tools.export.vectors import noise_within
from slopeline_blocks.filters.fusion import Fusion

_LIMIT = 2**EXPECTED_BITS - 1


def render_fusion(graph: Graph, name: str) -> dict[str, str]:
    """Return the text of each file, by its name."""
    kernel, stream, sums = _plan(graph)
    prefix, size = name.upper(), 2 * kernel.length
    sensor = STATES[kernel.measures]
    outputs, facts, filters = [], [], []
    for n, (state, each) in enumerate(zip(STATES, sums.states, strict=True)):
        word = state.upper()
        outputs.append(
            f"{prefix}_OUT_{word}, /* order {kernel.order(n)}, "
            f"missing for the first {kernel.length - 1} samples */"
        )
        facts.append(f"#define {prefix}_SCALE_{word}(channel) ({each.scale!r})")
        facts.append(f"#define {prefix}_LAG_{word} 0")
        filters.append(f"{{{state}_taps, {size}, {SHIFT}, 1, 0, 0}},")
    facts.append(f"\n/* {prefix}_RESOLUTION is the position's. One count of the {sensor} is: */")
    facts.append(f"#define {prefix}_{sensor.upper()}_RESOLUTION {float(stream.scales[1])!r}")
    tables = zip(STATES, sums.states, strict=True)
    fields = {
        **input_fields(["position", sensor], stream, _LIMIT, prefix),
        **vector_fields(_vectors(sums, kernel.length)[None]),
        "channels": indented([f"{prefix}_ANY_CHANNEL"]),
        "outputs": indented(outputs),
        "facts": "\n".join(facts),
        "signals": "1",
        "history": str(size),
        "rings": f"{{0, {size}}}",
        "taps": "\n".join(c_array(f"{n}_taps", tuple(each.taps.tolist())) for n, each in tables),
        "filters": indented(["{", indented(filters), "},"]),
    }
    return fill_templates(name, fields)


def _plan(graph: Graph) -> tuple[FusedKernel, Stream, FixedSums]:
    nodes = [node for node in graph.nodes.values() if not isinstance(node.block, Source | Sink)]
    node = next(node for node in nodes if node.type == "fusion")
    if others := [other.name for other in nodes if other is not node]:
        raise ConfigError(
            f"{node.name}: a fusion is exported on its own, straight from its sources. Take "
            f"{others[0]!r} out of the config, and export that under another --name."
        )
    block, sources = node.block, graph.origins(node.name)
    assert isinstance(block, Fusion)
    rate = _common_rate(sources)
    if "float" in (each.settings.arithmetic for each in (block, *sources)):
        raise ConfigError(
            f"{node.name}: the C code uses integers only. Remove `arithmetic: float`."
        )
    if block.settings.uncertainty:
        raise ConfigError(f"{node.name}: {NO_UNCERTAINTY}")
    if not block.measures:
        raise ConfigError(f"{node.name}: name the second sensor, as `acceleration` or `velocity`.")
    kernel, units = block.kernel_at(rate), _units(node, block, sources)
    stream = Stream(("position", "sensor"), SECOND / rate, True, units)
    try:
        return kernel, stream, FixedSums(kernel, stream.step, units)
    except SettingError as error:
        raise ConfigError(f"{node.name}: {error.problem}") from None


def _common_rate(sources: list[Source]) -> float:
    rate = sources[0].rate
    for source in sources:
        if not source.rate or source.rate != rate:
            raise ConfigError(
                f"{source.name}: the C code takes a sample of both sensors at each even step, so "
                f"each source needs the same `rate`. Pass --set {source.name}.rate=HZ."
            )
    assert rate
    return rate


def _units(node: Node, block: Fusion, sources: list[Source]) -> tuple[float, float]:
    """Return the LSB weights of the position and of the second sensor."""
    units = {each.name: each.settings.resolution or DEFAULT_RESOLUTION for each in sources}
    if len(set(units.values())) == 1:
        return (units[sources[0].name],) * 2
    if len(units) > 2 or not (first := block.position_input(node.inputs)):
        raise ConfigError(
            f"{node.name}: its inputs differ in resolution, so the C code must know which is "
            f"which. Give it two, and name the position in full, like {node.inputs[0]}.x."
        )
    position = units.pop(first)
    return position, units.popitem()[1]


def _vectors(sums: FixedSums, length: int) -> Ints:
    """Return the self-test's rows: both inputs, and then the pipeline's own outputs."""
    worst = np.where(sums.states[1].taps[::-1] < 0, -_LIMIT, _LIMIT).reshape(-1, 2)
    noise = np.reshape(noise_within(_LIMIT), (2, -1)).T
    refused = [[MISSING, 0], [0, MISSING], [_LIMIT + 1, 0], [0, _LIMIT + 1]]
    samples = np.vstack([worst, noise, refused])
    answers = np.full((len(samples), len(STATES)), MISSING)
    for end in range(length, len(samples) - len(refused) + 1):
        column = samples[end - length : end].reshape(-1, 1)
        for n, state in enumerate(sums.states):
            answers[end - 1 : end, n : n + 1] = core.fir(state.taps, SHIFT, column)
    return np.hstack([samples, answers])
