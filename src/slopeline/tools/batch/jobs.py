"""Plans a job for each recording, as plain data that any host can run."""

import inspect
import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from slopeline import __version__
from slopeline.block import Sink
from slopeline.config import Graph, Node, load
from slopeline.errors import ConfigError
from slopeline.formats.tables.write.suffixes import format_for


@dataclass
class Job:
    recording: str
    stem: str
    """The start of its outputs' names, within the output folder."""
    folder: str
    """The config's folder, which has the user's own blocks."""
    blocks: dict[str, dict[str, Any]]
    sinks: list[str]
    reads: list[str]
    """Every file that the outputs depend on."""
    version: str = __version__

    @property
    def outputs(self) -> list[Path]:
        return [Path(self.blocks[sink]["path"]) for sink in self.sinks]

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=str)


@dataclass
class BatchPlan:
    jobs: list[Job]
    refused: dict[str, str]
    """The reason for each recording that has no job."""


def plan(
    config: str, files: Sequence[str], out: Path, assignments: Sequence[str], source: str | None
) -> BatchPlan:
    """Plan the jobs. If every recording fails, the fault is the config's and is raised."""
    paths = list(dict.fromkeys(Path(os.path.abspath(file)) for file in files))
    found = BatchPlan(
        [], {str(p): "there is no such file." for p in paths if not os.path.exists(p)}
    )
    faults = []
    for path, stem in _stems([path for path in paths if str(path) not in found.refused]).items():
        try:
            graph = load(config, [f"{source}={path}" if source else str(path)], assignments)
            found.jobs.append(_job(graph, path, stem, out))
        except ConfigError as error:
            faults.append(str(error).replace("as BLOCK=URL", "with --replace BLOCK"))
            found.refused[str(path)] = faults[-1]
    if not found.jobs:
        raise ConfigError(faults[0] if faults else f"there is no file {files[0]}. Check the path.")
    _check_outputs(found.jobs, config)
    return found


def _stems(paths: list[Path]) -> dict[Path, str]:
    """Name each output by its path below the common folder, with a suffix only if needed."""
    root = Path(os.path.commonpath([path.parent for path in paths])) if paths else Path()
    whole = {path: str(path.relative_to(root)) for path in paths}
    short = {path: os.path.splitext(name.removesuffix(".gz"))[0] for path, name in whole.items()}
    uses = Counter(short.values())
    return {path: short[path] if uses[short[path]] == 1 else whole[path] for path in paths}


def _job(graph: Graph, recording: Path, stem: str, out: Path) -> Job:
    """Build a job: the graph in one process, at full speed, with a file for each sink."""
    blocks, reads = {}, []
    sinks = [node for node in graph.nodes.values() if isinstance(node.block, Sink)]
    for node in graph.nodes.values():
        if node not in sinks:
            blocks[node.name] = {"type": node.type, "input": list(node.inputs), **node.settings}
            if not node.inputs:
                blocks[node.name].pop("realtime", None)
            reads += _files_of(node, graph)
    streams = {sink.name: (sink.inputs, _suffix(sink)) for sink in sinks}
    spare = "output"  # for a config that has no sink
    while spare in blocks:
        spare += "_"
    for name, (inputs, suffix) in (streams or {spare: (tuple(graph.outputs), "csv")}).items():
        path = out / f"{stem}.{name}.{suffix}"
        blocks[name] = {"type": "file_sink", "input": list(inputs), "path": str(path)}
    return Job(str(recording), stem, str(graph.folder), blocks, list(streams) or [spare], reads)


def _files_of(node: Node, graph: Graph) -> list[str]:
    files = [str(path) for owner, _, path in graph.paths if owner is node]
    if not node.inputs and files in ([], ["-"]):
        raise ConfigError(
            f"{node.name}: in a batch every source must read a file. Remove this one."
        )
    if ":" in node.type:
        files.append(inspect.getfile(type(node.block)))
    return files


def _suffix(sink: Node) -> str:
    if sink.type != "file_sink":
        return "csv"
    form = sink.settings.get("format") or format_for(Path(sink.settings["path"]))
    return "jsonl" if form == "json" else str(form)


def _check_outputs(jobs: list[Job], config: str) -> None:
    taken = {os.path.realpath(path): "an input" for job in jobs for path in [config, *job.reads]}
    for job in jobs:
        for path in job.outputs:
            if owner := taken.get(real := os.path.realpath(path)):
                raise ConfigError(
                    f"-o: {path} is {owner}, and would be lost. Choose another folder, or leave "
                    "that file out."
                )
            taken[real] = f"the output of {job.recording} too"
