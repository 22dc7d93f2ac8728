"""Splits a device's byte stream into lines of text, and parses them."""

import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from slopeline.errors import Malformed
from slopeline.frame import MAX_CHANNELS
from slopeline.ingest.fields import Stamp
from slopeline.ingest.time_names import time_unit_in
from slopeline.ingest.units import LIMIT

MAX_LINE = 1 << 20  # bytes

_NAME = r"[^\W\d][^:,\t]{0,127}"
_CELL = r"[^\s,:|§]{1,64}"
_PAIR = re.compile(rf"({_NAME}): *({_CELL})(?:[,\s]+|$)")
_TELEPLOT = re.compile(
    rf">?(?P<name>{_NAME})(?:,[\w ]{{1,64}})?:(?:(?P<ms>[0-9]{{1,15}}(?:\.[0-9]{{1,9}})?):)?"
    rf" *(?P<value>{_CELL})(?:§[^|:]{{0,64}})?(?:\|(?P<flags>[a-z,]{{0,64}}))?"
)
_SERIES = re.compile(
    rf">?(?P<name>{_NAME})(?:,[\w ]{{1,64}})?:(?P<points>[^|§]*)"
    r"(?:§[^|]{0,64})?(?:\|[a-z,]*)?"
)
_POINT = re.compile(rf"([0-9]{{1,15}}(?:\.[0-9]{{1,9}})?):({_CELL})")
_NO_SIGNAL = re.compile(r">[0-9]*:.*|>?3D\|.*|.*\|(?:[a-z]+,)*(?:xy|t|text)(?:,[a-z]+)*")
_UNIT = r"[^\s\d.,:;|+_-][^\s.,:;|+]{0,15}"
_WITH_UNIT = re.compile(rf"([-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?)({_UNIT})")
_SPACED_UNIT = re.compile(rf"(?<=[0-9]) (?={_UNIT} *(?:[,\t]|$))")
_UNIT_REPEATS = 3  # repeats of a name's unit, after which no other is accepted
_HEADING = re.compile(r"[^\W\d][\w ./()\[\]-]{0,127}")
_NO_VALUE = ("", "ovf", "null")  # an Arduino prints `ovf` for a float that is too large
_FLOAT_DIGITS = 15  # any number this short survives the trip through a float


class LineCutter:
    """Splits bytes into lines. It yields only whole ones, so half a number is never read."""

    def __init__(self, mid_line: bool = False) -> None:
        self.unfinished = bytearray()
        self._skipping = mid_line

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield the completed lines. An overlong one comes once, cut but still over `MAX_LINE`."""
        *ends, rest = data.replace(b"\r", b"\n").split(b"\n")
        for end in ends:
            line = bytes(self.unfinished) + end
            self.unfinished.clear()
            if line and not self._skipping:
                yield line
            self._skipping = False
        if not self._skipping:
            self.unfinished += rest
        if len(self.unfinished) > MAX_LINE:
            yield bytes(self.unfinished)
            self.unfinished.clear()
            self._skipping = True


class Line(NamedTuple):
    fields: dict[str, Any]
    labelled: bool
    t_ns: int | None = None
    """Teleplot's own timestamp."""


class Series(NamedTuple):
    """Teleplot's `a:1500:1;1501:2;`, as its C++ client sends each channel."""

    name: str
    points: list[tuple[int, Any]]  # nanoseconds, and the value


