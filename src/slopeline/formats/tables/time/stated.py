"""Parses the sample rate, or the start and sample period, that a file states beside its data."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from slopeline.formats.tables.time.stamps import exact
from slopeline.frame import SECOND
from slopeline.ingest.time_names import UNIT_SUFFIX, time_unit_in, words_in

Setting = tuple[str, str]  # a key and its value, such as ("Update Rate", "100.0Hz")

_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_VALUE = re.compile(rf"({_NUMBER}) ?([^\W\d][\w/]*)?")
_KEY = r"[^\W\d][^,;:=\t|]{0,60}?"
_KEY_AND_VALUE = re.compile(rf"(?<!\w)({_KEY})([:=,;\t| ]+)({_VALUE.pattern})(?![\w.:/-])")
# The first match wins: a camera's rate need not be that of the rows.
_RATE_KEYS = (
    re.compile(
        r"(export frame|sampl(e|ing)|data|update|output|scan|acquisition|frame) ?"
        r"(rate|freq|frequency)|fs|fps|s ?rate|sfreq|rate"
    ),
    re.compile(r".* (sampl(e|ing)|frame) (rate|freq|frequency)"),
)
_STEP_KEY = re.compile(
    r"(sampl(e|ing)|time) ?(interval|period|step|increment)|sampl(e|ing) time"
    r"|increment|[xt] ?incr?|t ?interval|dt|delta [xt]"
)
_START_KEY = re.compile(r"(t ?)?start|starting time|[xt]0|x ?zero")
_OTHER_RATE = re.compile(r"decimat|(down|sub|re)-?sampled|original", re.I)  # not the rows' rate
_HERTZ = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9}
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|fps|sps|sa?/s(?:ec)?|samples/s(?:ec|econd)?)|")


@dataclass(frozen=True)
class StatedRate:
    step: Fraction  # nanoseconds
    start: Fraction | None
    key: str

    @property
    def rate(self) -> float:
        return float(SECOND / self.step)


def settings_in(line: str, delimiter: str) -> Iterator[Setting]:
    """Yield each key in a line of a preamble that has a number after it, with that number."""
    line = line[:2000].replace('"', "")
    if _OTHER_RATE.search(line):
        return
    if delimiter == ",":  # which then ends a value, unless it stands in a remark
        line = re.sub(r"^([^:=]*)$", lambda whole: whole[0].replace(",", "\t"), line)
        line = re.sub(r"(,[-+\d.eE]+),", "\\1\t", line)
    for match in _KEY_AND_VALUE.finditer(line):
        yield match[1].strip(), match[3]


def stated_rate(settings: Iterable[Setting], plain: bool = False) -> StatedRate | None:
    """Return the rate in `settings`, or None if they state none or disagree.

    With `plain`, a qualified key such as "camera frame rate" is ignored.
    """
    settings = list(settings)
    # Alone, a frequency may be that of the signal.
    counted = any(key.startswith("NO_OF_") for key, _ in settings)
    has_start = any(_START_KEY.fullmatch(key.casefold()) for key, _ in settings)
    rate_keys = _RATE_KEYS[:1] if plain else _RATE_KEYS
    steps: dict[int, dict[Fraction, str]] = {}
    start = None
    for key, value in settings:
        match = _VALUE.fullmatch(value.strip())
        if not match or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            continue
        if (number := exact(match[1].replace(",", "."))) is None:
            continue
        suffix = UNIT_SUFFIX.search(key)
        unit = match[2] or (suffix[0].strip("()[]{} /") if suffix else "")
        words = words_in(UNIT_SUFFIX.sub("", key))
        if len(words) > 1 and not unit and words[-1] in ("hz", "s", "ms", "us"):
            unit = words.pop()
        name = " ".join(words)
        tick = time_unit_in(unit) if unit else SECOND
        ranks = [k for k, keys in enumerate(rate_keys) if keys.fullmatch(name)]
        if ranks or (counted and key == "FREQUENCY"):
            if (hertz := _RATE_UNIT.fullmatch(unit)) and number > 0:
                step = SECOND / (number * _HERTZ[(hertz[1] or "").replace("K", "k")])
                steps.setdefault(min(ranks, default=0), {})[step] = key
        elif (_STEP_KEY.fullmatch(name) or key == "Ts") and tick and number > 0:
            # A bare 10 may be milliseconds, but an axis that is given as 1.0e+01 is in seconds.
            if unit or number < 1 or (has_start and "e" in match[1].lower()):
                steps.setdefault(0, {})[number * tick] = key
        elif _START_KEY.fullmatch(name) and tick and abs(number * tick) < 2**61:
            start = number * tick
    best = steps[min(steps)] if steps else {}
    if not best or max(best) > min(best) * Fraction(1001, 1000) or max(best) > 10**15:
        return None
    step = min(best, key=lambda each: (SECOND / each).denominator)
    return StatedRate(step, start, best[step]) if step > Fraction(1, 10**9) else None
