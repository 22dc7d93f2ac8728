"""What `pipeline check` says of a `lead`: its cost in noise, and its gain in phase."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slopeline.block.standard import offers
from slopeline.config import Graph
from slopeline.config.registry import make_block
from slopeline.config.response import Response, response
from slopeline.errors import ConfigError, printable
from slopeline.kernels.transfer import Transfer

Effect = dict[str, float | None]


def effect_of_lead(
    graph: Graph, name: str, channel: str | None, crossover: float | None
) -> Effect | None:
    """Compare an output with that of the same config with no `lead`. None if it has none.

    The phase is taken at the crossover in Hz, or else at the output's bandwidth. The taps of a
    kernel file are compared with the ideal derivative, and so have no factor for the noise.
    """
    seconds = _total_leads(graph)[name]
    if not (seconds and (found := response(graph, name, channel)).rate):
        return None
    if not (own := _velocity(found)):
        return None
    plain = _velocity(response(_without_lead(graph), name, channel))
    hertz = np.array([crossover or own.bandwidth or own.rate / 1000])
    gain, noise = own.ratio(hertz), None
    if plain and plain.delay - own.delay > 1e-6 * seconds:
        gain, noise = gain / plain.ratio(hertz), own.noise_gain / plain.noise_gain
    phase = float(np.angle(gain[0], deg=True))
    return {"seconds": seconds, "noise_factor": noise, "phase_deg": phase, "at_hz": hertz.item()}


def describe_lead(name: str, effect: Effect) -> str:
    text = f"{printable(name)} predicts {1000 * (effect['seconds'] or 0):.4g} ms ahead. That gains "
    text += f"{effect['phase_deg']:.1f} degrees of phase at {effect['at_hz']:.3g} Hz"
    factor = effect["noise_factor"]
    return text + (f", and makes its noise {factor:.2f} times as large." if factor else ".")


def notes_on_joins(graph: Graph) -> Iterator[str]:
    """Tell of each join whose inputs predict by different times, as it delays the furthest."""
    leads = _total_leads(graph)
    for name, node in graph.nodes.items():
        own = sorted(node.inputs, key=leads.__getitem__)
        if own and (wait := leads[own[-1]] - leads[own[0]]):
            yield (
                f"{name} joins rows by their times, so those of {own[-1]} wait "
                f"{1000 * wait:.4g} ms for {own[0]}. Give both the same `lead`, or a sink each."
            )


def _total_leads(graph: Graph) -> dict[str, float]:
    """Return the seconds by which each block's rows are ahead of their samples."""
    leads: dict[str, float] = {}
    for name, node in graph.nodes.items():
        leads[name] = offers(node.block).lead + min(map(leads.__getitem__, node.inputs), default=0)
    return leads


def _velocity(found: Response) -> Transfer | None:
    """Return an output's only response; or if it has several states, the velocity's."""
    transfers = list(found.transfers.values())
    return transfers[len(transfers) > 1] if transfers else None


def _without_lead(graph: Graph) -> Graph:
    """Make the blocks again with no `lead`. One that cannot do without it stays as it is."""
    nodes = dict(graph.nodes)
    for name, node in graph.nodes.items():
        if node.settings.get("lead"):
            settings = {key: value for key, value in node.settings.items() if key != "lead"}
            try:
                block = make_block(type(node.block), name, settings)
                if rate := graph.rate(node.inputs[0]):
                    block.expect_rate(rate)
            except ConfigError:
                continue
            nodes[name] = replace(node, settings=settings, block=block)
    return replace(graph, nodes=nodes)
