"""`pipeline export`"""

from pathlib import Path
from typing import Literal

import click

from slopeline.block.standard import offers
from slopeline.cli.options import config_options
from slopeline.config import load
from slopeline.errors import log
from slopeline.kernels.fixed_point import EXPECTED_BITS
from slopeline.tools.export import write_c


@click.command("export")
@config_options
@click.option("--output", "-o", required=True, metavar="DIR", help="The folder to write to.")
@click.option("--name", default="slopeline", show_default=True, help="Begins each name in C.")
@click.option(
    "--input-bits",
    type=click.IntRange(1, EXPECTED_BITS),
    metavar="N",
    help="The width of the sensor's counts, signed or not. It makes the code smaller and quicker.",
)
@click.option(
    "--fusion",
    type=click.Choice(["recursive", "taps"]),
    help="A fusion's form: quick, or bit for bit. Default: recursive with --input-bits.",
)
def command(
    config: str,
    sources: tuple[str, ...],
    assignments: tuple[str, ...],
    output: str,
    name: str,
    input_bits: int | None,
    fusion: Literal["recursive", "taps"] | None,
) -> None:
    """Write CONFIG's filters as C99 for a microcontroller, with a self-test.

    The code uses integers only. It gives the bits of `pipeline run`, or states how near it is.
    """
    graph = load(config, sources, assignments)
    write_c(graph, Path(output), name, input_bits, fusion)
    for node in graph.nodes.values():
        if notice := offers(node.block).unsafe_notice:
            log.warning("%s: %s", node.name, notice)
