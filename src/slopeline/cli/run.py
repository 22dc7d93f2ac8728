"""`pipeline run`"""

import json
import logging
import math
from collections.abc import Callable, Coroutine, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import click

from slopeline.cli.options import Positive, check_suffix, config_options
from slopeline.cli.plot import check_plot_path, plot_option
from slopeline.cli.session import run_to_end
from slopeline.config import Graph, load
from slopeline.config.loader import STDIN, STDOUT, same_file
from slopeline.errors import ConfigError, SlopelineError, log
from slopeline.runtime.runner import Runner
from slopeline.tools.config_watch import ConfigWatcher
from slopeline.tools.reports.results import add_file, checking_noise, hint_if_unsaved, plotting
from slopeline.tools.reports.view import open_view


@click.command("run")
@config_options
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, readable=False, allow_dash=True, path_type=Path),
    help="Save what the sinks get, in the format of its suffix; - is standard output.",
)
@plot_option
@click.option("--duration", type=Positive(), metavar="S", help="Stop after this many seconds.")
@click.option("--quiet", "-q", is_flag=True, help="Show only warnings and errors.")
@click.option(
    "--stats",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Write the counters here at exit, as JSON.",
)
@click.option(
    "--record",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    help="Store the sources' samples in this new MCAP file. --source FILE replays it.",
)
@click.option(
    "--only",
    multiple=True,
    metavar="PROCESS",
    help="Run just this process; other hosts run the rest. May be repeated.",
)
@click.option("--watch", is_flag=True, help="Retune the filters whenever CONFIG is saved.")
def command(
    config: str,
    sources: tuple[str, ...],
    assignments: tuple[str, ...],
    only: tuple[str, ...],
    output: Path | None,
    plot: Path | None,
    duration: float | None,
    quiet: bool,
    stats: Path | None,
    record: Path | None,
    watch: bool,
) -> None:
    """Run the pipeline in CONFIG until its sources end, or until Ctrl-C."""
    read_config = partial(load, config, sources, assignments, only)
    graph = read_config()
    graph.watched = watch
    for source in graph.sources:
        if source.in_main_process:
            raise ConfigError(f"{source.name}: only slopeline.Pipeline can feed it. Use --source.")
    if stats:
        _check_free("--stats", stats, graph, Path(config))
    if record:
        from slopeline.tools.recorder import add_recorders

        _check_free("--record", record, graph, Path(config))
        add_recorders(graph, record, stats)
    check_plot_path(plot, [config, output, stats, record, *(path for _, _, path in graph.paths)])
    if output:
        check_suffix(output)
        _check_output(output, graph, Path(config), [stats, record])
        add_file(graph, output)
    recorded = not (only or watch or any(source.live for source in graph.sources))
    with (
        plotting(graph, plot, _title(config, graph)) if plot else nullcontext(),
        checking_noise(graph) if recorded else nullcontext(),
    ):
        side_jobs = [ConfigWatcher(Path(config), read_config).run] if watch else []
        _run(Runner(graph), duration, quiet, stats, side_jobs)
    if not (output or plot):
        hint_if_unsaved(graph)


def _run(
    runner: Runner,
    duration: float | None,
    quiet: bool,
    stats: Path | None,
    jobs: Sequence[Callable[[Runner], Coroutine[Any, Any, None]]],
) -> None:
    side_jobs = [partial(job, runner) for job in jobs]
    try:
        if quiet:
            log.setLevel(logging.WARNING)
            run_to_end(runner, duration, side_jobs)
        else:
            with open_view(runner) as view:
                run_to_end(runner, duration, [*side_jobs, view.run])
    finally:
        if stats and runner.started.is_set():
            _write_stats(stats, runner.status())


def _title(config: str, graph: Graph) -> str:
    files = [path.name for node, _, path in graph.paths if not node.inputs]
    simulated = ["SIMULATED data"] * any(source.simulated for source in graph.sources)
    return ", ".join([Path(config).name, *files, *simulated])


def _check_output(path: Path, graph: Graph, config: Path, others: list[Path | None]) -> None:
    """Refuse an output that is in use, even through a redirection in the shell."""
    printing = any(node.inputs and str(used) == "-" for node, _, used in graph.paths)
    target = STDOUT if str(path) == "-" else path
    if (printing and target == STDOUT) or any(same_file(target, p) for p in [STDIN, *others] if p):
        raise ConfigError(f"-o: {path} is taken by other input or output. Choose another path.")
    _check_free("-o", target, graph, config)


def _check_free(flag: str, path: Path, graph: Graph, config: Path) -> None:
    if not path.parent.is_dir():
        raise ConfigError(f"{flag}: there is no folder {path.parent}. Make it first.")
    if any(same_file(path, used) for used in [config, *(used for _, _, used in graph.paths)]):
        raise ConfigError(f"{flag}: the pipeline uses {path} already. Choose another path.")


def _write_stats(path: Path, status: dict[str, Any]) -> None:
    for block in status["blocks"].values():
        block.pop("at", None)
        if "latest" in block:  # JSON has no NaN
            block["latest"] = {
                k: v if math.isfinite(v) else None for k, v in block["latest"].items()
            }
    try:
        path.write_text(json.dumps(status, indent=2) + "\n")
    except OSError as error:
        raise SlopelineError(f"--stats: cannot write {path}: {error.strerror}.") from None
