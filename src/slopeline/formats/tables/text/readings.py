"""Checks a guessed header against the data, and refuses a file that reads in two ways."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import DecimalMark, Kind, quoted, read_value
from slopeline.formats.tables.names import unique_names
from slopeline.formats.tables.text.delimiters import split
from slopeline.formats.tables.text.head_row import HeadRow
from slopeline.ingest.time_names import is_bare_unit, time_rank

Reading = tuple[str, Sequence[str], Sequence[str]]  # how to get it, its names, and its first row

_UNIT = re.compile(  # but Force/N is a name
    r"|-+|[(\[].*[)\]]|(?![A-Z][a-z]{2}).*[/°%²^].*|[mkµμu]?(?:m|s|g|V|A|N|Nm|Pa|Hz|rad)|deg|rpm|sec"
)
_UNIT_WORD = re.compile(r"(volt|ampere|amp|watt|degree|radian|meter|newton)s?|N\.?mm|", re.I)
FEWEST_ROWS = 10  # that make a table, and not a summary in a preamble


def is_units(names: list[str]) -> bool:
    if any(time_rank(name) in (0, 1, 2) for name in names):
        return False
    if any(names[1:]) and all(map(_UNIT_WORD.fullmatch, names[1:])):
        return True
    return is_bare_unit(names[0]) or all(map(is_unit, names))


def is_unit(name: str) -> bool:
    return bool(_UNIT.fullmatch(name[:40]) or _UNIT_WORD.fullmatch(name))


def runs_one_way(data: Sequence[HeadRow], column: int) -> bool:
    """Tell whether a column could be a time: it holds dates, or numbers that seldom turn back."""
    rows = [row for row in data[:100] if column < len(row.cells)]
    if any(row.kinds[column] is Kind.DATE for row in rows):
        return True
    cells = (row.cells[column] for row in rows if row.kinds[column] is Kind.NUMBER)
    values = [read_value(cell, DecimalMark.EITHER) or 0 for cell in cells]
    rises, falls = sum(b > a for a, b in pairwise(values)), sum(b < a for a, b in pairwise(values))
    return bool(values) and 2 * min(rises, falls) <= max(rises, falls)


def times_in(names: Sequence[str], data: Sequence[HeadRow], shift: int = 0) -> list[int]:
    """Return the rank of each time's name that stands over a time, if moved `shift` to the left."""
    ranks = ((k, time_rank(name)) for k, name in enumerate(names[shift:]))
    return [rank for k, rank in ranks if rank is not None and runs_one_way(data, k)]


def earlier_table(above: Sequence[HeadRow]) -> HeadRow | None:
    """Return the header of a time series among rows that were taken for a preamble."""
    header = None
    for width, run in groupby(above, _width_as_data):
        rows = list(run)
        if not width:
            header = next((r for r in rows[::-1][:3] if r.names_time and not r.data_cells), None)
        elif (
            header and len(rows) >= FEWEST_ROWS and min(times_in(header.cells, rows), default=9) < 4
        ):
            return header
    return None


def _width_as_data(row: HeadRow) -> int:
    return len(row.cells) if row.kinds[0] is not Kind.TEXT and row.data_cells > 1 else 0


def refuse_decimal_commas(file: str, rows: Sequence[list[str]], is_under_one_name: bool) -> None:
    """Refuse pairs of whole numbers that look like decimals: 12,05, or 12,50 under one name."""
    lines = [",".join(row) for row in rows]
    example = next((line for line in lines if re.search(r",0\d", line)), None)
    if is_under_one_name and len({len(row[-1]) for row in rows}) == 1:
        example = lines[0]
    if example and all(re.fullmatch(r"-?(0|[1-9]\d*),\d+", line) for line in lines):
        readings = (by_delimiter(each, [], split(example, each)) for each in ",;")
        raise two_readings(file, "its commas may be decimal", *readings, key="delimiter")


def by_delimiter(delimiter: str, names: Sequence[str], cells: Sequence[str]) -> Reading:
    spelled = {" ": "space", "\t": "tab"}.get(delimiter, repr(delimiter))
    return f"With --delimiter {spelled}", names or unique_names([""] * len(cells)), cells


def two_readings(
    file: str, doubt: str, *readings: Reading, key: str = "header_row"
) -> SettingError:
    """Show each reading: how to get it, and the names that it gives to the cells of a row."""
    lines = [f"{file} can be read in two ways, as {doubt}."]
    for how, names, cells in readings:
        pairs = [f"{quoted(n)} = {quoted(c)}" for n, c in zip(names, cells, strict=False) if c]
        lines.append(f"{how}: {', '.join(pairs[:5])}{', ...' * (len(pairs) > 5)}")
    return SettingError(key, "\n".join(lines))
