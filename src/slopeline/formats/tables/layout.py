"""Describes a table's columns from its first rows, in any format."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import DecimalMark, Kind, grouping_mark, infer_mark, kind_of

MAX_COLUMNS = 4096
HEAD_ROWS = 1000

# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
COMMENT = re.compile(r"[ \t]*(?:#(?!N/A|[A-Z/0]{3,8}[!?])#*|%+|//+|```)")


class BadRowError(Exception):
    """A row that cannot be used. The message says why."""


class Layout:
    """A table's names, and its first rows as cells of text."""

    header: list[str]  # as spelled, empty where a column has no name
    names: list[str]  # distinct and never empty
    units: list[str]  # from a row of units, else empty
    start: int  # lines before the data
    sample: list[list[str]]  # the rows in the head
    choices: list[str]
    preamble: Sequence[str] = ()  # the lines before the data
    default_marks = DecimalMark.UNKNOWN
    not_channels: tuple[str, ...] = ()
    warnings: Sequence[str] = ()
    settings: Sequence[tuple[str, str]] = ()  # keys and values that stand beside the data
    plain_header: Sequence[str] = ()  # the lowest row of a multi-row header; also selectable
    points: Sequence[Sequence[int]] = ()  # the columns of each marker that reads 0 when unseen
    ticks: Mapping[int, int] = {}  # the nanoseconds in a column's unit, where the format fixes it

    def cells(self, line: str) -> list[str] | None:
        """Return a trimmed cell for each name, or None for no row. Raises BadRowError."""
        raise NotImplementedError

    @property
    def inside_row(self) -> bool:
        """Whether the lines so far end inside a multi-line row."""
        return False

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.sample]

    @cached_property
    def filled(self) -> NDArray[np.bool_]:
        """Which cells of the sample are not empty."""
        cells = [list(map(bool, row)) for row in self.sample]
        return np.array(cells, np.bool_).reshape(-1, len(self.names))

    @cached_property
    def kinds(self) -> list[Kind]:
        """The kind of each column. It is MISSING only if all its sampled cells are."""
        columns = zip(*self.sample, strict=True)
        # A sensor may write ERR in most rows for a while, and is still a channel.
        return [column_kind(list(map(kind_of, cells)), number_weight=4) for cells in columns]

    @cached_property
    def marks(self) -> list[DecimalMark]:
        """Each column's decimal mark. An ambiguous column takes that of the others."""
        shown = [
            infer_mark(cells) if kind is Kind.NUMBER else None
            for kind, cells in zip(self.kinds, zip(*self.sample, strict=True), strict=True)
        ]
        seen = {marks for marks in shown if marks}
        if not seen:
            groups = {grouping_mark(cells) for cells in zip(*self.sample, strict=True)}
            if "," in groups:
                seen = {DecimalMark.POINT}
            elif "." in groups and self.default_marks is DecimalMark.EITHER:
                seen = {DecimalMark.COMMA}
        usual = DecimalMark.EITHER if len(seen) > 1 else next(iter(seen), self.default_marks)
        return [marks or usual for marks in shown]


def column_kind(kinds: list[Kind], number_weight: int = 1) -> Kind:
    counts = Counter(kinds)
    counts[Kind.NUMBER] *= number_weight
    best = max(Kind.NUMBER, Kind.DATE, Kind.TEXT, key=counts.__getitem__)
    return best if counts[best] else Kind.MISSING


def too_many_columns(file: str) -> SettingError:
    return SettingError(
        "path",
        f"{file} has more than the limit of {MAX_COLUMNS:,} columns. "
        "Save it with one sample on each line, or split its channels over several files.",
    )
