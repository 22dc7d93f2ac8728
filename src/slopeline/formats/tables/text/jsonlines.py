"""Finds the layout of JSON Lines: one object on each line, with fields matched by name."""

import json
from collections.abc import Callable
from contextlib import suppress

from slopeline.errors import Malformed, SettingError
from slopeline.formats.tables.cells import Kind, kind_of, quoted
from slopeline.formats.tables.layout import (
    COMMENT,
    MAX_COLUMNS,
    BadRowError,
    Layout,
    too_many_columns,
)
from slopeline.formats.tables.text.lines import MAX_LINE
from slopeline.frame import SECOND
from slopeline.ingest.fields import Stamp, flatten

# Numbers stay text, so that a timestamp keeps all its digits.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
_MAX_DEPTH = 200


def is_json(lines: list[str]) -> bool:
    """Tell whether most of `lines` are JSON. A table may have some above its header."""
    content = _content(lines)
    objects = sum(line.startswith(("{", "[{")) for line in content)
    return _is_indented(lines) or 2 * objects >= len(content) > 0


def _content(lines: list[str]) -> list[str]:
    return [line.strip() for line in lines if line.strip() and not COMMENT.match(line)]


def _is_indented(lines: list[str]) -> bool:
    return _content(lines)[:1] in (["{"], ["["])


class JsonLines(Layout):
    not_channels = ("seq",)

    def __init__(self, lines: list[str], file: str) -> None:
        records = []
        joiner = _ObjectJoiner(_is_indented(lines))
        for line in lines:
            with suppress(BadRowError):
                records.append(_record(joiner.take(line)) or {})
        self.names = self.header = list({name: None for record in records for name in record})
        if len(self.names) > MAX_COLUMNS:
            raise too_many_columns(file)
        if not self.names:
            raise SettingError(
                "path",
                f"{file} has no whole JSON object in its first lines. Save it as JSON Lines, "
                "with one sample on each line; `jq -c '.[]'` converts an array.",
            )
        self.units = [""] * len(self.names)
        self.start = 0
        self.sample = [[record.get(n, "") for n in self.names] for record in records if record]
        self.choices = []
        self.on_new_field: Callable[[str], None] = lambda problem: None
        self._known = set(self.names)
        self._joiner = _ObjectJoiner(_is_indented(lines))

    @property
    def inside_row(self) -> bool:
        return self._joiner.end is not None

    def cells(self, line: str) -> list[str] | None:
        record = _record(self._joiner.take(line))
        if not record:
            return None
        if not self._known.issuperset(record):
            self._notice_new_fields(record)
        return [record.get(name, "") for name in self.names]

    def _notice_new_fields(self, record: dict[str, str]) -> None:
        for name, cell in record.items():
            if name not in self._known and len(self._known) < 2 * MAX_COLUMNS:
                self._known.add(name)
                if kind_of(cell) is not Kind.TEXT:
                    self.on_new_field(
                        f"the field {quoted(name)} is left out, as the first lines don't have it. "
                        "Put it in the first line, if only as null."
                    )


class _ObjectJoiner:
    """Joins a pretty-printed object, as from `jq`, into one line."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self.end: str | None = None  # how the line that closes the open object starts
        self._parts: list[str] = []
        self._size = 0

    def take(self, line: str) -> str:
        """Return the object that `line` completes, or an empty string."""
        if self.end is None:
            if not self._wanted or line.strip() != "{":
                return line
            self.end, self._parts, self._size = line.rstrip().replace("{", "}"), [], 0
        self._parts.append(line)
        self._size += len(line) + 1
        # An object that was never closed must not swallow those after it.
        restarts = len(self._parts) > 1 and line.startswith(self.end.replace("}", "{"))
        if restarts or self._size > MAX_LINE:
            self.end = None
            if restarts:
                self.take(line)
            raise BadRowError("its object does not end, or is longer than 1 MiB")
        if not line.startswith(self.end):
            return ""
        self.end = None
        return " ".join(self._parts)


def _record(line: str) -> dict[str, str] | None:
    # The brackets and commas of an array that has one object on each line do no harm.
    text = line.strip().removeprefix("[").removesuffix("]").removesuffix(",")
    if not text or COMMENT.match(text):
        return None
    try:
        value = _decode(text[:-2] + "}" if text.endswith(",}") else text)
        if not isinstance(value, dict):
            raise BadRowError("it is not a JSON object")
        fields = flatten(value, tidy=str.strip, depth=_MAX_DEPTH, most=MAX_LINE)
    except json.JSONDecodeError as error:
        raise BadRowError(f"it is not valid JSON at character {error.colno}") from None
    except Malformed as why:
        raise BadRowError(str(why)) from None
    except RecursionError:
        raise BadRowError("it is nested too deeply") from None
    return {name: _cell(item) for name, item in fields.without_stamp_parts().items()}


def _cell(value: str | bool | Stamp | None) -> str:
    if isinstance(value, Stamp):
        return f"{value.ns // SECOND}.{value.ns % SECOND:09d}"
    return value.strip() if isinstance(value, str) else "" if value is None else str(value).lower()
