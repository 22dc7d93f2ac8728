"""`pipeline check`"""

from pathlib import Path
from typing import Any

import click

from slopeline.cli.options import as_flag, config_options, loop_options
from slopeline.cli.plot import check_plot_path, plot_option
from slopeline.config import load
from slopeline.errors import SettingError
from slopeline.tools.reports.check import check, check_as_json, describe_check, plot_check


@click.command("check")
@config_options
@loop_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@plot_option
def command(
    config: str,
    sources: tuple[str, ...],
    assignments: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    **flags: Any,
) -> None:
    """Validate CONFIG, and show its graph and each output's delay, noise gain and bandwidth.

    With a crossover, from --crossover or from a block, also whether that loop is safe.
    """
    graph = load(config, sources, assignments)
    try:
        checked = check(graph, flags)
    except SettingError as error:
        raise as_flag(error) from None
    if plot:
        check_plot_path(plot, [config, *(path for _, _, path in graph.paths)])
        plot_check(plot, checked, Path(config).name)
    for part in (
        [check_as_json(graph, checked)] if as_json else describe_check(config, graph, checked)
    ):
        click.echo(part)
