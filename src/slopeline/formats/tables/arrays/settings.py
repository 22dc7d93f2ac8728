"""Matches a file's scalars and attributes, such as a sample rate, to its arrays."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from slopeline.formats.tables.arrays.leaf import ArrayPath
from slopeline.formats.tables.time.stated import Setting, stated_rate
from slopeline.ingest.time_names import time_rank, words_in

_NO_TIME = re.compile(r"start|x_?(0|zero)", re.I)  # may be an index or an initial state


@dataclass(frozen=True)
class _Rate:
    key: str
    of: frozenset[str]  # the words that say what it is the rate of
    setting: Setting  # without those words

    @property
    def is_of_samples(self) -> bool:
        """Whether it is a sample rate, and not a signal such as `yaw_rate`."""
        return words_in(self.setting[0]) != ["rate"]


class ArraySettings:
    """Looks up an array's rate. Each of `settings` comes with the path of its owner."""

    def __init__(
        self, settings: Sequence[tuple[ArrayPath, Setting]], arrays: Sequence[ArrayPath]
    ) -> None:
        self._is_alone = len(arrays) == 1
        self._names: dict[ArrayPath, set[str]] = defaultdict(set)  # the words in a group's names
        for place in arrays:
            for depth in range(len(place)):
                self._names[place[:depth]].update(_words(place[depth:]))
        owned: dict[ArrayPath, list[Setting]] = defaultdict(list)
        numbers = {(*owner, key) for owner, (key, _) in settings}
        for owner, setting in settings:
            # A starting time may carry the rate of its group.
            is_start = owner in numbers and time_rank(owner[-1]) is not None
            if not _NO_TIME.fullmatch(setting[0]):
                owned[owner[:-1] if is_start else owner].append(setting)
        self._rates = {owner: list(_rates_in(own)) for owner, own in owned.items()}
        self._plain: dict[ArrayPath, tuple[Setting, ...]] = {}  # of each owner that states a rate
        for owner, rates in self._rates.items():
            named = {rate.key for rate in rates if rate.of and rate.of <= self._names[owner]}
            plain = tuple(setting for setting in owned[owner] if setting[0] not in named)
            if any(not rate.of for rate in rates) or stated_rate(plain):
                self._plain[owner] = plain

    def of(self, place: ArrayPath) -> tuple[Setting, ...]:
        """Return the nearest settings that state a rate, preferring a name like `fs_emg`."""
        group, named = self._nearest(place)
        return tuple(rate.setting for rate in named) or self._plain.get(group, ())

    def named_rate(self, place: ArrayPath) -> str | None:
        return next((rate.key for rate in self._nearest(place)[1]), None)

    def rival_rate(self, place: ArrayPath) -> str | None:
        """Return the key of a second rate that could also be this array's."""
        group, named = self._nearest(place)
        for rate in self._rates[group] if group in self._plain and not named else ():
            if rate.is_of_samples:  # and named after no array
                may_be = not self._is_alone and not rate.of <= self._names[group]
            else:
                may_be = bool(rate.of) and rate.of <= _words(place[len(group) :])
            if may_be and not stated_rate([*self._plain[group], rate.setting]):
                return rate.key
        return None

    def _nearest(self, place: ArrayPath) -> tuple[ArrayPath, list[_Rate]]:
        for depth in reversed(range(len(place) + 1)):
            group, words = place[:depth], _words(place[depth:])
            rates = self._rates.get(group, ())
            named = [rate for rate in rates if rate.of and rate.of <= words and rate.is_of_samples]
            if named or group in self._plain:
                return group, [rate for rate in named if not any(rate.of < x.of for x in named)]
        return (), []


def _rates_in(settings: list[Setting]) -> Iterator[_Rate]:
    for key, value in settings:
        words = [word for word in words_in(key[:80]) if word != "hz"]
        ways: list[tuple[list[str], str]] = [([], key)]
        ways += [(words[:k], " ".join(words[k:])) for k in range(1, len(words))]
        ways += [(words[k:], " ".join(words[:k])) for k in reversed(range(1, len(words)))]
        for of, rest in ways:
            if stated_rate([(rest, value)], plain=True):
                yield _Rate(key, frozenset(of), (rest, value))
                break


def _words(place: ArrayPath) -> set[str]:
    return set(words_in(" ".join(place)))
