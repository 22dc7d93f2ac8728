"""Shows how a file is read, for `pipeline diff --preview`."""

import sys
from dataclasses import fields
from fractions import Fraction
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from slopeline.errors import printable
from slopeline.formats.tables import Reader, Request, open_table
from slopeline.formats.tables.axis import NeedsStretch
from slopeline.frame import SECOND
from slopeline.ingest.units import on_grid
from slopeline.tools.axis_units import stretched

FILE_KEYS = tuple(f.name for f in fields(Request) if f.name not in ("report", "stretch"))

_ROWS = 4
_MOST_CHUNKS = 64  # in which to look for each channel's first values
_MOST_PROBLEMS = 5


def preview_of(file: str, flags: dict[str, Any], stretch: Fraction | None) -> str:
    """Return what the reader chose, the first values of each channel, and the first problems."""
    settings = {key: value for key, value in stretched(flags, stretch).items() if key in FILE_KEYS}
    settings["dbc"] = flags["dbc"] and Path(flags["dbc"])
    problems: list[str] = []
    request = Request(report=lambda _, text: problems.append(text), stretch=stretch, **settings)
    try:
        with open_table(sys.stdin.buffer if file == "-" else Path(file), request) as table:
            rows = _first_values(table, request.rate or table.rate or 1)
    except NeedsStretch as need:
        return preview_of(file, flags, need.stretch)
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    values = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    warnings = [f"warning: {text}" for text in filter(None, problems)][:_MOST_PROBLEMS]
    notes = table.axis.reworded("\n".join(table.choices + warnings))
    return printable("\n".join([notes, "", *values]))


def _first_values(table: Reader, rate: float) -> list[list[str]]:
    """Return, for each signal, a row with its first times and a row for each of its channels."""
    rows: list[list[str]] = []
    unseen, axis = set(range(len(table.names))), table.axis
    for chunk in islice(table, _MOST_CHUNKS):
        columns = chunk.signal or range(len(table.names))
        if len(values := chunk.values[:_ROWS]) and not unseen.isdisjoint(columns):
            t = on_grid(np.arange(len(values)), rate) if chunk.t is None else chunk.t[:_ROWS]
            exact = np.array([float(ns / (SECOND * axis.stretch)) for ns in t.tolist()])
            rows.append(["t (s)" if axis.is_time else axis.name, *_cells(exact)])
            rows += [[table.names[k], *_cells(v)] for k, v in zip(columns, values.T, strict=True)]
            unseen -= set(columns)
        if not unseen:
            break
    return rows + [[table.names[k]] for k in sorted(unseen)]


def _cells(values: Any) -> list[str]:
    return [str(value).removesuffix(".0") if value == value else "-" for value in values.tolist()]
