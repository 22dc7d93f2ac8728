"""Says what keeps a config from being exported. Whatever is not known to work is refused."""

from dataclasses import fields
from typing import Any

from slopeline.block import Sink, Source
from slopeline.config import Graph, Node
from slopeline.errors import ConfigError, SettingError

# The settings that the C code honours, or that make no difference to evenly spaced samples.
_KERNEL = {"irregular", "max_gap", "resolution"}
_DESIGN = {
    *("bandwidth", "notch", "length", "degree", "mode", "lag", "family", "zeros", "kernel"),
    *("crossover", "loop_delay", "resonance", "sensor", "low_rate", "lead"),
}
HANDLED = {
    "smoother": _KERNEL | _DESIGN,
    "differentiator": _KERNEL | _DESIGN | {"order"},
    "fir": _KERNEL | {"taps", "denominator", "order", "lag"},
    "unwrap": {"period", "bits", "mark_holes", "columns"},
    "scale": {"gain", "offset", "units", "columns"},
    "despike": {"window", "threshold", "tolerance", "replace", "columns"},
    "tracker": {"bandwidth", "order", "columns"},
    "tachometer": {"window"},
    "fusion": {"position", "acceleration", "velocity", "bandwidth", "kernel", "resolution"},
}
_KERNEL_FIELDS = {
    *("taps", "denominator", "order", "lag", "degree", "notch", "rate", "low_pass", "lead"),
    *("measures", "pairs", "delay"),
}
_REASONS = {
    "arithmetic": "the C code uses integers only. Remove `arithmetic: float`.",
    "boundary": "fitting the ends takes floating point. Remove `boundary: fit`.",
    "max_missing": "the C code bridges no missing sample. Remove `max_missing`.",
    "uncertainty": "the C code gives no .std channels. Remove `uncertainty`.",
    "rate": "the C code gives a row for each sample. Remove `rate`.",
}


def exported_nodes(graph: Graph) -> list[Node]:
    """Return the filter blocks, each after its inputs, or raise with every obstacle."""
    nodes = [n for n in graph.nodes.values() if not isinstance(n.block, Source | Sink)]
    if not nodes:
        raise ConfigError("the config has nothing to export. Add a smoother or a differentiator.")
    problems = [f"{node.name}: {why}" for node in nodes for why in _obstacles(node)]
    first, *others = sources = list(dict.fromkeys(s for n in nodes for s in graph.origins(n.name)))
    fusions = [node.name for node in nodes if node.type == "fusion"]
    if fusions[1:]:
        problems.append(f"{fusions[1]}: export each fusion on its own, under its own --name.")
    if others := [
        s for s in others if not (fusions and {s, first} <= {*graph.origins(fusions[0])})
    ]:
        problems.append(
            f"the filters read both {first.name!r} and {others[0].name!r}, but the C code has one "
            "input. Export a config for each, under its own --name."
        )
    for source in sources:
        if not source.rate or (fusions and first.rate and source.rate != first.rate):
            problems.append(
                f"{source.name}: the C code takes evenly spaced samples, so "
                + ("each source needs the same `rate`" if sources[1:] else "it needs a `rate`")
                + f". Add it, or pass --set {source.name}.rate=HZ."
            )
        if source.settings.arithmetic == "float" and not problems:
            problems.append(f"{source.name}: the C code takes counts. Remove `arithmetic: float`.")
    if problems:
        raise ConfigError("\n".join(problems))
    return nodes


def check_kernel(kernel: Any) -> None:
    """Refuse a kernel that is more than its taps, as one from a file may be."""
    for field in fields(kernel):
        if field.name not in _KERNEL_FIELDS and getattr(kernel, field.name) != field.default:
            raise SettingError("kernel", f"its `{field.name}` cannot be exported. Tune without it.")


def _obstacles(node: Node) -> list[str]:
    if node.type not in HANDLED:
        return [
            f"a block of type {node.type} cannot be exported; only {', '.join(HANDLED)} can. Take "
            "it out of the config, and do its work in your own code."
        ]
    settings = node.block.settings
    if getattr(settings, "kernel", None) == "auto":
        return [
            "`kernel: auto` changes while it runs. Write its kernel to a file with `save`, and "
            "export with that file as the `kernel`."
        ]
    if len(node.inputs) > 1 and node.type != "fusion":
        return ["a join cannot be exported. Give each input a filter of its own."]
    defaults = {key: field.default for key, field in type(settings).model_fields.items()}
    return [
        _REASONS.get(key, f"`{key}` cannot be exported. Remove it.")
        for key, value in settings
        if key not in HANDLED[node.type]
        and value != defaults[key]
        and (key, value) != ("max_missing", 0)
    ]
