"""Parses one cell: a number in any common notation, a missing value, a date or text."""

import math
import re
from collections.abc import Iterable, Sequence
from enum import Enum

from slopeline.errors import printable
from slopeline.formats.tables.time.dates import looks_like_date

EXACT_FLOATS = 2**53  # float64 holds every integer up to here

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "<na>", "null", "none"}
_MISSING |= {"nan", "-nan", "+nan", "-nan(ind)"}
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)[dD]([+-]\d+)", re.A)
_NEGATIVE = re.compile(r"\((\d+\.\d+)\)|(\d+\.\d+)-", re.A)  # as some spreadsheets write it
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?", re.A)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_LOOKALIKES = {0xFF01 + k: 0x21 + k for k in range(94)} | {  # full-width forms
    0x2212: ord("-"),
    0x2013: ord("-"),
    0x2019: ord("'"),
    0x00A0: ord(" "),
    0x2009: ord(" "),
    0x202F: ord(" "),
    0x200B: None,
    0x200E: None,
}


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    TEXT = "text"


DATA = (Kind.NUMBER, Kind.DATE)


class DecimalMark(Enum):
    """How a column reads 1.234 and 1,234. Every other notation is unambiguous."""

    POINT = "the point is decimal and the comma groups thousands"
    COMMA = "the comma is decimal and the point groups thousands"
    EITHER = "both are decimal"
    UNKNOWN = "the point is decimal and the comma can't be told"


def plain_number(cell: str, marks: DecimalMark) -> str | None:
    """Return the number in `cell` in Python's notation, or None if there is none."""
    if marks is not DecimalMark.COMMA and _PLAIN.fullmatch(cell):
        return cell
    cell = cell.translate(_LOOKALIKES).strip().removeprefix("'")
    if _AMBIGUOUS.fullmatch(cell):
        if cell[-4] == "," and marks is DecimalMark.UNKNOWN:
            return None
        groups = marks is (DecimalMark.POINT if cell[-4] == "," else DecimalMark.COMMA)
        return cell[:-4] + ("" if groups else ".") + cell[-3:]
    if _PLAIN.fullmatch(pointed := cell.replace(",", ".")):
        return pointed
    if match := _GROUPED.fullmatch(cell):
        return match[1].replace(match[2], "") + (f".{match[3]}" if match[3] else "")
    if match := _FORTRAN.fullmatch(cell):
        return f"{match[1]}e{match[2]}"
    if match := _NEGATIVE.fullmatch(cell):
        return f"-{match[1] or match[2]}" if marks is not DecimalMark.COMMA else None
    return None


def read_value(cell: str, marks: DecimalMark) -> float | int | None:
    """Parse a cell: NaN if missing, None if bad, and an int if a float would lose digits."""
    if marks is not DecimalMark.COMMA and cell.isascii() and "_" not in cell:
        try:
            if abs(value := float(cell)) < EXACT_FLOATS:
                return value
        except ValueError:
            pass
    number = plain_number(cell, marks)
    if number is None:
        return math.nan if cell.lower() in _MISSING else None
    value = float(number)
    if abs(value) >= EXACT_FLOATS and len(number) < 100 and number.lstrip("+-").isdigit():
        return whole if abs(whole := int(number)) > EXACT_FLOATS else value
    return value


def kind_of(cell: str) -> Kind:
    if cell.lower() in _MISSING:
        return Kind.MISSING
    if plain_number(cell, DecimalMark.EITHER) is not None:
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(cell) else Kind.TEXT


def infer_mark(cells: Iterable[str]) -> DecimalMark | None:
    """Infer the decimal mark from the unambiguous `cells`. None if there are none."""
    points = commas = 0
    for cell in cells:
        if ("." in cell or "," in cell) and not _AMBIGUOUS.fullmatch(cell):
            number = plain_number(cell, DecimalMark.EITHER)
            if number is not None:
                # With no fraction, the last mark groups thousands, as in 1.234.567.
                point = (cell.rfind(".") > cell.rfind(",")) == ("." in number)
                points += point
                commas += not point
    if points and commas:
        return DecimalMark.POINT if points > 10 * commas else DecimalMark.EITHER
    return DecimalMark.POINT if points else DecimalMark.COMMA if commas else None


def grouping_mark(cells: Sequence[str]) -> str | None:
    """Return the thousands separator in a column that has both 1,200 and a plain 5.

    If the zeros of 1,200 were decimal padding, the 5 would be padded too.
    """
    if any(len(cell) <= 3 and cell.isdigit() and cell != "0" for cell in cells):
        return next((c[-4] for c in cells if c.endswith("0") and _AMBIGUOUS.fullmatch(c)), None)
    return None


def is_ambiguous(cell: str) -> bool:
    return bool(_AMBIGUOUS.fullmatch(cell))


def quoted(cell: str) -> str:
    """Quote `cell` for a message, shortened and with control characters escaped."""
    shown = cell if len(cell) <= 60 else cell[:57] + "..."
    return "'" + printable(shown).replace("\n", "\\n") + "'"
