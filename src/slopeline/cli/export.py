"""`pipeline export`"""

from pathlib import Path

import click

from slopeline.block.standard import offers
from slopeline.cli.options import config_options
from slopeline.config import load
from slopeline.errors import log
from slopeline.tools.export import write_c


@click.command("export")
@config_options
@click.option("--output", "-o", required=True, metavar="DIR", help="The folder to write to.")
@click.option("--name", default="slopeline", show_default=True, help="Begins each name in C.")
def command(
    config: str, sources: tuple[str, ...], assignments: tuple[str, ...], output: str, name: str
) -> None:
    """Write CONFIG's filters as C99 for a microcontroller, with a self-test.

    The code uses integers only, and gives the same bits as `pipeline run`.
    """
    graph = load(config, sources, assignments)
    header, source, selftest = write_c(graph, Path(output), name)
    log.info("Wrote %s, %s and %s.", header, source, selftest)
    log.info("The header says how to call it, and states the input's range.")
    for node in graph.nodes.values():
        if notice := offers(node.block).unsafe_notice:
            log.warning("%s: %s", node.name, notice)
    settings = [node.settings for node in graph.nodes.values()]
    if any(node.type == "fusion" for node in graph.nodes.values()):
        log.info("A missing sample of either sensor blanks a whole window there.")
    elif any(
        {"bandwidth", "crossover"} & {*each} and "max_missing" not in each for each in settings
    ):
        log.info("A missing sample blanks a whole window there, as with `max_missing: 0`.")
