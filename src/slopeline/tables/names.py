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
        10**3: "us μs usec usecs μsec micros microsec microsecond microseconds мкс 微秒",
        10**6: "ms msec msecs millis millisec millisecond milliseconds мс 毫秒",
        10**9: "s sec secs second seconds sek sekunden secondes segundos сек 秒",
        60 * 10**9: "min mins minute minutes minuten minutos мин",
        3600 * 10**9: "h hr hrs hour hours stunden heures horas",
    }.items()
    for word in words.split()
}
_BARE_UNITS = {"ms", "us", "μs", "ns", "sec", "second", "msec", "usec"}
_OTHER_UNITS = {"tick", "ticks", "days", "years", "frames", "samples", "cycles", "ps", "fs"}
_OTHER_UNITS |= {"day", "weeks", "year", "frame", "counts", "jd", "mjd"}
_PREFIXES = {"milli": 10**6, "micro": 10**3, "mikro": 10**3, "nano": 1}
_PREFIXED = re.compile(f"({'|'.join(_PREFIXES)})(?:se[ckg].*)?")  # seconds, in most languages
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "ts", "stamp", "datetime", "elapsed"}
_TIME_WORDS |= {"epoch", "uptime", "zeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd"}
_TIME_WORDS |= {"tid", "czas", "время", "时间", "時間", "時刻", "시간"}
# These make a name a length of time, not a point in it.
_SPAN_WORDS = {"delta", "step", "diff", "interval", "period", "duration", "exposure", "cycle"}
_SUFFIX = re.compile(r"[(\[{\uff08][^()\[\]{}]{0,40}[)\]}\uff09]$| / \S{1,40}$")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z](?!$))", " ", name)  # timeUs is two words, mS is one
    spaced = re.sub(r"^(time|timestamp)(?=[mun]s$)", r"\1 ", spaced.casefold())
    return re.findall(r"[^\W_]+", spaced)


def _unit_of(word: str) -> int | None:
    return _PREFIXES[match[1]] if (match := _PREFIXED.fullmatch(word)) else _UNIT_WORDS.get(word)


def time_unit_in(name: str) -> int | None:
    """Nanoseconds in the unit that `name` states, as in t_ms, Time (s), millis or ms_since_boot."""
    words = _words(name)
    for k, word in reversed(list(enumerate(words))):
        unit = _unit_of(word)
        plain = words[k + 1 : k + 2] in ([], ["elapsed"], ["since"]) or _bracketed(word, name)
        # Elsewhere, the s of "robot's time" and the min of min_time are no units.
        if unit and (plain or (len(word) > 1 and unit <= 10**9)):
            before = words[k - 1] if k else ""
            if before in _PREFIXES:
                return _PREFIXES[before]
            # A multiple, as in Time (10 ms) or time_100_ns, is not the unit itself.
            multiple = r"\d+(e\d*)?" if _SUFFIX.search(name) else r"\d+0"
            return None if re.fullmatch(multiple, before) else unit
    return None


def _bracketed(word: str, name: str) -> bool:
    return f"({word})" in name or f"[{word}]" in name


def states_a_unit(name: str) -> bool:
    """Whether `name` holds a unit, be it one that we can convert or not."""
    words = [word.lstrip("0123456789") for word in _words(name)]
    other = _OTHER_UNITS.intersection(words[-1:]) and "of" not in words  # as in time_of_day
    known = any(_unit_of(word) for word in words if len(word) > 1 or word == words[-1])
    return bool(_SUFFIX.search(name) or other or known)


def is_fraction_of(name: str, seconds: str) -> bool:
    """Whether the names are those of a stamp in two parts, like stamp.nanosec and stamp.sec."""
    part, whole = _words(name), _words(seconds)
    if not part or not whole or part[:-1] != whole[:-1] or _unit_of(whole[-1]) != 10**9:
        return False
    return (_unit_of(part[-1]) or 10**9) < 10**9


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
