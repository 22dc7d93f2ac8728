"""Finds a block's class by name, and makes a block from plain settings."""

import contextlib
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin
from urllib.parse import quote, unquote

from pydantic import ValidationError

from slopeline.block import Block, Source
from slopeline.errors import ConfigError, SettingError, suggest

COMMON_KEYS = ("type", "input", "process", "overload", "queue_bytes", "max_wait")

Model = TypeVar("Model", bound=Block.Settings)

_HEAD = 256  # bytes by which a source knows its files


@cache
def installed(group: str = "slopeline.blocks") -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=group)}


def find_block(type_name: str, folder: Path) -> type[Block]:
    """Return the class of an installed block, or `module:Class` from `folder` or sys.path."""
    if ":" in type_name:
        target = type_name
    elif type_name in installed():
        target = installed()[type_name].value
    else:
        raise SettingError("type", f"unknown type {type_name!r}. {suggest(type_name, installed())}")
    module_name, _, class_name = target.partition(":")
    module = _import(module_name.removesuffix(".py"), folder if ":" in type_name else None)
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and issubclass(found, Block)):
        own = [name for name, value in vars(module).items() if _is_block_of(module_name, value)]
        problem = f"{module_name} has no subclass of slopeline.Block called {class_name!r}."
        raise SettingError("type", f"{problem} {suggest(class_name, own)}")
    return found


def summary(kind: type[Block]) -> str:
    """Return the first line of a block's docstring, which may be inherited."""
    return (inspect.getdoc(kind) or "").partition("\n")[0]


def find_source(url: str) -> tuple[str, dict[str, Any]]:
    """Return the type and settings of the source that reads `url`."""
    scheme, separator, _ = url.partition("://")
    schemes = installed("slopeline.schemes")
    scheme = scheme.lower() if separator else "file"
    if scheme == "file":
        path = os.path.expanduser(unquote(url[len("file://") :]) if separator else url)
        if file_scheme := _scheme_of_file(Path(path)):
            scheme, url = file_scheme, f"{file_scheme}://{quote(path, errors='surrogateescape')}"
    if scheme not in schemes:
        raise ConfigError(f"{url}: no source reads {scheme}://. {suggest(scheme, schemes)}")
    target = schemes[scheme].value
    type_name = next((name for name, entry in installed().items() if entry.value == target), target)
    source = find_block(type_name, Path.cwd())
    assert issubclass(source, Source)
    return type_name, source.settings_for(url)


def _scheme_of_file(path: Path) -> str | None:
    """Return the scheme whose source recognises this folder or binary file. None for text."""
    head = b""
    with contextlib.suppress(OSError, ValueError):
        if str(path) != "-" and path.is_file():  # a pipe must not be read from
            with path.open("rb") as file:
                head = file.read(_HEAD)
    if b"\0" in head or os.path.isdir(path):
        for scheme, entry in installed("slopeline.schemes").items():
            with contextlib.suppress(ImportError, OSError):
                if entry.load().claims(path, head):
                    return scheme
    return None


def make_block(
    kind: type[Block], name: str, settings: Mapping[str, Any], elsewhere: bool = False
) -> Block:
    """Make a block, or raise a SettingError for its first wrong setting.

    A block that runs `elsewhere` is only inspected here, so its files may be absent.
    """
    block = kind.__new__(kind)
    try:
        kind.__init__(block, name, validate(kind.Settings, settings, COMMON_KEYS))
    except SettingError as error:
        if not (elsewhere and hasattr(block, "settings") and takes(kind.Settings, error.key, Path)):
            raise
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(f"its set-up failed: {describe(error)}") from error
    return block


def validate(model: type[Model], settings: Mapping[str, Any], others: Sequence[str] = ()) -> Model:
    """Validate settings. `others` are further keys to suggest for an unknown one."""
    for key, value in settings.items():
        if key not in model.model_fields:
            raise SettingError(key, f"unknown key. {suggest(key, [*model.model_fields, *others])}")
        if isinstance(value, bool) and not takes(model, key, bool):
            raise SettingError(key, f"cannot be {str(value).lower()}. Give it a value.")
    try:
        return model.model_validate(settings)
    except ValidationError as invalid:
        raise _explain(invalid.errors()[0], model, settings) from None


def takes(model: type[Block.Settings], key: str, value_type: type) -> bool:
    """Tell whether there is a setting `key` that may be of `value_type`."""
    if (field := model.model_fields.get(key)) is None:
        return False
    return any(t in (value_type, Any) for t in (field.annotation, *get_args(field.annotation)))


def keywords_of(model: type[Block.Settings], key: str) -> list[Any]:
    """Return the keywords, such as `auto`, that a setting takes beside other values."""
    kinds = get_args(model.model_fields[key].annotation)
    return [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]


def describe(error: BaseException) -> str:
    """Describe an exception from a user's code, with its line in place of a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [
        f for f in frames if not any(part in f.filename for part in _LIBRARY_PATHS)
    ] or frames
    place = f" ({user_frames[-1].filename}, line {user_frames[-1].lineno})" if user_frames else ""
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError) else place}"


_LIBRARY_PATHS = (
    str(Path(__file__).parents[1]),
    "site-packages",
    "<frozen",
    sys.base_prefix + "/lib",
)


def _import(module_name: str, folder: Path | None) -> Any:
    if folder is not None and str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module_name:
            cure = f"Put it in {folder}, or install it" if folder else "Install its package again"
            problem = f"cannot find {module_name}.py. {cure}."
        else:
            problem = f"{module_name} failed to load: {describe(error)}"
        raise SettingError("type", problem) from error


def _is_block_of(module_name: str, value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Block) and value.__module__ == module_name


def _explain(error: Any, model: type[Block.Settings], settings: Mapping[str, Any]) -> ConfigError:
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return cause
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if not error["loc"]:
        return ConfigError(message)
    key, given = str(error["loc"][0]), error["input"]
    if error["type"] == "missing":
        meaning = model.model_fields[key].description or ""
        return SettingError(key, f"is missing. Add it. {meaning}".strip())
    if error["type"] == "literal_error" and isinstance(given, str):
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return SettingError(key, f"{given!r} is unknown. {suggest(given, choices)}")
    named = entries if isinstance(entries := settings.get(key), dict) else {}
    where = "".join(f"for {each!r}, it " for each in error["loc"][1:2] if each in named)
    return SettingError(key, where + (message if cause else f"{message}, not {given!r:.60}."))
