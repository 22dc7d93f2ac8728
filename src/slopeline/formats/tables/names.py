"""Gives each column a unique name, and looks up the one that a user asks for."""

import re
from collections.abc import Sequence

from slopeline.errors import SettingError, printable, suggest
from slopeline.formats.tables.cells import quoted
from slopeline.ingest.time_names import UNIT_SUFFIX, words_in

HEADER_STAMP = re.compile(r"(?<![^\W_])header[./_]stamp(?:[./_]secs?)?$")

_COUNTER = re.compile(
    r"(sub )?frames?( (number|no|nr|index|id))?|(packet|sample|frame) ?count(er)?|counter"
    r"|samples?( (number|no|nr|index))?|index|sequence"
)


def is_counter(name: str) -> bool:
    """Tell whether it names a column that counts frames or samples."""
    return bool(_COUNTER.fullmatch(" ".join(words_in(name[:40]))))


def unique_names(header: Sequence[str]) -> list[str]:
    """Name each column uniquely: column3 for a nameless one, x_2 for a second x."""
    names: dict[str, None] = {}
    spelled = set(header)
    for number, cell in enumerate(header, 1):
        # A quote before a formula's first character is there for spreadsheets alone.
        name = stem = re.sub(r"^'(?=[-=+@])", "", cell) or f"column{number}"
        copy = 1
        while name in names or (name != cell and name in spelled):
            copy = copy + 1 if copy < 20 else copy + number
            name = f"{stem}_{copy}"
        names[name] = None
    return list(names)


def find_column(key: str, wanted: str, names: Sequence[str], file: str) -> int:
    """Return the index of the column `wanted`: an exact match, or else the only near one."""
    if wanted in names:
        return names.index(wanted)
    for loosen in (
        _undecorated,
        _without_unit,
        lambda name: _without_unit(name).casefold(),
        _joint,
    ):
        near = [k for k, name in enumerate(names) if loosen(name) == loosen(wanted)]
        # Asking for "x (mm)" must not give "x (m)".
        near = [k for k in near if _same_unit(wanted, names[k])]
        if len(near) == 1:
            return near[0]
        if near:
            both = " or ".join(quoted(names[k]) for k in near[:5])
            raise SettingError(key, f"{quoted(wanted)} could be {both} in {file}. Give it in full.")
    hint = printable(suggest(wanted, [name[:80] for name in names]))
    raise SettingError(key, f"{file} has no column {quoted(wanted)}. {hint}")


def _undecorated(name: str) -> str:
    return name.strip().strip("'").removeprefix("- ")


def _without_unit(name: str) -> str:
    return UNIT_SUFFIX.sub("", _undecorated(name)).strip()


def _joint(name: str) -> str:
    return name.removeprefix("position.")


def _same_unit(wanted: str, name: str) -> bool:
    asked, given = UNIT_SUFFIX.search(wanted), UNIT_SUFFIX.search(name)
    return not asked or (given is not None and words_in(asked[0]) == words_in(given[0]))
