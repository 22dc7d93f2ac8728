"""What the name of a field or a column says: whether it is the time, and in what unit."""

import re
from collections.abc import Sequence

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
UNIT_SUFFIX = re.compile(r"[(\[{\uff08][^()\[\]{}]{0,40}[)\]}\uff09]$| / \S{1,40}$")


def words_in(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z](?!$))", " ", name)  # timeUs is two words, mS is one
    spaced = re.sub(r"^(time|timestamp)(?=[mun]s$)", r"\1 ", spaced.casefold())
    return re.findall(r"[^\W_]+", spaced)


def _unit_of(word: str) -> int | None:
    return _PREFIXES[match[1]] if (match := _PREFIXED.fullmatch(word)) else _UNIT_WORDS.get(word)


def time_unit_in(name: str) -> int | None:
    """Return the nanoseconds in the unit that `name` states, as in t_ms, Time (s) or millis."""
    words = words_in(name)
    for k, word in reversed(list(enumerate(words))):
        unit = _unit_of(word)
        plain = words[k + 1 : k + 2] in ([], ["elapsed"], ["since"]) or _bracketed(word, name)
        # Elsewhere, the s of "robot's time" and the min of min_time are no units.
        if unit and (plain or (len(word) > 1 and unit <= 10**9)):
            before = words[k - 1] if k else ""
            if before in _PREFIXES:
                return _PREFIXES[before]
            # A multiple, as in Time (10 ms) or time_100_ns, is not the unit itself.
            multiple = r"\d+(e\d*)?" if UNIT_SUFFIX.search(name) else r"\d+0"
            return None if re.fullmatch(multiple, before) else unit
    return None


def _bracketed(word: str, name: str) -> bool:
    return f"({word})" in name or f"[{word}]" in name


def states_a_unit(name: str) -> bool:
    """Tell whether `name` holds a unit, be it one that we can convert or not."""
    words = [word.lstrip("0123456789") for word in words_in(name)]
    other = _OTHER_UNITS.intersection(words[-1:]) and "of" not in words  # as in time_of_day
    known = any(_unit_of(word) for word in words if len(word) > 1 or word == words[-1])
    return bool(UNIT_SUFFIX.search(name) or other or known)


def is_fraction_of(name: str, seconds: str) -> bool:
    """Tell whether the names are two parts of one timestamp, like stamp.nanosec and stamp.sec."""
    part, whole = words_in(name), words_in(seconds)
    if not part or not whole or part[:-1] != whole[:-1] or _unit_of(whole[-1]) != 10**9:
        return False
    return (_unit_of(part[-1]) or 10**9) < 10**9


def is_bare_unit(name: str) -> bool:
    return len(words := words_in(name)) == 1 and words[0] in _UNIT_WORDS


def time_rank(name: str) -> int | None:
    """Rank how surely `name` is a time's: 0 is surest, `DOUBTFUL` least, None not at all."""
    if name == "t_ns":
        return 0
    words = words_in(UNIT_SUFFIX.sub("", name))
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
