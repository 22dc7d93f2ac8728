"""The report of `pipeline check`: the graph, and the figures of each output."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from slopeline.block.standard import offers
from slopeline.config import Graph, Node
from slopeline.config.response import Response, order_of, response, tuned_channels
from slopeline.errors import ConfigError, SettingError, log, printable
from slopeline.kernels.loop import HIGHEST_CROSSOVER
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.kernels.transfer import Transfer
from slopeline.tools.reports.columns import aligned
from slopeline.tools.reports.lead import describe_lead, effect_of_lead, notes_on_joins
from slopeline.tools.reports.loops import Figures, LoopAnalysis, describe, loop_of

_FIGURES = "order", "delay", "noise_gain", "peak_gain", "bandwidth", "delay_s", "bandwidth_hz"


class Checked(NamedTuple):
    """The results for each output, by its name."""

    responses: dict[str, Response]
    loops: dict[str, LoopSettings]
    figures: dict[str, Figures]


def check(graph: Graph, flags: dict[str, Any]) -> Checked:
    """Analyse each output. The loop settings in `flags` override those of the blocks."""
    responses, loops, places = {}, {}, {}
    for name in graph.outputs:
        channels = tuned_channels(graph, name)
        for channel in None, *channels:
            found, key = response(graph, name, channel), f"{name}.{channel}" if channel else name
            if channel or found.transfers or not channels:  # a map leaves no other channels
                responses[key], loops[key] = found, loop_of(graph, name, channel, flags)
                places[key] = name, channel
    _check_loops(flags, loops, responses, graph)
    figures = {key: _output(each, loops[key]) for key, each in responses.items()}
    for key, (name, channel) in places.items():
        if effect := effect_of_lead(graph, name, channel, loops[key].hertz):
            figures[key]["lead"] = effect
    return Checked(responses, loops, figures)


def check_as_json(graph: Graph, checked: Checked) -> str:
    blocks = {
        name: {"type": node.type, "input": list(node.inputs), "process": node.process}
        for name, node in graph.nodes.items()
    }
    return json.dumps({"blocks": blocks, "outputs": checked.figures}, indent=2)


def describe_check(config: str, graph: Graph, checked: Checked) -> Iterator[str]:
    """Yield the parts of the text report."""
    responses, loops, outputs = checked
    rows = [[name, n.type, n.process, ", ".join(n.inputs)] for name, n in graph.nodes.items()]
    yield f"{config} is valid.\n\n{aligned([['block', 'type', 'process', 'input'], *rows])}\n"
    each = {
        printable(f"{name}.{state}".rstrip(".")): (loops[name], figures)
        for name, output in outputs.items()
        for state, figures in output.get("states", {"": output}).items()
    }
    header = ["output", "from", "order", "delay", "noise gain", "peak gain", "bandwidth"]
    yield aligned([header, *(_row(name, figures) for name, (_, figures) in each.items())])
    yield "\nGains are per second where the rate is set, and otherwise per sample."
    yield "Up to the bandwidth, a sine's error in gain and phase together is under 10%."
    yield from _notes_on_missing_figures(graph, responses)
    yield from (describe_lead(name, own["lead"]) for name, own in outputs.items() if "lead" in own)
    yield from notes_on_joins(graph)
    if any(
        loop.hertz and figures["rate"] and figures["order"] is not None
        for loop, figures in each.values()
    ):
        yield f"\n{describe(each)}"


def _check_loops(
    flags: dict[str, Any],
    loops: dict[str, LoopSettings],
    responses: dict[str, Response],
    graph: Graph,
) -> None:
    if not any(loop.hertz for loop in loops.values()):
        LoopSettings.among(flags)  # which refuses a description of no loop
    if not isinstance(crossover := flags["crossover"], float):
        return
    rates = [found.rate for found in responses.values() if found.rate]
    if not rates:
        raise SettingError("crossover", f"is in Hz, so it needs a rate. {_rate_advice(graph)}")
    if crossover > HIGHEST_CROSSOVER * min(rates):
        raise SettingError(
            "crossover",
            f"no loop on samples at {min(rates):g} Hz has one of {crossover:g} Hz. "
            f"Give up to {HIGHEST_CROSSOVER * min(rates):g} Hz.",
        )


def _rate_advice(graph: Graph) -> str:
    source = next((s for s in graph.sources if not s.rate), graph.sources[0])
    return f"Add --set {source.name}.rate=HZ."


def _notes_on_missing_figures(graph: Graph, responses: dict[str, Response]) -> Iterator[str]:
    unknown = dict.fromkeys(found.start for found in responses.values() if not found.transfers)
    for node in [graph.nodes[name] for name in unknown]:
        if summary := offers(node.block).summary(node.inputs):
            del unknown[node.name]
            yield summary
    nodes = [graph.nodes[name] for name in unknown]
    tuning = [n.name for n in nodes if n.settings.get("kernel") == "auto"]
    in_hertz = [
        n.name
        for n in nodes
        if ({"bandwidth", "notch", "crossover", "lead"} & n.settings.keys() or n.type == "fusion")
        and n.name not in tuning
    ]
    if in_hertz:
        names = ", ".join(in_hertz)
        yield f"A dash: the figures of {names} depend on the rate. {_rate_advice(graph)}"
    if tuning:
        yield (
            f"A dash: the kernels of {', '.join(tuning)} change while it runs. To check one, "
            "write it to a file with `save`."
        )
    for node in (graph.nodes[name] for name in tuning):
        for channel in offers(node.block).tuned_channels() or [""]:
            yield from filter(None, [_margins_of_auto(graph, node, channel)])
    if others := [name for name in unknown if name not in in_hertz + tuning]:
        yield f"A dash: no kernel describes {', '.join(others)}, so there is no figure."


def _margins_of_auto(graph: Graph, node: Node, channel: str) -> str | None:
    block, name = offers(node.block), printable(f"{node.name}.{channel}".rstrip("."))
    loop, rate = block.loop(channel), graph.rate(node.name)
    if order_of(graph, node.name) != 1 or loop.crossover == "none":
        return None
    if not loop.hertz:
        return f"With no `crossover`, {name} keeps margins on a rigid mass only."
    if block.unsafe_notice:
        return f"At this rate, no kernel of {node.name} is safe in a loop of {loop.hertz:g} Hz."
    conditions = f", {loop.conditions(rate)}" if rate else ""
    return f"It tests each kernel of {name} in a loop of {loop.hertz:g} Hz{conditions}."


def plot_check(path: Path, checked: Checked, title: str) -> None:
    from slopeline.tools.plots.loops import OpenLoop
    from slopeline.tools.plots.responses import plot_outputs

    responses, loops = checked.responses, checked.loops
    drawn = {
        f"{name}.{state}".rstrip("."): (found.start, transfer)
        for name, found in responses.items()
        for state, transfer in found.transfers.items()
        if found.start != name
    }
    if not drawn:
        raise ConfigError("--plot: no output has a known response. Leave it out.")
    if others := [n for n, found in responses.items() if found.start == n or not found.transfers]:
        log.info("--plot leaves out what has no known response: %s", ", ".join(others))
    in_hertz = all(found.rate for found in responses.values() if found.transfers)
    closed = {
        f"{name}.{state}".rstrip("."): OpenLoop(
            judged.estimate().at_machine(judged.loop), judged.loop, transfer.rate
        )
        for name, found in responses.items()
        for state, transfer in found.transfers.items()
        if found.rate and transfer.order == 1 and loops[name].hertz
        for judged in [LoopAnalysis(transfer, loops[name])]
    }
    title = f"{title}: each output against the ideal, delay included"
    plot_outputs(path, title, drawn, in_hertz, closed)


def _output(found: Response, loop: LoopSettings) -> Figures:
    """Return an output's figures. With several states: the velocity's, and each in `states`."""
    if not found.transfers:
        return {"from": found.start, "rate": found.rate} | dict.fromkeys(_FIGURES)
    states = {state: _figures(found, each, loop) for state, each in found.transfers.items()}
    return states.get("") or list(states.values())[1] | {"states": states}


def _figures(found: Response, transfer: Transfer, loop: LoopSettings) -> Figures:
    """Return the figures per sample, and also per second if the rate is known."""
    kernel, rate = found.kernel, found.rate
    if kernel:
        delay, bandwidth = kernel.delay, kernel.bandwidth()
        noise, peak = kernel.noise_gain, kernel.peak_gain
    else:
        assert rate
        delay, bandwidth = transfer.delay * rate, transfer.bandwidth / rate
        noise, peak = (g / rate**transfer.order for g in (transfer.noise_gain, transfer.peak_gain))
    figures = {
        "from": found.start,
        "order": transfer.order,
        "rate": rate,
        "delay": delay,
        "noise_gain": noise,
        "peak_gain": peak,
        "bandwidth": bandwidth,
        "delay_s": rate and delay / rate,
        "bandwidth_hz": rate and bandwidth * rate,
    }
    if not bandwidth and rate and (edges := transfer.passband)[0]:
        figures["passband_hz"] = edges
    if rate and loop.hertz:
        figures["crossover"] = LoopAnalysis(transfer, loop).figures()
    return figures


def _row(name: str, figures: Figures) -> list[str]:
    if figures["order"] is None:
        return [name, figures["from"], *"-----"]
    rate = figures["rate"]
    per_step = (rate or 1) ** figures["order"]
    edges = " to ".join(
        f"{f:.3g}" for f in figures.get("passband_hz", [figures["bandwidth_hz"] or 0])
    )
    return [
        name,
        figures["from"],
        str(figures["order"]),
        f"{figures['delay_s'] * 1000:.5g} ms" if rate else f"{figures['delay']:g} samples",
        f"{figures['noise_gain'] * per_step:.4g}",
        f"{figures['peak_gain'] * per_step:.4g}",
        f"{edges} Hz" if rate else f"{figures['bandwidth']:.3g} of the rate",
    ]
