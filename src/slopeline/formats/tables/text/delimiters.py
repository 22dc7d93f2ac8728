"""Splits a line into cells, and detects the delimiter."""

import csv
import re
from itertools import islice
from statistics import median_high

from slopeline.errors import SettingError
from slopeline.formats.tables.cells import DATA, Kind, kind_of, quoted
from slopeline.formats.tables.layout import COMMENT
from slopeline.ingest.time_names import names_time

DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
TAB_RUNS = "\t+"  # where tabs only line the columns up, so that no cell is empty

_SPACED_CELL = re.compile(r"""(?:"([^"]*)"(?![,;|])|'([^']*)'(?!\S)|(\S+))""")
_SINGLE_QUOTED = re.compile(r"(?:\s*'[^']*'\s*(?:[,;|\t]|$))+\s*")
_CELL_TEXT = r'(?=((?:[^"]|"")*))\1'  # all of it, with no backtracking
_OPENS_CELL = re.compile(r'(?:^|[,;\t|])"' + _CELL_TEXT + "$")
_CLOSES_CELL = re.compile(_CELL_TEXT + r'(?<![,;\t|])"(?:$|[,;\t|])')
_WORD = re.compile(r"[^\W\deE]")
_MOST_LINES_IN_CELL = 8
_MONITOR_STAMP = re.compile(r"^([\d:.]{8,}) -> ")  # as Arduino's serial monitor adds it


def split(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of `line`. A space as `delimiter` means any white space."""
    if " -> " in line:
        line = _MONITOR_STAMP.sub(rf"\1{delimiter}", line)
    if delimiter == TAB_RUNS:
        return list(filter(None, split(line, "\t"))) or [""]
    if '"' not in line and "'" not in line:
        return line.split() if delimiter == " " else [c.strip() for c in line.split(delimiter)]
    if delimiter == " ":
        return ["".join(ways).strip() for ways in _SPACED_CELL.findall(line)]
    quote = "'" if _SINGLE_QUOTED.fullmatch(line) else '"'
    try:
        reader = csv.reader([line], delimiter=delimiter, quotechar=quote, skipinitialspace=True)
        cells = next(reader)
    except csv.Error:
        cells = line.split(delimiter)
    return [re.sub(r"^'([^']*)'$", r"\1", cell.strip()) for cell in cells]


def delimiter_of(setting: str) -> str:
    """Return the character that the setting `delimiter` names."""
    named = {word[:-1]: each for each, word in DELIMITERS.items()} | {"\\t": "\t"}
    delimiter = named.get(setting.lower(), setting)
    if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '".+-\\\0\r\n':
        problem = f"{quoted(setting)} cannot separate cells. Give one sign like ; or tab or space."
        raise SettingError("delimiter", problem)
    return delimiter


def join_quoted(lines: list[str]) -> list[str]:
    """Join each quoted cell that spans lines, and add blank lines to keep the line numbers."""
    if '"' not in "".join(lines):
        return lines
    lines = list(lines)
    for first, line in enumerate(lines):
        last = first
        while line.count('"') % 2 and _OPENS_CELL.search(line):
            ahead = range(last + 1, min(first + _MOST_LINES_IN_CELL, len(lines)))
            last = next((k for k in ahead if '"' in lines[k]), 0)
            if not last or not _CLOSES_CELL.match(lines[last]):
                break
            line = " ".join(filter(None, lines[first : last + 1]))
            lines[first : last + 1] = [line] + [""] * (last - first)
    return lines


def find_delimiter(lines: list[str]) -> str:
    content = [line[:2000] for line in lines if line.strip() and not COMMENT.match(line)]
    if not content:
        return ","
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?', content[0]):
        return declared[1]
    # Under a single name, 1,5 is one number.
    one_name = "," not in content[0] and kind_of(content[0]) is Kind.TEXT
    rest = [line.strip() for line in content[1:]]
    if one_name and all(" " not in line and kind_of(line) is Kind.NUMBER for line in rest):
        return ";" if len(content[0].split()) == 1 or re.search(r"[(\[]", content[0]) else ","
    tried = content[::-1][:: len(content) // 25 + 1]
    return max(DELIMITERS, key=lambda delimiter: _score(delimiter, tried, content[:200]))


def _score(delimiter: str, lines: list[str], first_lines: list[str]) -> float:
    """Score a delimiter by the share of a usual line's digits that it leaves in valid cells.

    Lines count by their digits, so a preamble has little say. A table's shape earns a bonus.
    """
    shapes = []  # a line's share and its number of cells, once for each of its digits
    for line in lines:
        cells, digits = split(line, delimiter), sum(map(str.isdigit, line))
        valid = sum(map(str.isdigit, "".join(cell for cell in cells if kind_of(cell) in DATA)))
        shapes += [(valid / (digits or 1), len(cells))] * digits
    if not (widths := [width for share, width in shapes if share]):
        return 0
    share = median_high(share for share, _ in shapes) or len(widths) / len(shapes) / 1000
    if (width := median_high(widths)) == 1:
        return share
    wordy = (
        s for s in first_lines[::-1] if _WORD.search(s) and (delimiter != " " or "\t" not in s)
    )
    rows = (split(line, delimiter) for line in wordy)
    headers = islice((r for r in rows if not any(kind_of(cell) in DATA for cell in r)), 3)
    fits = any(sum(map(bool, r)) <= width <= len(r) and names_time(r) for r in headers)
    return share * (8 if fits else 2)
