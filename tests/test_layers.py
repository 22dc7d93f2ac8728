"""The layout that docs/architecture.md shows."""

import ast
import re
import sys
from importlib.metadata import entry_points
from itertools import groupby

import pytest
import zmq

from fault_support import peer, receive
from slopeline import Pipeline
from support import ROOT

SOURCE, BLOCKS = ROOT / "src/slopeline", ROOT / "blocks/slopeline_blocks"
LAYERS = [
    *("__main__", "cli", "tools", "runtime", "config", "slopeline_blocks", "block", "transport"),
    *("formats", "filters", "ingest", "tuning", "kernels", "frame", "core", "extras", "errors"),
    "__version__",
]
PARTS = [path for path in (*sorted(SOURCE.glob("*")), BLOCKS) if path.stem in LAYERS]
NO_IO = {"asyncio", "zmq", "socket", "select", "subprocess", "threading"}


def imports(part):
    """Each dotted name that a module in `part` imports, with that module."""
    for path in part.rglob("*.py") if part.is_dir() else [part]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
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


@pytest.mark.parametrize("part", ["formats", "filters", "tuning", "kernels", "core"])
def test_the_maths_and_the_formats_work_without_a_runtime(part):
    found = {path for (package, *_), path in imports(SOURCE / part) if package in NO_IO}
    assert found <= {SOURCE / "tuning/refitter.py"}  # which runs the fits in a process of its own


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


async def test_a_live_sample_goes_through_each_layer_once(ipc):
    """The blocks and the runtime only hand it from one layer to the next."""
    blocks = {
        "in": {"type": "zmq_source", "socket": "pull", "bind": ipc("in")},
        "v": {"type": "differentiator", "input": "in", "length": 3},
        "out": {"type": "zmq_sink", "input": "v", "socket": "push", "connect": ipc("out")},
    }
    visited = []

    def note(frame, event, _):
        layer = frame.f_code.co_filename.removeprefix(f"{SOURCE}/").partition("/")[0]
        if event == "call" and layer in ("transport", "formats", "ingest", "filters"):
            visited.append((layer, frame.f_code.co_name))

    with peer(zmq.PUSH, connect=ipc("in")) as feeder, peer(zmq.PULL, bind=ipc("out")) as reader:
        async with Pipeline({"blocks": blocks}, outputs=["v"]) as pipeline:
            for n in range(10):
                sys.setprofile(note if n == 9 else None)
                feeder.send_json({"t": n / 100, "arm": {"x": n}})
                await anext(pipeline)
            sys.setprofile(None)
        assert [receive(reader)["v.arm.x"] for _ in range(10)][-1] == pytest.approx(100)
    calls = [name for _, name in visited]
    way = visited[calls.index("receive_waiting") : calls.index("_try") + 1]
    layers = [layer for layer, _ in groupby(layer for layer, _ in way)]
    assert layers == ["transport", "formats", "ingest", "filters", "formats", "transport"]
