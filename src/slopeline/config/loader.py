"""Validates a draft into a graph. Each error has the file, line, key and a suggestion."""

import graphlib
import os
import re
import stat
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from slopeline.block import Block, Sink, Source
from slopeline.block.standard import offers
from slopeline.config import registry
from slopeline.config.draft import Draft
from slopeline.config.graph import MAIN, Graph, Node
from slopeline.config.hosts import read_hosts, read_status, resolve_path
from slopeline.config.overload import QueueKeys
from slopeline.errors import ConfigError, SettingError, suggest

MAX_BLOCKS = 256
STDIN, STDOUT = Path("/dev/stdin"), Path("/dev/stdout")

_READ_BY_SINKS = ("key", "ca", "certificate")
_NAME = re.compile(r"\w[\w-]{0,63}")
_NAME_RULE = "a name is up to 64 letters, digits, _ and -. Change it."


def load(
    config: str | os.PathLike[str] | Mapping[str, Any],
    sources: Sequence[str] = (),
    assignments: Sequence[str] = (),
    only: Sequence[str] = (),
) -> Graph:
    """Read and validate a config, changed as the flags `--source`, `--set` and `--only` do."""
    draft = Draft(config if isinstance(config, Mapping) else Path(config))
    for swap in sources:
        draft.swap_source(swap)
    for assignment in assignments:
        draft.assign(assignment)
    if not only:
        draft.drop_simulator_processes()
    if len(draft.blocks) > MAX_BLOCKS:
        raise draft.error(("blocks",), f"the limit is {MAX_BLOCKS} blocks. Split the pipeline.")

    nodes, errors = {}, []
    for name in draft.blocks:
        try:
            nodes[name] = _node(draft, name, only)
        except SettingError as error:
            errors.append(draft.error(("blocks", name, error.key), error.problem))
        except ConfigError as error:
            errors.append(draft.error(("blocks", name), str(error)))
    errors = errors or [*_wrong_inputs(draft, nodes), *_clashing_paths(draft, nodes)]
    if errors:
        raise ConfigError("\n".join(map(str, errors)))

    graph = Graph(_in_order(draft, nodes), draft.folder, draft.data.get("transport", "direct"))
    graph.hosts, graph.status = read_hosts(draft, graph.processes), read_status(draft)
    graph.only = tuple(only)
    used = sorted({node.process for node in nodes.values()})
    for process in set(only).difference(used):
        raise ConfigError(
            f"--only {process}: no block has this `process`. {suggest(process, used)}"
        )
    _check_rates(draft, graph)
    _check_feedback(draft, graph)
    _check_uncertainty(draft, graph)
    _skip_needless_quantising(graph)
    _mark_unsafe_dropouts(graph)
    return graph


def _node(draft: Draft, name: str, only: Sequence[str]) -> Node:
    entry = {key: value for key, value in draft.blocks[name].items() if value is not None}
    if not _NAME.fullmatch(str(name)):
        raise ConfigError(_NAME_RULE)
    kind = registry.find_block(entry["type"], draft.folder)
    settings = {key: value for key, value in entry.items() if key not in registry.COMMON_KEYS}
    if "arithmetic" in draft.data and "arithmetic" in kind.Settings.model_fields:
        settings.setdefault("arithmetic", draft.data["arithmetic"])
    for key, value in settings.items():
        if registry.takes(kind.Settings, key, Path):
            path = resolve_path(value, draft.folder_of(("blocks", name, key)))
            if value not in registry.keywords_of(kind.Settings, key) or os.path.isfile(path):
                settings[key] = path
    process = str(entry.get("process", MAIN))
    block = registry.make_block(kind, name, settings, elsewhere=bool(only) and process not in only)

    if not _NAME.fullmatch(process):
        raise SettingError("process", _NAME_RULE)
    if isinstance(block, Source) and block.in_main_process:
        process = MAIN
    queue = registry.validate(
        QueueKeys, {k: entry[k] for k in QueueKeys.model_fields if k in entry}
    )
    inputs = _inputs(
        entry.get("input", []), block, [other for other in draft.blocks if other != name]
    )
    return Node(name, entry["type"], settings, block, inputs, process, queue)


def _inputs(given: Any, block: Block, others: list[str]) -> tuple[str, ...]:
    names = tuple(map(str, given if isinstance(given, list | tuple) else [given]))
    if isinstance(block, Source):
        if names:
            raise SettingError("input", "a source takes no input. Remove it.")
    elif not names:
        raise SettingError("input", f"is missing. Name the block to read. {suggest('', others)}")
    if len(set(names)) < len(names):
        raise SettingError("input", "names a block twice. Remove one.")
    for name in names:
        if name not in others and name != block.name:
            raise SettingError("input", f"there is no block {name!r}. {suggest(name, others)}")
    return names


def _wrong_inputs(draft: Draft, nodes: dict[str, Node]) -> Iterator[ConfigError]:
    for node in nodes.values():
        for name in node.inputs:
            if isinstance(nodes[name].block, Sink):
                problem = f"{name!r} is a sink, and has no output. Read its inputs instead."
                yield draft.error(("blocks", node.name, "input"), problem)


