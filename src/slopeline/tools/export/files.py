"""Writes the exported files, and overwrites only those of an earlier export."""

import re
from pathlib import Path

from slopeline.config import Graph
from slopeline.errors import ConfigError, SlopelineError, log
from slopeline.tools.export.code import as_comment
from slopeline.tools.export.plan import Form, Plan, plan_export
from slopeline.tools.export.render import MARK, render


def write_c(
    graph: Graph, folder: Path, name: str, input_bits: int | None = None, fusion: Form | None = None
) -> list[Path]:
    """Write the header, the source and the self-test, and log what they cost.

    `name` begins every public name in them.
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", name):
        raise ConfigError(
            f"--name: {name!r} cannot begin a name in C. Use a letter, and then up to 23 letters, "
            "digits and _."
        )
    plan = plan_export(graph, name, input_bits, fusion)
    rendered = render(plan, _differences(graph, plan, bool(input_bits and not fusion)))
    texts = {folder / file: text for file, text in rendered.files.items()}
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
    log.info("Wrote %s, %s and %s. The header says how to call it.", *texts)
    worths = " and ".join(f"{each.resolution:.6g}" for each in plan.inputs)
    log.info("It takes counts from %s to %s, each worth %s.", plan.low, plan.high, worths)
    for line in rendered.report:
        log.info("%s", line)
    return list(texts)


def _differences(graph: Graph, plan: Plan, may_be_recursive: bool) -> list[str]:
    """Say what the pipeline does with this config that the C code does not."""
    lines = ["A missing sample restarts each filter, as with `max_missing: 0`."]
    if len(plan.inputs) > 1:
        lines.append("The fusion does not check its two sensors against each other.")
        if may_be_recursive and not plan.is_recursive:
            lines.append(
                "The fusion runs with all its taps, as only one with a `bandwidth` and sums of up "
                "to 64 bits has a recursive form."
            )
    for source in graph.sources:
        if source.settings.frozen == "missing":
            lines.append(f"{as_comment(source.name)}: the C code does not notice a frozen sensor.")
    return lines


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode().startswith(file.read(len(MARK)))  # or cut short by a full disk
