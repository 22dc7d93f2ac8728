"""YAML as people write it: any encoding, `1e-3` a number, no duplicate keys, lines remembered."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from slopeline.errors import ConfigError, printable
from slopeline.formats import marked_encoding

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_VALUES = 200_000  # once aliases are expanded

KeyPath = tuple[str | int, ...]

# YAML 1.2's typing. PyYAML's own is 1.1, where 1e-3 is text, 010 is eight and `no` is false.
_SCALARS: list[tuple[re.Pattern[str], Callable[[str], Any]]] = [
    (re.compile(r"~|null|Null|NULL|"), lambda text: None),
    (re.compile(r"true|True|TRUE|false|False|FALSE"), lambda text: text.lower() == "true"),
    (re.compile(r"[-+]?[0-9][0-9_]{0,999}"), lambda text: int(text.replace("_", ""))),
    (re.compile(r"0x[0-9a-fA-F]{1,999}"), lambda text: int(text, 16)),
    (re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?"), float),
    (re.compile(r"[-+]?\.(inf|nan)", re.IGNORECASE), lambda text: float(text.replace(".", ""))),
]


@dataclass
class Document:
    """Plain data, and the line on which each key stands."""

    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)


def load(path: Path) -> Any:
    """Return the plain data in a YAML file."""
    return read(path).data


def read(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path}: is over 1 MiB, the limit for YAML. Is it the right file?")
    return parse(_decode(raw), str(path))


def parse(text: str, origin: str) -> Document:
    """Read YAML text; `origin` names it in messages."""
    reader = _Reader(origin)
    try:
        reader.check_depth(text)
        if (root := yaml.compose(text, Loader=yaml.BaseLoader)) is not None:
            reader.document.data = reader.value(root, ())
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cure = "Indent with spaces." if "\\t" in str(error) else "Check indents, colons and quotes."
        cause = " ".join(filter(None, [error.context, error.problem]))
        raise ConfigError(f"{origin}:{line}: not valid YAML: {printable(cause)}. {cure}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        if isinstance(error, ConfigError):
            raise
        raise ConfigError(f"{origin}: is not YAML text. Is it the right file?") from None
    return reader.document


def _decode(raw: bytes) -> str:
    encoding = marked_encoding(raw) or "utf-8-sig"
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


class _Reader:
    """Turns YAML nodes into plain data. Tags are ignored, so a file can never build an object."""

    def __init__(self, origin: str) -> None:
        self.document = Document()
        self._origin = origin
        self._values = 0

    def check_depth(self, text: str) -> None:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise self._error(event, f"nested more than {MAX_DEPTH} deep. Flatten it.")

    def value(self, node: yaml.Node, path: KeyPath) -> Any:
        self._values += 1
        if self._values > MAX_VALUES or len(path) > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise self._error(node, f"expands to more than {limits}. Use fewer aliases.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*path, i)) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode) and node.style is None:
            for pattern, convert in _SCALARS:
                if pattern.fullmatch(node.value):
                    return convert(node.value)
        return node.value

    def _mapping(self, node: yaml.MappingNode, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = key_node.value
            if not isinstance(key, str):
                raise self._error(key_node, "a key must be plain text.")
            if key in own:
                first = self.document.lines[(*path, key)]
                problem = f"duplicate key {key!r}, first on line {first}. Rename or remove one."
                raise self._error(key_node, problem)
            self.document.lines[(*path, key)] = key_node.start_mark.line + 1
            own[key] = self.value(value_node, (*path, key))
        merges = any(key.value == "<<" and key.style is None for key, _ in node.value)
        merged = own.pop("<<") if merges else []
        for base in merged if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise self._error(node, "<< merges maps only. Point it at a map.")
            own |= {key: value for key, value in base.items() if key not in own}
        return own

    def _error(self, at: Any, problem: str) -> ConfigError:
        return ConfigError(f"{self._origin}:{at.start_mark.line + 1}: {problem}")
