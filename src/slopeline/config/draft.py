"""A config before validation: plain data, where each key came from, and command-line changes."""

import copy
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from slopeline.block import Source
from slopeline.config import registry
from slopeline.errors import ConfigError, suggest
from slopeline.formats import yaml_text
from slopeline.formats.yaml_text import KeyPath
from slopeline.kernels.loop_settings import LOOP_KEYS

VERSION = 1

TOP_KEYS = ("version", "blocks", "transport", "arithmetic", "processes", "status")
TOP_CHOICES = {"transport": ("direct", "zmq"), "arithmetic": ("fixed", "float")}
_KEPT_BY_ANY_SOURCE = ("process", "arithmetic", "resolution", "timeout")
_DESIGN = ["bandwidth", "notch", "length", "degree", "mode", "lag", "family", "zeros"]
# What a key from `--set` takes the place of in the file.
_REPLACES = {
    "length": ["bandwidth", *LOOP_KEYS],
    "bandwidth": ["length", *LOOP_KEYS],
    "crossover": ["bandwidth", "length", "low_rate"],
    "kernel": [*_DESIGN, *LOOP_KEYS],
    "kernel=auto": _DESIGN,
    "crossover=none": [],
}


class Draft:
    def __init__(self, config: Path | Mapping[str, Any]) -> None:
        if isinstance(config, Mapping):
            self.origin, self.folder = "config", Path.cwd()
            document = yaml_text.Document(copy.deepcopy(dict(config)))
        else:
            self.origin, self.folder = str(config), config.absolute().parent
            document = yaml_text.read(config)
        self.data: dict[str, Any] = document.data
        self._lines = document.lines
        self._flags: dict[KeyPath, str] = {}  # what the command line changed, and with which flag
        self._were_simulators: list[str] = []
        self.check_shape()

    @property
    def blocks(self) -> dict[str, dict[str, Any]]:
        blocks: dict[str, dict[str, Any]] = self.data["blocks"]
        return blocks

    def error(self, path: KeyPath, problem: str) -> ConfigError:
        """Return an error that starts with the file, line and key."""
        known = next((path[:n] for n in range(len(path), 0, -1) if path[:n] in self._lines), None)
        place = self._flags.get(path) or self.origin + (f":{self._lines[known]}" if known else "")
        key = ".".join(map(str, path[1:] if path[0] == "blocks" and path[1:] else path))
        return ConfigError(f"{place}: {key}: {problem}")

    def folder_of(self, path: KeyPath) -> Path:
        """Return the base of a relative path: the config's folder, or the shell's for a flag."""
        return Path.cwd() if path in self._flags else self.folder

    def check_shape(self) -> None:
        if not isinstance(self.data, dict):
            raise ConfigError(f"{self.origin}:1: a config is a map with the key `blocks`. Add it.")
        if self.data.get("version", VERSION) != VERSION:
            raise self.error(
                ("version",), f"this slopeline reads version {VERSION}. Correct it, or upgrade."
            )
        self._check_spaces((), self.data)
        for key, value in self.data.items():
            if key not in TOP_KEYS:
                raise self.error((key,), f"unknown key. {suggest(key, TOP_KEYS)}")
            if key in TOP_CHOICES and value not in TOP_CHOICES[key]:
                raise self.error(
                    (key,), f"{value!r} is unknown. {suggest(value, TOP_CHOICES[key])}"
                )
        if not isinstance(self.data.get("blocks"), dict) or not self.blocks:
            raise self.error(
                ("blocks",), "must map names to blocks, like `arm: {type: simulator}`."
            )
        for name, block in self.blocks.items():
            if not isinstance(block, dict) or not isinstance(block.get("type"), str):
                raise self.error(
                    ("blocks", name),
                    "needs a `type`, like `{type: smoother}`. `pipeline blocks` lists them.",
                )

    def _check_spaces(self, path: KeyPath, entry: Any) -> None:
        """Refuse `key:value` with no space, which YAML reads as one word."""
        words = [entry] if isinstance(entry, str) and path[:-1] == ("blocks",) else []
        if isinstance(entry, dict):
            words = [key for key, value in entry.items() if value is None]
            for key, value in entry.items() if path in ((), ("blocks",)) else ():
                self._check_spaces((*path, key), value)
        for word in words:
            if match := re.match(r"(\w+):(?!//)(\S+)", str(word)):
                cure = f"Write `{match[1]}: {match[2]}`, with a space after the colon."
                raise self.error(path or (word,), f"YAML takes `{match[0]}` for one word. {cure}")

    def assign(self, assignment: str) -> None:
        """Apply `--set block.key=value`, or `--set key=value` for a top-level key."""
        flag = f"--set {assignment}"
        target, equals, text = assignment.partition("=")
        name, _, key = target.rpartition(".")
        if not equals or not key:
            raise ConfigError(f"{flag}: write it as block.key=value, like velocity.length=9.")
        if name and name not in self.blocks:
            raise ConfigError(f"{flag}: there is no block {name!r}. {suggest(name, self.blocks)}")
        value = text if text == "-" else yaml_text.parse(text, flag).data
        entry = self.blocks[name] if name else self.data
        replaced = _REPLACES.get(f"{key}={value}", _REPLACES.get(key, ()))
        for other in replaced if name and value is not None else ():
            if ("blocks", name, other) not in self._flags:
                entry.pop(other, None)
        entry[key] = value
        self._flags[("blocks", name, key) if name else (key,)] = flag
        self.check_shape()

    def swap_source(self, swap: str) -> None:
        """Apply `--source [BLOCK=]URL`."""
        flag = f"--source {swap}"
        sources = [name for name, block in self.blocks.items() if self._is_source(block)]
        name, equals, url = swap.partition("=")
        if not equals or not name.replace("-", "_").isidentifier() or Path(swap).exists():
            if len(sources) > 1 and _stands_for_all(swap):
                for source in sources:
                    self.swap_source(f"{source}={swap}")
                return
            if len(sources) != 1:
                raise ConfigError(f"{flag}: say which source, as BLOCK=URL. {suggest('', sources)}")
            name, url = sources[0], swap
        elif name not in sources:
            raise ConfigError(f"{flag}: there is no source {name!r}. {suggest(name, sources)}")

        type_name, settings = registry.find_source(url)
        old = self.blocks[name]
        # Another kind of source has another sensor behind it, so `rate` and the like must go.
        same = old["type"] == type_name
        kept = {key: value for key, value in old.items() if same or key in _KEPT_BY_ANY_SOURCE}
        self.blocks[name] = kept | {"type": type_name} | settings
        self._flags |= {("blocks", name, key): flag for key in settings}
        if old["type"] == "simulator" and not same:
            self._were_simulators.append(name)

    def drop_simulator_processes(self) -> None:
        """Move a source that replaced a simulator out of the simulator's own process."""
        for name in () if self.data.get("processes") else self._were_simulators:
            own = self.blocks[name].get("process")
            is_alone = [block.get("process") for block in self.blocks.values()].count(own) == 1
            if is_alone and ("blocks", name, "process") not in self._flags:
                self.blocks[name].pop("process", None)

    def _is_source(self, block: dict[str, Any]) -> bool:
        try:
            return issubclass(registry.find_block(block["type"], self.folder), Source)
        except ConfigError:
            return "input" not in block


def _stands_for_all(url: str) -> bool:
    kind = registry.find_block(registry.find_source(url)[0], Path.cwd())
    return issubclass(kind, Source) and kind.stands_for_all