def _clashing_paths(draft: Draft, nodes: dict[str, Node]) -> Iterator[ConfigError]:
    """Yield an error for each sink that would overwrite the config, an input or another output.

    The shell may have put any of those behind standard input or output.
    """
    paths = Graph(nodes, draft.folder).paths
    for node, key, path in paths:
        writes = key == "save" or (isinstance(node.block, Sink) and key not in _READ_BY_SINKS)
        where = ("blocks", node.name, key)
        target = STDOUT if str(path) == "-" else path
        for used, what in (Path(draft.origin), "the config itself"), (STDIN, "standard input"):
            if writes and same_file(target, used):
                yield draft.error(where, f"this is {what}, and would be lost. Choose another path.")
        for other, _, other_path in paths:
            if str(other_path) == "-":
                clash = other_path == path and writes == isinstance(other.block, Sink)
            else:
                clash = writes and same_file(target, other_path)
            if clash and other is not node:
                problem = f"{other.name!r} uses {other_path} too. Choose another path."
                yield draft.error(where, problem)


def same_file(a: Path, b: Path) -> bool:
    """Tell whether writing one would overwrite the other, by whatever links."""
    try:
        try:
            first = _status(a)
        except FileNotFoundError:
            return a.resolve() == b.resolve()
        return stat.S_ISREG(first.st_mode) and os.path.samestat(first, _status(b))
    except (OSError, ValueError):
        return False


def _status(path: Path) -> os.stat_result:
    return os.stat({STDIN: 0, STDOUT: 1}.get(path, path))  # Windows has no names for these two


def _in_order(draft: Draft, nodes: dict[str, Node]) -> dict[str, Node]:
    sorter = graphlib.TopologicalSorter({name: node.inputs for name, node in nodes.items()})
    try:
        return {name: nodes[name] for name in sorter.static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise draft.error(
            ("blocks", cycle[0], "input"),
            f"the blocks form a cycle: {' -> '.join(cycle)}. Point one of them at a source.",
        ) from None


def _check_rates(draft: Draft, graph: Graph) -> None:
    for name, node in graph.nodes.items():
        rates = {graph.rate(other) for other in node.inputs}
        try:
            offers(node.block).check_inputs(node.inputs)
            if len(rates) == 1 and (rate := rates.pop()):
                node.block.expect_rate(rate)
        except SettingError as error:
            raise draft.error(("blocks", name, error.key), error.problem) from None
        needed = node.block.needs_rate
        if needed and (rate := graph.rate(name)) and abs(rate / needed - 1) > 0.01:
            raise draft.error(
                ("blocks", name),
                f"its kernel was tuned at {needed:g} Hz, but its input runs at {rate:g} Hz. "
                "Tune it on a recording at this rate, or resample.",
            )


def _check_feedback(draft: Draft, graph: Graph) -> None:
    """Refuse a sink that publishes to the topic or stream that its own source reads."""
    for name, node in graph.nodes.items():
        if isinstance(node.block, Sink) and (place := offers(node.block).bus_address):
            for source in graph.origins(name):
                if offers(source).bus_address == place:
                    problem = f"{source.name!r} reads {place}, and would get these results back."
                    raise draft.error(("blocks", name), f"{problem} Publish under another name.")


def _check_uncertainty(draft: Draft, graph: Graph) -> None:
    """Refuse a standard filter that would take the channels `NAME.std` for signals."""
    origins: dict[str, str] = {}  # by each block that gives such channels: the one that adds them
    for name, node in graph.nodes.items():
        origin = next((origins[other] for other in node.inputs if other in origins), None)
        offer = offers(node.block)
        if origin and offer.only_picks:
            origins |= {} if node.block.settings.columns else {name: origin}
        elif origin and offer.keeps_parts and not isinstance(node.block, Sink):
            raise draft.error(
                ("blocks", origin, "uncertainty"),
                f"{name!r} would filter the .std channels too, which then are no longer its "
                "errors. Set this on the last filter, or pick the values with a `select`.",
            )
        elif offer.keeps_parts and getattr(node.block.settings, "uncertainty", False):
            origins[name] = name


def _skip_needless_quantising(graph: Graph) -> None:
    """Turn off quantisation in a source whose filters all run in float."""
    for source in graph.sources:
        node = graph.nodes[source.name]
        used = {
            getattr(other.block.settings, "arithmetic", None)
            for other in graph.nodes.values()
            if other is not node and source.name in graph.upstream(other.name)
        }
        if used - {None} == {"float"} and not {"arithmetic", "resolution"} & set(node.settings):
            node.settings["arithmetic"] = "float"
            node.block = registry.make_block(type(source), node.name, node.settings, elsewhere=True)


def _mark_unsafe_dropouts(graph: Graph) -> None:
    """Turn on `mark_holes` wherever a filter downstream would bridge missing samples."""
    for node in graph.nodes.values():
        if getattr(node.block.settings, "mark_holes", False) is None and any(
            node.name in graph.upstream(other.name) and _bridges_dropouts(other.block.settings)
            for other in graph.nodes.values()
        ):
            node.settings["mark_holes"] = True
            node.block = registry.make_block(type(node.block), node.name, node.settings)


def _bridges_dropouts(settings: Any) -> bool:
    most = getattr(settings, "max_missing", 0)
    in_hertz = getattr(settings, "bandwidth", None) or getattr(settings, "crossover", None)
    by_default = in_hertz or getattr(settings, "kernel", None) == "auto"
    return bool(most or (most is None and hasattr(settings, "length") and by_default))
