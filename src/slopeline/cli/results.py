"""`pipeline run -o` and `--plot`: more readers for what the sinks get."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from slopeline.block import Sink, log
from slopeline.config import Graph, Node, registry
from slopeline.config.graph import MAIN
from slopeline.config.response import order_of
from slopeline.errors import ConfigError, OutputClosed, SlopelineError


def add_file(graph: Graph, path: Path) -> None:
    """One file for all the outputs, as a `file_sink` that reads them would write it."""
    name, settings = "(output)", {"path": str(path)}  # no config can take this name
    sink = registry.make_block(registry.find_block("file_sink", graph.folder), name, settings)
    graph.nodes[name] = Node(name, "", settings, sink, _outputs(graph, "-o"))


@contextmanager
def plotting(graph: Graph, path: Path, title: str) -> Iterator[None]:
    """Draw each output, once the run inside has ended."""
    from slopeline.plots.signals import Row, add_trace, plot_signals

    outputs = _outputs(graph, "--plot")
    rows = [Row(name, order_of(graph, name), add_trace(graph, name)) for name in outputs]
    try:
        yield
    except OutputClosed:
        raise SlopelineError("--plot: the output was closed early, so no plot.") from None
    plot_signals(path, title, rows, "A `select` block chooses others.")


def hint_if_unsaved(graph: Graph) -> None:
    """A recording runs through in moments, long before anyone could subscribe to its results."""
    sinks = [node for node in graph.nodes.values() if isinstance(node.block, Sink)]
    kept = any(node.type not in ("zmq_sink", "udp_sink") for node in sinks)
    if not kept and not graph.only and not any(source.live for source in graph.sources):
        log.info("The results are not saved. Add -o out.csv to keep them, or --plot out.png.")


def _outputs(graph: Graph, flag: str) -> tuple[str, ...]:
    """What the config's own sinks read, in their order; without a sink, what nothing reads."""
    own = Graph({name: node for name, node in graph.nodes.items() if node.type}, graph.folder)
    sinks = [node for node in own.nodes.values() if isinstance(node.block, Sink)]
    names = tuple(dict.fromkeys([name for sink in sinks for name in sink.inputs] or own.outputs))
    needed = {MAIN, *(graph.nodes[name].process for name in names)}
    if not needed.issubset(graph.local_processes):
        raise ConfigError(
            f"{flag}: with --only, some outputs are on another host. Add a `file_sink` to the "
            "config instead."
        )
    return names
