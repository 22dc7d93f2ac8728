"""Groups lines into samples. A device prints a line for each sample, or one for each channel."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from slopeline.errors import Report
from slopeline.formats.messages.lines import Line
from slopeline.frame import MAX_CHANNELS

_MIN_REPEATS = 3  # lines of one shape, which show that it is data and no start-up message
_PAUSE = 200_000  # nanoseconds; lines that are closer together came at once


class LineGroups:
    """Learns from the first lines which names make a sample, and which of them comes first.

    From then on, `take` gets each sample and its arrival as soon as its last value is here.
    `interrupt` is called between samples that do not follow on.
    """

    def __init__(
        self,
        take: Callable[[dict[str, Any], int], None],
        skip: Callable[[str], None],
        interrupt: Callable[[], None],
        report: Report,
        wanted: Sequence[str] = (),
    ) -> None:
        self._take, self._skip, self._interrupt, self._report = take, skip, interrupt, report
        self._wanted = wanted
        self._early: list[tuple[Line, int]] = []
        self._early_values = 0
        self._early_breaks: set[int] = set()  # places in `_early`
        self._shapes: Counter[tuple[bool, frozenset[str]]] = Counter()
        self._names: set[str] = set()
        self._blank: dict[str, None] = {}  # a sample in which every value is missing
        self._others: set[str] = set()  # names that turned up later
        self._labelled = False
        self._first_name = ""
        self._max_skew = 0.0  # ns by which the timestamps of one sample's lines may differ
        self._sample: dict[str, Any] = {}
        self._t_ns: int | None = None
        self._arrived = 0
        self._synchronised = False

    def add(self, line: Line, arrived: int) -> None:
        if not self._names:
            self._learn(line, arrived)
        elif line.labelled != self._labelled:
            self._refuse("it is another kind of line than the first ones")
        elif not line.labelled and line.fields.keys() != self._names:
            self._refuse(f"it has {len(line.fields)} values, not {len(self._names)}")
        elif self._names.isdisjoint(line.fields):
            self._ignore(min(line.fields))
        else:
            self._gather(line, arrived)

    def break_off(self) -> None:
        """Drop the partial sample after lost lines, and wait for the next sample's first line."""
        self._sample, self._synchronised = {}, False
        self._early_breaks.add(len(self._early))

    def finish(self) -> None:
        """Emit what is pending, as the input has ended."""
        if self._early:
            self._end_learning()
        self._emit()

    def _gather(self, line: Line, arrived: int) -> None:
        leads = self._first_name in line.fields
        self._synchronised |= leads
        if not self._synchronised:
            return
        apart = abs((line.t_ns or 0) - (self._t_ns or 0)) > self._max_skew
        if leads or apart or not self._sample.keys().isdisjoint(line.fields):
            self._emit()
        if not self._sample:
            self._t_ns, self._arrived = line.t_ns, arrived
        self._sample |= line.fields
        if self._sample.keys() >= self._names:
            self._emit()

    def _emit(self) -> None:
        sample, self._sample = self._sample, {}
        if sample:
            if self._t_ns is not None:
                sample["t_ns"] = self._t_ns
            self._take(self._blank | sample, self._arrived)

    def _refuse(self, why: str) -> None:
        self.break_off()
        self._skip(why)

    def _ignore(self, name: str) -> None:
        if name not in self._others:  # the first time, it may be a garbled sample
            if len(self._others) < MAX_CHANNELS:
                self._others.add(name)
            self._refuse(f"the first lines had no {name!r}")
        elif not self._wanted:
            self._report(
                "ignored_fields",
                f"ignoring {name!r}, as the first lines lacked it. Set `columns` to take it.",
            )

    def _learn(self, line: Line, arrived: int) -> None:
        shape = line.labelled, frozenset(line.fields)
        self._early.append((line, arrived))
        self._early_values += len(line.fields)
        self._shapes[shape] += 1
        if self._shapes[shape] == _MIN_REPEATS or self._early_values > _MIN_REPEATS * MAX_CHANNELS:
            self._end_learning()

    def _end_learning(self) -> None:
        (self._labelled, names), most = self._shapes.most_common(1)[0]
        self._names = set(names)
        if self._labelled:
            for (labelled, names), count in self._shapes.items():
                if labelled and count >= min(most, 2):
                    self._names |= names
            self._names.update(self._wanted)
        early, self._early = self._early, []
        self._shapes.clear()
        usual = [item for item in early if item[0].fields.keys() <= self._names]
        self._find_first_name(usual)
        names_seen = [name for line, _ in usual for name in line.fields]
        self._blank = dict.fromkeys(names_seen[names_seen.index(self._first_name) :] + names_seen)
        for place, (line, arrived) in enumerate(early):
            if place in self._early_breaks:
                self.break_off()
                self._interrupt()
            self.add(line, arrived)

    def _find_first_name(self, early: list[tuple[Line, int]]) -> None:
        """Find the name that starts a sample: the one after the device's longest pause."""
        timed = [
            (next(iter(line.fields)), arrived if line.t_ns is None else line.t_ns)
            for line, arrived in early
        ]
        pauses: dict[str, int] = {}
        for (_, before), (name, now) in pairwise(timed):
            pauses[name] = min(pauses.get(name, now - before), now - before)
        self._first_name = timed[0][0]
        longest = max(pauses, key=pauses.__getitem__, default=self._first_name)
        if pauses.get(longest, 0) > max(2 * pauses.get(self._first_name, 0), _PAUSE):
            self._first_name = longest
        starts = [t for name, t in timed if name == self._first_name]
        self._max_skew = max(min((b - a for a, b in pairwise(starts)), default=0), 0) / 2
