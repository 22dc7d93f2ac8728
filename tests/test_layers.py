"""The layout that docs/architecture.md shows."""

import ast
import asyncio
import re
import sys
from functools import cache
from importlib.metadata import entry_points

import numpy as np
import pytest
import zmq

from fault_support import peer, receive
from slopeline import Pipeline, core
from support import ROOT

SOURCE, BLOCKS = ROOT / "src/slopeline", ROOT / "blocks/slopeline_blocks"
LAYERS = [
    *("__main__", "cli", "tools", "api", "runtime", "config", "slopeline_blocks", "sync"),
    *("block", "transport", "formats", "ingest", "tuning", "engine", "kernels", "frame", "core"),
    *("extras", "system", "errors", "__version__"),
]
PARTS = [path for path in (*sorted(SOURCE.glob("*")), BLOCKS) if path.stem in LAYERS]
ENGINE = {path.name for path in (SOURCE / "engine").glob("*.py")}
CHAINS = [
    [{"type": "unwrap"}, {"type": "despike"}, {"type": "differentiator", "bandwidth": 2}],
    [{"type": "scale", "offset": 1}, {"type": "tracker", "bandwidth": {"x": 3, "accel": 4}}],
    [{"type": "fusion", "bandwidth": 2}, {"type": "select", "columns": ["x.velocity"]}],
    [{"type": "smoother", "notch": 20, "max_gap": 1}, {"type": "smoother", "length": 5}],
]
NO_IO = {"asyncio", "zmq", "socket", "select", "subprocess", "threading"}


@cache
def parsed(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(part):
    """Each dotted name that a module in `part` imports, with that module."""
    for path in part.rglob("*.py") if part.is_dir() else [part]:
        for node in parsed(path):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((f"{prefix}{alias.name}.".split("."), path) for alias in node.names)


def test_the_top_of_the_package_holds_only_its_layers():
    found = {path.stem for path in SOURCE.iterdir()} - {"__init__", "__pycache__", "py"}
    assert found == set(LAYERS) - {"slopeline_blocks", "__version__"}


@pytest.mark.parametrize("part", PARTS, ids=lambda path: path.stem)
def test_imports_point_down(part):
    allowed = LAYERS[LAYERS.index(part.stem) :]
    for (package, name, *_), path in imports(part):
        if package.startswith("slopeline"):
            assert (name if package == "slopeline" else package) in allowed, path


@pytest.mark.parametrize("part", ["formats", "tuning", "engine", "kernels", "core"])
def test_the_maths_and_the_formats_work_without_a_runtime(part):
    found = {path for (package, *_), path in imports(SOURCE / part) if package in NO_IO}
    assert found <= {SOURCE / "tuning/refitter.py"}  # which runs the fits in a process of its own


def test_only_one_part_asks_which_system_it_is_on():
    unportable = re.compile(
        r"sys\.platform|os\.name\b|import (fcntl|termios|pwd|resource|tty)|select\.poll|os\.nice"
        r"|os\.sched_|add_signal_handler|pass_fds|\.recvmsg|sys\.executable, \"-[PcI]"
    )
    for path in *SOURCE.rglob("*.py"), *BLOCKS.rglob("*.py"):
        assert path.parent.name == "system" or not unportable.search(path.read_text("utf-8")), path


def test_the_runtime_names_no_block():
    for part in "runtime", "config":
        assert not [p for (name, *_), p in imports(SOURCE / part) if name == "slopeline_blocks"]


def test_one_file_is_one_type_of_block_and_is_named_after_it():
    entries = [e for e in entry_points(group="slopeline.blocks") if e.dist.name == "slopeline"]
    assert all(entry.module.rpartition(".")[2] == entry.name for entry in entries)
    files = [path.stem for path in BLOCKS.glob("[a-z]*/[a-z]*.py")]
    assert sorted(files) == sorted(entry.name for entry in entries)


def test_the_manual_lists_the_layers_in_this_order():
    text = (ROOT / "docs/architecture.md").read_text().partition("## The code")[2]
    cells = "".join(re.findall(r"(?m)^\| ([^|]+)\|", text))
    listed = re.findall(r"`(?:blocks/)?(\w+)(?:/|\.py)`", cells)
    assert listed == LAYERS[1:-1]


def test_nothing_reaches_past_the_engine_to_a_module_that_may_be_compiled():
    for part in PARTS:
        for names, path in imports(part):
            inside = names[:2] == ["slopeline", "engine"] and f"{names[2]}.py" in ENGINE
            assert part.stem == "engine" or not inside, path


@pytest.mark.skipif(core.NAME != "c", reason="the engine is not compiled")
@pytest.mark.skipif(sys.version_info < (3, 11), reason="code has no qualified name")
@pytest.mark.parametrize("filters", range(len(CHAINS)))
async def test_no_python_runs_from_the_event_loop_to_the_sinks_socket(ipc, filters):
    """It holds for any number and kind of standard filters, on timestamps that jitter."""
    blocks = {"in": {"type": "zmq_source", "socket": "pull", "bind": ipc("in")}}
    for n, block in enumerate(CHAINS[filters]):
        blocks[f"f{n}"] = block | {"input": list(blocks)[-1]}
    last = list(blocks)[-1]
    blocks["out"] = {
        "type": "zmq_sink",
        "input": ["in", last],
        "socket": "push",
        "connect": ipc("out"),
    }
    calls = []

    def note(frame, event, _):
        if event == "call":
            calls.append(frame.f_code.co_qualname)

    with peer(zmq.PUSH, connect=ipc("in")) as feeder, peer(zmq.PULL, bind=ipc("out")) as reader:
        async with Pipeline({"blocks": blocks}, outputs=[]) as pipeline:
            for n in range(300):
                sys.setprofile(note if n == 299 else None)
                t = n / 100 + n * n % 7 / 1e4
                feeder.send_json({"t": t, "x": t * t / 9, "accel": 2 / 9 + t / 1e6})
                while pipeline.stats["blocks"]["in"]["samples"] <= n:
                    await asyncio.sleep(0)
            sys.setprofile(None)
        assert not np.isnan(list([receive(reader) for _ in range(300)][-1].values())).any()
    after = calls.index("pump.<locals>.after")
    assert calls[after - 1] == "Handle._run"
