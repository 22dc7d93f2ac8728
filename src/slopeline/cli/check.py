"""`pipeline check`"""

import json
from pathlib import Path
from typing import Any

import click

from slopeline.block import log
from slopeline.cli.columns import aligned
from slopeline.cli.options import config_options
from slopeline.cli.plot import keep_apart, plot_option
from slopeline.config import Graph, load
from slopeline.config.response import response
from slopeline.errors import ConfigError

_FIGURES = "order", "delay", "noise_gain", "peak_gain", "bandwidth", "delay_s", "bandwidth_hz"


@click.command("check")
@config_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@plot_option
def command(
    config: str,
    sources: tuple[str, ...],
    assignments: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
) -> None:
    """Validate CONFIG, and show its graph and each output's delay, noise gain and bandwidth."""
    graph = load(config, sources, assignments)
    if plot:
        keep_apart(plot, [config, *(path for _, _, path in graph.paths)])
        _plot(plot, graph, Path(config).name)
    blocks = {
        name: {"type": node.type, "input": list(node.inputs), "process": node.process}
        for name, node in graph.nodes.items()
    }
    outputs = {name: _figures(graph, name) for name in graph.outputs}
    if as_json:
        click.echo(json.dumps({"blocks": blocks, "outputs": outputs}, indent=2))
        return
    rows = [[name, b["type"], b["process"], ", ".join(b["input"])] for name, b in blocks.items()]
    click.echo(f"{config} is valid.\n\n{aligned([['block', 'type', 'process', 'input'], *rows])}\n")
    header = ["output", "from", "order", "delay", "noise gain", "peak gain", "bandwidth"]
    click.echo(aligned([header, *(_row(name, figures) for name, figures in outputs.items())]))
    click.echo("\nGains are per second where the rate is set, and otherwise per sample.")
    click.echo("Up to the bandwidth, a sine's error in gain and phase together is under 10%.")
    if unknown := dict.fromkeys(b for name in outputs for b in _without_kernel(graph, name)):
        click.echo(f"A dash: no kernel describes {', '.join(unknown)}, so there is no figure.")


def _without_kernel(graph: Graph, name: str) -> list[str]:
    """The filters on the way to an output whose effect is not known, the nearest last."""
    way = graph.upstream(name)
    return [
        other
        for other, node in graph.nodes.items()
        if other in way and node.inputs and node.block.kernel is None
    ]


def _plot(path: Path, graph: Graph, title: str) -> None:
    from slopeline.plots.responses import plot_outputs

    drawn = {
        name: response(graph, name)
        for name in graph.outputs
        if graph.nodes[name].block.kernel and not _without_kernel(graph, name)
    }
    if not drawn:
        raise ConfigError(
            "--plot: no output comes from kernels alone, so there is no response. Leave it out."
        )
    if others := [name for name in graph.outputs if name not in drawn]:
        log.info("--plot leaves out what does not come from kernels alone: %s", ", ".join(others))
    plot_outputs(path, f"{title}: each output against the ideal, delay included", drawn)


def _figures(graph: Graph, name: str) -> dict[str, Any]:
    """Per sample, as `pipeline kernel` gives them, and per second too where the rate is known."""
    if unknown := _without_kernel(graph, name):
        return {"from": unknown[-1], "rate": graph.rate(name)} | dict.fromkeys(_FIGURES)
    found = response(graph, name)
    kernel, rate = found.kernel, found.rate
    return {
        "from": found.start,
        "order": kernel.order,
        "rate": rate,
        "delay": kernel.delay,
        "noise_gain": kernel.noise_gain,
        "peak_gain": kernel.peak_gain,
        "bandwidth": kernel.bandwidth(),
        "delay_s": rate and kernel.delay / rate,
        "bandwidth_hz": rate and kernel.bandwidth() * rate,
    }


def _row(name: str, figures: dict[str, Any]) -> list[str]:
    if figures["order"] is None:
        return [name, figures["from"], *"-----"]
    rate = figures["rate"]
    per_step = (rate or 1) ** figures["order"]
    return [
        name,
        figures["from"],
        str(figures["order"]),
        f"{figures['delay_s'] * 1000:g} ms" if rate else f"{figures['delay']:g} samples",
        f"{figures['noise_gain'] * per_step:.4g}",
        f"{figures['peak_gain'] * per_step:.4g}",
        f"{figures['bandwidth_hz']:.3g} Hz" if rate else f"{figures['bandwidth']:.3g} of the rate",
    ]
