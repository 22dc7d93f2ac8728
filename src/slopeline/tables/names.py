"""What column names say: which is the time, in what unit, and which one a user means."""

import re
from collections.abc import Sequence

from slopeline.errors import SettingError, printable, suggest
from slopeline.tables.cells import quoted

DOUBTFUL = 5  # the rank of a name that needs its column to look like a time as well

_UNIT_WORDS = {
    word: nanoseconds
    for nanoseconds, words in {
        1: "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
        10**3: "us μs usec usecs μsec micros microsec microsecond microseconds",
        10**6: "ms msec msecs millis millisec millisecond milliseconds",
        10**9: "s sec secs second seconds",
        60 * 10**9: "min mins minute minutes",
        3600 * 10**9: "h hr hrs hour hours",
    }.items()
    for word in words.split()
}
_BARE_UNITS = {"ms", "us", "μs", "ns", "sec", "second", "msec", "usec"}
_OTHER_UNITS = {"tick", "ticks", "days", "years", "frames", "samples", "cycles", "ps", "fs"}
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "ts", "stamp", "datetime", "elapsed"}
_TIME_WORDS |= {"epoch", "uptime", "zeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd"}
_TIME_WORDS |= {"tid", "czas", "время", "时间", "時間", "時刻", "시간"}
# These make a name a length of time, not a point in it.
_SPAN_WORDS = {"delta", "step", "diff", "interval", "period", "duration", "exposure", "cycle"}
_SUFFIX = re.compile(r"[(\[{\uff08][^()\[\]{}]{0,40}[)\]}\uff09]$| / \S{1,40}$")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z](?!$))", " ", name)  # timeUs is two words, mS is one
    return re.findall(r"[^\W_]+", spaced.casefold())


def time_unit_in(name: str) -> int | None:
    """Nanoseconds in the unit that ends `name`, as in t_ms, Time (s) or millis."""
    words = _words(name)
    if len(words) > 1 and words[-2] in ("milli", "micro", "nano"):
        return _UNIT_WORDS.get(words[-2] + words[-1])
    if len(words) > 1 and re.fullmatch(r"\d+(e\d*)?", words[-2]) and _SUFFIX.search(name):
        return None  # a multiple, as in Time (10 ms)
    if words and words[-1] == "elapsed":
        words.pop()
    return _UNIT_WORDS.get(words[-1]) if words else None


def states_a_unit(name: str) -> bool:
    """Whether `name` ends in a unit, be it one that we can convert or not."""
    last = "".join(_words(name)[-1:]).lstrip("0123456789")
    return bool(_SUFFIX.search(name)) or last in _OTHER_UNITS or last in _UNIT_WORDS


def is_bare_unit(name: str) -> bool:
    return len(words := _words(name)) == 1 and words[0] in _UNIT_WORDS


def time_rank(name: str) -> int | None:
    """How surely `name` is a time column's: 0 is surest, `DOUBTFUL` least, None not at all."""
    if name == "t_ns":
        return 0
    words = _words(_SUFFIX.sub("", name))
    if len(words) > 1 and words[-1] in _UNIT_WORDS:
        words = words[:-2] if words[-2] == "in" else words[:-1]
    if words == ["t"]:  # a capital may be a temperature or a torque
        return 1 if name.startswith("t") or time_unit_in(name) else DOUBTFUL
    if len(words) == 1 and words[0] in _TIME_WORDS:
        return 2
    if len(words) == 1 and words[0] in _UNIT_WORDS:
        if len(words[0]) > 3 and words[0].endswith("s"):
            return 3
        # Alone, s is as likely a distance, h a height, and min a minimum.
        return DOUBTFUL if words[0] in _BARE_UNITS else None
    if words == ["x", "value"]:  # as LabVIEW writes it
        return DOUBTFUL
    if _TIME_WORDS.intersection(words) and not _SPAN_WORDS.intersection(words):
        return 4
    return None


def names_time(names: Sequence[str]) -> bool:
    return any(time_rank(name) is not None for name in names)


def unique_names(header: Sequence[str]) -> list[str]:
    """A distinct name for each column: column3 for a nameless one, x_2 for a second x."""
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
    """The column that the setting `key` means: by its exact name, or else by the only near one."""
    if wanted in names:
        return names.index(wanted)
    for loosen in (_undecorated, _without_unit, lambda name: _without_unit(name).casefold()):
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
    return name.strip().removeprefix("'").removeprefix("- ")


def _without_unit(name: str) -> str:
    return _SUFFIX.sub("", _undecorated(name)).strip()


def _same_unit(wanted: str, name: str) -> bool:
    asked, given = _SUFFIX.search(wanted), _SUFFIX.search(name)
    return not asked or (given is not None and _words(asked[0]) == _words(given[0]))
