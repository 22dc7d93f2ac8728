"""Writes the exported files, and overwrites only those of an earlier export."""

import re
from pathlib import Path

from slopeline.config import Graph
from slopeline.errors import ConfigError, SlopelineError
from slopeline.tools.export.chain import plan_chain
from slopeline.tools.export.fusion import render_fusion
from slopeline.tools.export.render import MARK, render


def write_c(graph: Graph, folder: Path, name: str) -> list[Path]:
    """Write the header, the source and the self-test. `name` begins every name in them."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", name):
        raise ConfigError(
            f"--name: {name!r} cannot begin a name in C. Use a letter, and then up to 23 letters, "
            "digits and _."
        )
    fuses = any(node.type == "fusion" for node in graph.nodes.values())
    rendered = render_fusion(graph, name) if fuses else render(plan_chain(graph), name)
    texts = {folder / file: text for file, text in rendered.items()}
    try:
        if folder.exists() and not folder.is_dir():
            raise ConfigError(f"-o: {folder} is a file. Name a folder.")
        for path in texts:
            if path.exists() and not _is_ours(path):
                raise ConfigError(
                    f"-o: {path} is not from an earlier export, and would be lost. Choose another "
                    "folder or --name."
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            path.write_text(text, "ascii")
    except OSError as error:
        place = error.filename or folder
        raise SlopelineError(f"{place}: cannot be written: {error.strerror}.") from None
    return list(texts)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode().startswith(file.read(len(MARK)))  # or cut short by a full disk
