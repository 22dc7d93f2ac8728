"""Adds the sinks behind `pipeline run -o` and `--plot`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from slopeline.block import Sink
from slopeline.config import Graph, Node, registry
from slopeline.config.graph import MAIN
from slopeline.config.response import order_of
from slopeline.errors import ConfigError, OutputClosed, SlopelineError, log

_UNSAVED_SINKS = ("", "zmq_sink", "udp_sink", "ros2_sink", "lsl_sink")


def add_file(graph: Graph, path: Path) -> None:
    """Add a `file_sink` that writes all the outputs to one file."""
    name, settings = "(output)", {"path": str(path)}  # no config can take this name
    sink = registry.make_block(registry.find_block("file_sink", graph.folder), name, settings)
    graph.nodes[name] = Node(name, "", settings, sink, _outputs(graph, "-o"))


@contextmanager
def plotting(graph: Graph, path: Path, title: str) -> Iterator[None]:
    """Plot each output after the run."""
    from slopeline.tools.plots.signals import Row, add_trace, plot_signals

    outputs = _outputs(graph, "--plot")
    rows = [Row(name, order_of(graph, name), add_trace(graph, name)) for name in outputs]
    try:
        yield
    except OutputClosed:
        raise SlopelineError("--plot: the output was closed early, so no plot.") from None
    plot_signals(path, title, rows, "A `select` block chooses others.")


def checking_noise(graph: Graph) -> AbstractContextManager[None]:
    """Warn after the run of an output that is mostly noise."""
    from slopeline.tools.reports.noise import warning_of_noise

    def advice(name: str, noise_ratio: float) -> str:
        edges, order = graph.nodes[name].block.settings.bandwidth, order_of(graph, name) or 1
        lower = "Give it a low `bandwidth`"
        if isinstance(edges, tuple) and noise_ratio < 1e9:
            # Noise goes as the bandwidth to this power. Aim at a quarter of the signal.
            quieter = edges[0] / (4 * noise_ratio) ** (1 / (order + 0.5))
            lower = f"For motion this slow, add --set {name}.bandwidth={quieter:.1g}"
        return f"{lower}. For the best estimate from a recording, use `pipeline diff --auto`."

    return warning_of_noise(graph, list(_outputs(graph, "")), advice)


def hint_if_unsaved(graph: Graph) -> None:
    """Suggest -o after a recording, which ends before anyone could subscribe to it."""
    sinks = [node for node in graph.nodes.values() if isinstance(node.block, Sink)]
    kept = any(node.type not in _UNSAVED_SINKS for node in sinks)
    if not kept and not graph.only and not any(source.live for source in graph.sources):
        log.info("The results are not saved. Add -o out.csv to keep them, or --plot out.png.")


def _outputs(graph: Graph, flag: str) -> tuple[str, ...]:
    """Return the inputs of the config's sinks, in order, or else the unread blocks."""
    sinks = [node for node in graph.nodes.values() if node.type and isinstance(node.block, Sink)]
    names = tuple(dict.fromkeys([name for sink in sinks for name in sink.inputs] or graph.outputs))
    needed = {MAIN, *(graph.nodes[name].process for name in names)}
    if not needed.issubset(graph.local_processes):
        raise ConfigError(
            f"{flag}: with --only, some outputs are on another host. Add a `file_sink` to the "
            "config instead."
        )
    return names
