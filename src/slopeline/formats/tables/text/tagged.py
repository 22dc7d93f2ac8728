"""Selects one kind of record from a log whose lines start with a tag, such as `$IMU,...`.

Each kind has a header of its own, in which the tag stands first, or second after a label.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

from slopeline.formats.tables.cells import DATA, Kind, kind_of
from slopeline.ingest.time_names import names_time

_MARKS = "#$% "  # before a tag


def tags_in(lines: list[str]) -> list[str]:
    """Return the tags that have a header, or none if the lines are a plain table."""
    headers: dict[str, bool] = {}  # whether a label comes before the tag
    used: Counter[str] = Counter()
    for line in lines[:1000]:
        cells = line[:2000].split(",")
        if len(cells) < 3 or not (tag := cells[0].strip(_MARKS))[:1].isalpha():
            continue
        if tag in used or _has_data(line):
            used[tag] += 1
        elif names_time(cells[1:]) and not names_time(cells[:1]):
            headers |= {tag: False, cells[1].strip(_MARKS): True}
    tags = [tag for tag in headers if tag in used and kind_of(tag) is Kind.TEXT]
    is_most = 2 * sum(used[tag] for tag in tags) > sum(map(_has_data, lines[:1000])) if tags else 0
    return tags if is_most and (len(tags) > 1 or headers[tags[0]]) else []


class Tagged:
    """Blanks the lines of other tags, so that those of one keep their line numbers."""

    delimiter = ","

    def __init__(self, wanted: str) -> None:
        self._wanted = wanted

    def translate(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            first, second, *_ = *line.split(",", 2), ""
            if first.strip(_MARKS) == self._wanted:
                yield line.partition(",")[2]
            elif second.strip(_MARKS) == self._wanted and not _has_data(line):
                yield line.split(",", 2)[-1]
            else:
                yield ""


def _has_data(line: str) -> bool:
    return any(kind_of(cell.strip()) in DATA for cell in line[:2000].split(","))
