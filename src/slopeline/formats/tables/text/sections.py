"""Selects one table of a Vicon-style text file, which has a title and a rate above each."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from slopeline.formats.tables.text.lines import BLANK

_TITLE = re.compile(r'"?([^\W\d][\w ]{0,40})"?[,;\t ]*')
_BARE_NUMBER = re.compile(r'"?\d+(\.\d+)?"?[,;\t ]*')
_FRAMES = re.compile(r'"?(Sub)?[Ff]rame\b')
_HEADER_ROWS = 4  # after a section's rate


def first_table(lines: list[str]) -> str | None:
    """Return the title of the first section with frames, or None if there are no sections."""
    lines = lines[:1000]
    filled = [k for k, line in enumerate(lines) if not _is_blank(line)]
    if not filled or not _TITLE.fullmatch(lines[filled[0]]):
        return None
    for n, k in enumerate(filled):
        if (n == 0 or _is_blank(lines[k - 1])) and (title := _TITLE.fullmatch(lines[k])):
            scan = Sections(None)
            scan.scan_titles([lines[each] for each in filled[n : n + 2 + _HEADER_ROWS]])
            if scan.tables[:1] == [title[1].strip()]:
                return scan.tables[0]
    return None


def tables_in(batches: Iterator[list[str]]) -> list[str]:
    """Return the titles of the sections that have frames."""
    first, scan = next(batches, []), Sections(None)
    for batch in chain([first], batches) if first_table(first) else ():
        scan.scan_titles(batch)
    return scan.tables


class Sections:
    """Blanks the lines outside one section, so that those inside keep their line numbers."""

    def __init__(self, wanted: str | None) -> None:
        self.tables: list[str] = []
        """The titles so far, without those of sections that have no frames, such as events."""
        self._titles: list[str] = []
        self._wanted = wanted
        self._inside = False
        self._title = ""  # the line before, if it may be one
        self._header_rows = 0  # that may still come

    def scan_titles(self, lines: Iterable[str]) -> None:
        list(self.translate(lines))

    def translate(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            if self._title and _BARE_NUMBER.fullmatch(line):
                again = sum(known.startswith(self._title) for known in self._titles[:100])
                is_new = self._title not in self._titles
                self._titles.append(self._title if is_new else f"{self._title} {again + 1}")
                self._inside, self._header_rows = self._titles[-1] == self._wanted, _HEADER_ROWS
            elif self._header_rows and _FRAMES.match(line):
                self.tables.append(self._titles[-1])
                self._header_rows = 0
            elif self._header_rows and not _is_blank(line):
                self._header_rows -= 1
            title = _TITLE.fullmatch(line)
            if not _is_blank(line):
                self._title = title[1].strip() if title else ""
            yield line if self._inside and not title else ""


def _is_blank(line: str) -> bool:
    return not line.strip(BLANK)
