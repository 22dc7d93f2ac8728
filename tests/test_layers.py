"""Imports point one way: a module may use only what is listed after its own part."""

import ast

import pytest

from support import ROOT

LAYERS = [
    *("__main__", "cli", "batch", "export", "scope", "plots", "runtime", "config"),
    *("slopeline_blocks", "offline", "streaming", "wire", "recording", "kernel_file", "tables"),
    *("source", "block", "backlog", "intake", "timing", "filters", "tuning", "kernels"),
    *("frame", "core", "yaml_text", "extras", "errors", "__version__"),
]

FILES = [*sorted((ROOT / "src/slopeline").glob("*")), ROOT / "blocks/slopeline_blocks"]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.".split(".")
                if package.startswith("slopeline"):
                    yield part if package == "slopeline" else package


@pytest.mark.parametrize(
    "part",
    [path for path in FILES if path.stem not in ("__init__", "__pycache__", "py")],
    ids=lambda path: path.stem,
)
def test_imports_point_down(part):
    allowed = LAYERS[LAYERS.index(part.stem) :]
    for path in part.rglob("*.py") if part.is_dir() else [part]:
        assert set(imported_parts(path)) <= set(allowed), path