class LineReader:
    """Reads `1 2 3`, `a:1,b:2` and `>a:1500:1`. `names` are those of the bare numbers."""

    def __init__(self, names: Sequence[str] | None, time: str | None) -> None:
        self._names = names
        self._header: Sequence[str] = ()
        self._time = time or "t"
        self._units: dict[str, tuple[str, int]] = {}  # of each name, and how often it was seen
        self._any_numbers = False
        self._has_logs = False  # Teleplot lets a device print anything between its values

    def read(self, text: str) -> Line | Series | None:
        """Parse a line, or return None for a header, a log message or a shape. Raises Malformed."""
        if ":" in text:
            if ("|" in text or text[0] == ">") and _NO_SIGNAL.fullmatch(text):
                return None
            if ";" in text:
                return self._series(text)
            return self._teleplot(text) or self._pairs(_SPACED_UNIT.sub("", text))
        if self._has_logs and not text.startswith(">"):
            return None
        try:
            return self._bare(_cells(text))
        except Malformed:
            if self._any_numbers or not (header := _header(text)):
                raise
        self._header = header
        return None

    def _bare(self, cells: list[str]) -> Line:
        names = self._names or self._header
        if len(names) != len(cells):
            if self._names:
                raise Malformed(f"it has {len(cells)} values, and `fields` names {len(names)}")
            names = numbered(len(cells))
        fields = {name: self._number(name, cell) for name, cell in zip(names, cells, strict=True)}
        self._any_numbers = True
        return Line(fields, labelled=False)

    def _teleplot(self, text: str) -> Line | None:
        match = _TELEPLOT.fullmatch(text)
        if not match:
            return None
        name = match["name"].rstrip()
        t_ns = _from_ms(match["ms"]) if match["ms"] else None
        fields = {name: self._number_with_unit(name, match["value"])}
        self._has_logs |= text.startswith(">")
        return Line(fields, True, t_ns)

    def _series(self, text: str) -> Series:
        match = _SERIES.fullmatch(text)
        parts = match["points"].removesuffix(";").split(";") if match else []
        points = [point for part in parts if (point := _POINT.fullmatch(part))]
        if not match or len(points) < len(parts):
            raise Malformed(f"{text!r:.60} is not like `a:1500:1;1501:2`")
        name = match["name"].rstrip()
        return Series(name, [(_from_ms(p[1]), self._number(name, p[2])) for p in points])

    def _pairs(self, text: str) -> Line:
        fields: dict[str, Any] = {}
        position = int(text.startswith(">"))
        while position < len(text):
            match = _PAIR.match(text, position)
            if not match or (name := match[1].rstrip()) in fields:
                raise Malformed(f"{text!r:.60} is not like `a:1,b:2`")
            if len(fields) == MAX_CHANNELS:
                raise Malformed(f"it has more than {MAX_CHANNELS} values")
            fields[name] = self._number_with_unit(name, match[2])
            position = match.end()
        return Line(fields, labelled=True)

    def _number_with_unit(self, name: str, cell: str) -> float | int | Decimal | Stamp:
        """Parse a number that may have a unit, as in 1.5C. A change of unit is refused."""
        try:
            value, unit = self._number(name, cell), ""
        except Malformed:
            if not (match := _WITH_UNIT.fullmatch(cell)) or match[0].lstrip("+-")[:2] == "0x":
                raise
            value, unit = self._number(name, match[1]), match[2]
        if value != value:
            return value
        usual, seen = self._units.get(name, (unit, 0))
        if seen < _UNIT_REPEATS and len(self._units) <= MAX_CHANNELS:
            self._units[name] = unit, seen + 1 if unit == usual else 1
        if unit != usual:
            before = f"the unit {usual!r}" if usual else "no unit"
            raise Malformed(f"{name!r} is {cell!r}, where it had {before}")
        if unit and name == self._time:
            if not (tick := time_unit_in(unit)) or not abs(float(value)) * tick < LIMIT:
                raise Malformed(f"{cell!r} is no time")
            return Stamp(round(Decimal(cell.removesuffix(unit)) * tick))
        return value

    def _number(self, name: str, cell: str) -> float | int | Decimal:
        try:
            if cell.isascii() and "_" not in cell and len(cell) <= 64:
                value = float(cell)
                if len(cell) <= _FLOAT_DIGITS and name != "seq":
                    return value
                if cell.lstrip("+-").isdigit():
                    return int(cell)
                return Decimal(cell) if name == self._time else value
        except (ValueError, ArithmeticError):
            if cell in _NO_VALUE:
                return math.nan
        raise Malformed(f"{cell!r:.60} is not a number")


def _from_ms(text: str) -> int:
    return round(Decimal(text) * 10**6)


def numbered(count: int) -> tuple[str, ...]:
    """Names for values that have none, as in a file without a header."""
    return tuple(f"column{i + 1}" for i in range(count))


def _cells(text: str) -> list[str]:
    """Split a line into cells. Two commas, or two tabs, enclose a missing value."""
    separator = "," if "," in text else "\t" if "\t" in text else None
    parts = text.removesuffix(",").split(separator)
    cells = [cell for part in parts for cell in part.split() or [""]]
    if len(cells) > MAX_CHANNELS:
        raise Malformed(f"it has more than {MAX_CHANNELS} values")
    return cells


def _header(text: str) -> list[str] | None:
    """Return the names in a line like `t,x,y`, or None for other text such as a greeting."""
    names = [name.strip() for name in re.split("[,\t]", text.removesuffix(","))]
    if len(names) == 1 and "t" in text.split():
        names = text.split()
    if 1 < len(set(names)) == len(names) <= MAX_CHANNELS and all(map(_HEADING.fullmatch, names)):
        return names
    return None
