"""Reads a log whose channels come in groups, each with times of its own."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from slopeline.errors import SettingError, printable
from slopeline.formats.tables.arrays.table import Arrays, ArrayTable, Columns, sliced
from slopeline.formats.tables.layout import MAX_COLUMNS, too_many_columns
from slopeline.formats.tables.names import find_column, unique_names
from slopeline.formats.tables.reader import EMPTY_CHUNK, Chunk, Reader, Request, choose_topic

_MOST_GROUPS = 32  # that are read without being asked for


@dataclass(eq=False)
class Group:
    """Columns that were sampled together. The first is their time, or another axis."""

    topic: str
    names: list[str]
    rows: int
    columns: Callable[[slice, Sequence[int]], Columns]
    tick: int  # the nanoseconds in the first column's unit, or 0 if it is no time
    units: Sequence[str] = ()
    prefix: str = ""  # for its channels' names, when other groups are read with it
    notes: list[str] = field(default_factory=list)


def read_groups(
    groups: Sequence[Group], file: str, kind: str, noun: str, request: Request
) -> Reader:
    """Read the groups that `topic` and `columns` choose. `noun` is the format's word for one."""
    groups = [group for group in groups if group.rows > 1 and len(group.names) > 1]
    if request.topic is not None or not groups:
        groups = _of_topic(groups, request.topic, file, noun)
    names = _channel_names(groups)
    if request.columns:
        names = _chosen(names, request.columns, file)
    used = list(dict.fromkeys(group for group, _ in names.values()))
    if len(used) > 1 and (
        request.time
        or request.axis
        or request.rate
        or not all(group.tick for group in used)
        or (len(used) > _MOST_GROUPS and not (request.topic or request.columns))
    ):
        choose_topic(None, [group.topic for group in used], file, noun)
    if len(names) > MAX_COLUMNS:
        raise too_many_columns(file)
    if len(used) > 1:  # they could each ask for another stretch
        request = replace(request, stretch=None)
    tables = []
    for group in used:
        own = {k: name for name, (owner, k) in names.items() if owner is group}
        tables.append(_table(group, own, file, kind, request))
    return tables[0] if len(tables) == 1 else _Merged(tables, list(names))


def _of_topic(groups: Sequence[Group], topic: str | None, file: str, noun: str) -> list[Group]:
    """Return the group of that name, or else all under it: /arm has /arm/q, and IMU has IMU[0]."""
    topics: dict[str, list[Group]] = {}
    for group in groups:
        topics.setdefault(group.topic, []).append(group)
    stem = (topic or "").strip("/").casefold()
    if stem not in (name.strip("/").casefold() for name in topics):
        starts = f"{stem}/", f"{stem}["
        if under := [g for g in groups if g.topic.lstrip("/").casefold().startswith(starts)]:
            return under
    return topics[choose_topic(topic, topics, file, noun)]


def _channel_names(groups: Sequence[Group]) -> dict[str, tuple[Group, int]]:
    """Name each channel uniquely. Return the group and the column of each."""
    places = [(group, k) for group in groups for k in range(1, len(group.names))]
    names = [group.prefix * (len(groups) > 1) + group.names[k] for group, k in places]
    counts = Counter(names)
    for n, (group, _) in enumerate(places):
        if counts[names[n]] > 1 and len(groups) > 1:
            names[n] = f"{group.topic}.{names[n]}"
    return dict(zip(unique_names(names), places, strict=True))


def _chosen(
    names: dict[str, tuple[Group, int]], columns: Sequence[str], file: str
) -> dict[str, tuple[Group, int]]:
    known, chosen = list(names), {}
    for wanted in columns:
        name = known[find_column("columns", wanted, known, file)]
        if name in chosen:
            raise SettingError("columns", printable(f"names {name!r} twice. Name it once."))
        chosen[name] = names[name]
    return chosen


def _table(
    group: Group, channels: dict[int, str], file: str, kind: str, request: Request
) -> ArrayTable:
    """Make a table of a group's axis, and of `channels`, which has their names by column."""
    key, named = ("axis", request.axis) if request.axis else ("time", request.time)
    axis = find_column(key, named, group.names, file) if named else 0
    channels = {k: name for k, name in channels.items() if k != axis}
    columns = [axis, *channels]
    names = unique_names([*channels.values(), group.names[axis]])
    names.insert(0, names.pop())
    arrays = Arrays(
        names,
        group.rows,
        sliced(group.rows, lambda rows, wanted: group.columns(rows, [columns[k] for k in wanted])),
        units={name: group.units[k] for name, k in zip(names, columns, strict=True) if group.units},
        notes=group.notes,
        ticks={names[0]: group.tick} if group.tick and not axis else {},
    )
    is_time = not request.axis and (group.tick or request.time or request.time_unit)
    time, other = (names[0], None) if is_time else (None, names[0])
    own = replace(request, time=time, axis=other, columns=names[1:] or None, topic=None)
    return ArrayTable(arrays, file, kind, own)


class _Merged(Reader):
    """Reads tables side by side, each as a signal of its own, and keeps them level in time."""

    def __init__(self, tables: list[ArrayTable], names: list[str]) -> None:
        super().__init__()
        self._tables, self.names = tables, tuple(names)
        place = {name: k for k, name in enumerate(names)}
        self._places = [tuple(place[name] for name in table.names) for table in tables]
        self.signals = [
            tuple(places[k] for k in signal)
            for table, places in zip(tables, self._places, strict=True)
            for signal in table.signals or [tuple(range(len(places)))]
        ]
        self.choices = list(dict.fromkeys(line for table in tables for line in table.choices))
        self.choices.append("Each signal is taken at its own times.")

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in heapq.merge(*map(self._chunks, range(len(self._tables))), key=_start):
            self.progress = sum(table.progress or 0 for table in self._tables) / len(self._tables)
            yield chunk
            yield EMPTY_CHUNK

    def _chunks(self, number: int) -> Iterator[Chunk]:
        places = self._places[number]
        for chunk in self._tables[number]:
            if len(chunk.values):
                signal = tuple(places[k] for k in chunk.signal) if chunk.signal else places
                yield replace(chunk, signal=signal, seq=None)


def _start(chunk: Chunk) -> int:
    assert chunk.t is not None
    return int(chunk.t[0])
