"""Parses timestamps to exact nanoseconds, one at a time or a column at once.

No timestamp passes through a float. Halves round up, so an offset changes no difference.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.cells import DecimalMark, plain_number
from slopeline.formats.tables.time.dates import read_date
from slopeline.frame import Ints

_DECIMAL = re.compile(
    r" *([+-]?)(?=\.?\d)(\d{0,60})(?!\d)\.?(\d{0,60})(?<!\d{61})(?:[eE]([+-]?\d{1,3}))? *", re.A
)
_POWERS = {Fraction(10) ** power: power for power in range(-9, 25)}


@dataclass(frozen=True)
class TimeColumn:
    """Which column holds the time, and how to read it."""

    column: int
    tick_ns: Fraction | None  # None for dates
    marks: DecimalMark = DecimalMark.POINT
    order: str = "dmy"  # of a date's parts
    part: "TimeColumn | None" = None  # a second column to add: the day, or a fraction of the second
    offset: Fraction | int = 0  # nanoseconds to add

    @property
    def parts(self) -> "list[TimeColumn]":
        return [self, self.part] if self.part else [self]

    def stretched(self, by: Fraction) -> "TimeColumn":
        tick, part = self.tick_ns and self.tick_ns * by, self.part and self.part.stretched(by)
        return replace(self, tick_ns=tick, part=part, offset=round(self.offset * by))

    def read_row(self, cells: Sequence[str] | Mapping[int, str]) -> int | None:
        t = self.read(cells[self.column])
        if t is None or self.part is None:
            return t
        more = self.part.read_row(cells)
        return None if more is None or abs(t + more) >= 2**63 else t + more

    def read(self, cell: str) -> int | None:
        """Return nanoseconds, or None if `cell` is no timestamp or overflows int64."""
        if self.tick_ns is None:
            t = read_date(cell, self.order)
        else:
            t = _scaled(plain_number(cell, self.marks) or "", self.tick_ns)
        return t if t is not None and abs(t := t + round(self.offset)) < 2**63 else None

    def of_numbers(self, parts: Sequence[NDArray[Any]]) -> tuple[Ints, NDArray[np.bool_]]:
        """Convert a numeric column for each of `parts` to ns. Also return which rows are valid.

        A float is read by its shortest decimal digits, so it gives the same time as it would in
        text.
        """
        t, timed = np.zeros(len(parts[0]), np.int64), np.ones(len(parts[0]), np.bool_)
        for part, numbers in zip(self.parts, parts, strict=True):
            timed &= numbers == numbers
            rows = np.flatnonzero(timed)
            cells, part = numbers[rows].astype("S"), replace(part, marks=DecimalMark.POINT)
            if not len(rows) or (more := part.read_all(cells)) is None:
                stamps = [part.read(cell.decode()) for cell in cells.tolist()]
                timed[rows] = [stamp is not None for stamp in stamps]
                more = np.array([stamp or 0 for stamp in stamps], np.int64)
            timed[rows] &= np.abs(t[rows] + 1.0 * more) < 2.0**63
            t[rows] += more
        return t, timed

    def read_all(self, cells: NDArray[np.bytes_]) -> NDArray[np.int64] | None:
        """Return nanoseconds, or None if any of `cells` is no timestamp."""
        power = _POWERS.get(self.tick_ns) if self.tick_ns and not self.offset else None
        if power is not None and (t := _parse_scaled(cells, power)) is not None:
            return t
        is_count = self.tick_ns and np.char.isdigit(cells).all()
        if is_count and (counts := _parse_scaled(cells, 0)) is not None:
            top, bottom = (self.tick_ns or 0).as_integer_ratio()
            exact = (2 * top * counts.astype(object) + bottom) // (2 * bottom) + round(self.offset)
            return exact.astype(np.int64) if max(exact.max(), -exact.min()) < 2**63 else None
        stamps = [self.read(cell.decode("latin-1").strip()) for cell in cells.tolist()]
        return None if None in stamps else np.array(stamps, np.int64)


def exact(number: str) -> Fraction | None:
    """Return a decimal's exact value, or None if it is malformed or absurdly long."""
    return Fraction(number) if _DECIMAL.fullmatch(number) else None


def _scaled(number: str, tick: Fraction) -> int | None:
    if not (match := _DECIMAL.fullmatch(number)):
        return None
    sign, whole, fraction, exponent = match.groups("0")
    power = int(exponent) - len(fraction)
    numerator: int = int(sign + whole + fraction) * tick.numerator * 10 ** max(power, 0)
    denominator: int = tick.denominator * 10 ** max(-power, 0)
    return (2 * numerator + denominator) // (2 * denominator)


def _parse_scaled(cells: NDArray[np.bytes_], power: int) -> NDArray[np.int64] | None:
    """Return `cells` times 10**power, or None if they need the slow path.

    A column has few digit patterns, such as 00.000 or -0.00e-03. Within one, each position has a
    fixed weight, so the timestamps are one product of a matrix of digits and a vector.
    """
    width = max(1, int(np.char.str_len(cells).max()))
    characters = cells.astype(f"S{width}").view(np.uint8).reshape(-1, width)
    digits = characters - np.uint8(ord("0"))
    blank = digits < 10
    if (letters := characters > ord("9")).any():
        blank &= ~np.logical_or.accumulate(letters, axis=1)  # an exponent is part of the shape
    shapes = (characters - digits * blank).view(f"S{width}").ravel()
    t = np.empty(len(cells), np.int64)
    todo = np.arange(len(cells))
    while len(todo):
        same = shapes == shapes[0]
        part = _parse_one_pattern(digits[todo[same]], shapes[0].decode("latin-1"), power)
        if part is None:
            return None
        t[todo[same]] = part
        todo, shapes = todo[~same], shapes[~same]
    return t


def _parse_one_pattern(
    digits: NDArray[np.uint8], shape: str, power: int
) -> NDArray[np.int64] | None:
    if not (match := _DECIMAL.fullmatch(shape)):
        return None
    digits = digits[:, [*range(*match.span(2)), *range(*match.span(3))]]
    powers = len(match[2]) - 1 + int(match[4] or 0) + power - np.arange(digits.shape[1])
    if powers[0] > 18 or (powers[0] == 18 and digits[:, 0].max() == 9):
        return None
    t: NDArray[np.int64] = digits[:, powers >= 0] @ 10 ** powers[powers >= 0].astype(np.int64)
    tenths = digits[:, powers == -1].sum(axis=1)
    if match[1] != "-":
        t += tenths >= 5
        return t
    t += (tenths > 5) | ((tenths == 5) & digits[:, powers < -1].any(axis=1))
    return -t
