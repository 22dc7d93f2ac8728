"""Groups the arrays of a file into tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import SettingError
from slopeline.formats.tables.arrays.clocks import rival_clocks, split_by_clock, starts_with_time
from slopeline.formats.tables.arrays.leaf import ArrayPath, Leaf, Metadata, as_text, field_of
from slopeline.formats.tables.arrays.settings import ArraySettings
from slopeline.formats.tables.arrays.table import Arrays, Columns, skipped_note, sliced
from slopeline.formats.tables.cells import quoted
from slopeline.formats.tables.layout import MAX_COLUMNS
from slopeline.formats.tables.reader import Request, choose_topic
from slopeline.formats.tables.time.stated import Setting, stated_rate
from slopeline.ingest.time_names import DOUBTFUL, time_rank

_FEWEST_ROWS = 8  # a shorter array is taken for a calibration or the like, if there are longer ones
_NOT_SAMPLES = ("string", "categorical", "function_handle", "missing")  # of MATLAB's classes
_LONGEST_TEXT = 1024  # bytes; a longer cell is no number, date or label


class ArrayTree:
    """Collects a file's arrays. Call `add` for each, and then `table`."""

    def __init__(self) -> None:
        self._leaves: list[Leaf] = []
        self._settings: list[tuple[ArrayPath, Setting]] = []
        self._has_object = False
        self.skipped: list[str] = []

    def add(self, place: ArrayPath, array: Any, about: Metadata = Metadata()) -> None:  # noqa: B008
        """Add a NumPy-like array. A scalar is kept as a setting, such as a rate."""
        for inner, dtype, shape, get in _fields(place, array):
            is_text = dtype.kind in "SU" and len(shape) == 1 and dtype.itemsize <= _LONGEST_TEXT
            if dtype.kind not in "biufMm" and not is_text:
                self.skipped += [".".join(inner)] * bool(shape)
            elif math.prod(shape) == 1:
                self.add_setting(inner, get(()))
            elif math.prod(shape):
                is_date = dtype.kind in "Mm" or bool(about.tick)
                self._leaves.append(Leaf(inner, shape, get, is_date, about))

    def add_setting(self, place: ArrayPath, value: Any) -> None:
        self._settings.append((place[:-1], (place[-1] if place else "", as_text(value)[:100])))

    def add_settings(self, owner: ArrayPath, attributes: Mapping[str, NDArray[Any]]) -> None:
        for key, value in attributes.items():
            if value.size == 1:
                self.add_setting((*owner, key), value)

    def add_object(self, place: ArrayPath, kind: str) -> None:
        """Skip an object of a MATLAB class. `table` warns of one that may hold samples."""
        self.skipped.append(".".join(place))
        self._has_object |= kind not in _NOT_SAMPLES

    def table(self, request: Request, file: str) -> Arrays:
        topic = request.topic
        if self._has_object:
            problem = (
                f"{file} has an object such as a table or a timeseries, which only MATLAB can "
                "open. Save plain arrays, or use `writetable`."
            )
            if not self._leaves:
                raise SettingError("path", problem)
            request.report("ignored_fields", problem)
        settings = ArraySettings(self._settings, [leaf.place for leaf in self._leaves])
        tables, usual = self._tables(settings)
        name = choose_topic(topic, usual if topic is None else tables, file, "group")
        leaves = tables[name]
        root = _common_prefix([leaf.place[:-1] for leaf in leaves])
        own = {leaf: ".".join(leaf.place[len(root) :]) for leaf in leaves}
        names: list[str] = []
        for leaf in leaves:
            numbered = (f"{own[leaf]}.{k}" if own[leaf] else "" for k in range(leaf.width))
            names += [own[leaf]] if leaf.width == 1 else numbered
        units = {own[leaf]: leaf.about.unit for leaf in leaves}
        notes = [f"Reading the group {name!r}."] * (len(usual) > 1)
        others = [".".join(leaf.place) for leaf in self._leaves if leaf not in own]
        left = self.skipped + (others if topic is None else [])
        notes += skipped_note("Arrays of another length or kind", left)
        clocks = [leaf for leaf in leaves if leaf.is_time]
        if request.time is request.axis is None:
            _refuse_rival_clocks(leaves, name, file)
        if not (clocks or request.time or request.axis or request.rate):
            _refuse_rival_rates(leaves, settings, file)
            if key := settings.named_rate(leaves[0].place):
                notes.append(f"The rate comes from {quoted(key)}.")
        near = list(dict.fromkeys(s for leaf in leaves for s in settings.of(leaf.place)))
        rows = max((leaf.about.written or leaf.shape)[leaf.axis] for leaf in leaves)
        header = None
        if len(leaves) == 1 and leaves[0].width > 1:
            rate = request.rate or (stated.rate if (stated := stated_rate(near)) else None)
            if not leaves[0].place or starts_with_time(leaves[0], rate):
                header = [""] * len(names)
        elif clocks and all(leaf.is_t_prefixed for leaf in clocks):
            header = ["time" if n == own[_likeliest(clocks)] else n for n in names]
        arrays = Arrays(
            names, rows, sliced(rows, _column_reader(leaves)), near, units, header, notes
        )
        arrays.ticks = {own[leaf]: leaf.about.tick for leaf in leaves if leaf.about.tick}
        arrays.not_channels = tuple(own[leaf] for leaf in leaves if leaf.about.is_index)
        return arrays

    def _tables(self, settings: ArraySettings) -> tuple[dict[str, list[Leaf]], list[str]]:
        """Return every table by its topic, and the topics to offer when none is given."""
        groups = self._groups(settings)
        tables: dict[str, list[Leaf]] = {}
        ranks = {}
        for time_group, leaves in groups:
            is_alone = (
                time_group is not None and sum(other == time_group for other, _ in groups) == 1
            )
            signal = next((x for x in leaves if not (x.is_time or x.about.is_index)), None)
            name = "/".join(time_group if time_group and is_alone else (signal or leaves[0]).place)
            tables[name] = leaves
            is_series = any(leaf.about.is_series for leaf in leaves)
            is_long, is_timed = leaves[0].rows >= _FEWEST_ROWS, time_group is not None or is_series
            ranks[name] = signal is not None, is_series, is_long, is_timed
        usual = [name for name in tables if ranks[name] == max(ranks.values())]
        for leaves in sorted(
            tables.values(), key=lambda own: not any(x.about.is_series for x in own)
        ):
            inner: dict[str, list[Leaf]] = defaultdict(list)
            for leaf in leaves:
                for depth in range(1, len(leaf.place) + 1):
                    inner["/".join(leaf.place[:depth])].append(leaf)
            times = [leaf for leaf in leaves if leaf.is_time]
            times = rival_clocks(leaves) or ([_likeliest(times)] if times else [])
            for name, own in inner.items():
                tables.setdefault(name, own if any(x.is_time for x in own) else times + own)
        return tables, usual

    def _groups(self, settings: ArraySettings) -> list[tuple[ArrayPath | None, list[Leaf]]]:
        """Return the arrays of each table, with the group that holds their time vector.

        An array takes the nearest time vector of its dimension, or else of its length. Those that
        have none are grouped by length and rate.
        """
        has_dimensions = all(leaf.about.dimensions for leaf in self._leaves)

        def along(leaf: Leaf, axis: int) -> tuple[str, int]:
            return leaf.about.dimensions[axis] if has_dimensions else "", leaf.shape[axis]

        clocks = {(x.place[:-1], along(x, x.axis)) for x in self._leaves if x.is_time}
        groups: dict[tuple[ArrayPath | None, tuple[str, int]], list[Leaf]] = defaultdict(list)
        for leaf in self._leaves:
            time_groups = (leaf.place[:depth] for depth in reversed(range(len(leaf.place))))
            fits = ((time_group, axis) for time_group in time_groups for axis in leaf.axes)
            time_group, leaf.axis = next(
                (fit for fit in fits if (fit[0], along(leaf, fit[1])) in clocks), (None, leaf.axis)
            )
            if leaf.width <= MAX_COLUMNS // 4 or len(self._leaves) == 1:  # a wider one is a picture
                groups[time_group, along(leaf, leaf.axis)].append(leaf)
        for (time_group, rows), leaves in list(groups.items()):  # a time that has a group to itself
            if time_group is not None and all(x.is_time for x in leaves) and (None, rows) in groups:
                leaves += groups.pop((None, rows))
        found: list[tuple[ArrayPath | None, list[Leaf]]] = []
        for (time_group, _), leaves in groups.items():
            parts = (
                _by_rate(leaves, settings)
                if time_group is None
                else split_by_clock(leaves, len(time_group))
            )
            found += [(time_group, part) for part in parts]
        return found


def _column_reader(leaves: list[Leaf]) -> Callable[[slice, Sequence[int]], Columns]:
    """Return a function that reads some rows of some columns, and touches no other array."""
    places = [(leaf, k) for leaf in leaves for k in range(min(leaf.width, MAX_COLUMNS))]

    def read(rows: slice, wanted: Sequence[int]) -> Columns:
        columns = []
        for leaf, own in groupby((places[k] for k in wanted), lambda place: place[0]):
            block = leaf.columns(rows)
            columns += [block[k].copy() for _, k in own]
        return columns

    return read


def _refuse_rival_clocks(leaves: list[Leaf], name: str, file: str) -> None:
    if rivals := rival_clocks(leaves):
        raise SettingError(
            "time",
            f"the names in {file} do not show whether {quoted(name)} goes by "
            f"{' or '.join(quoted(leaf.name) for leaf in rivals[:5])}. "
            "Name its time with `time` (--time).",
        )


def _refuse_rival_rates(leaves: list[Leaf], settings: ArraySettings, file: str) -> None:
    for leaf in leaves:
        if key := settings.rival_rate(leaf.place):
            raise SettingError(
                "rate",
                f"{file} states several rates, and its names do not show whether {quoted(key)} is "
                f"that of {quoted(leaf.name)}. Give the samples a second with `rate` (--rate).",
            )


def _by_rate(leaves: list[Leaf], settings: ArraySettings) -> list[list[Leaf]]:
    alike, read = defaultdict(list), cache(stated_rate)
    for leaf in leaves:
        stated = read(settings.of(leaf.place))
        start = stated.start if stated and leaf.about.is_series else None
        alike[stated.step if stated else None, start].append(leaf)
    return list(alike.values())


def _likeliest(times: list[Leaf]) -> Leaf:
    ranks = {leaf: time_rank(leaf.name) for leaf in times}
    return min(times, key=lambda leaf: DOUBTFUL if (rank := ranks[leaf]) is None else rank)


def _fields(
    place: ArrayPath, array: Any
) -> Iterator[tuple[ArrayPath, np.dtype[Any], tuple[int, ...], Callable[[Any], Any]]]:
    """Yield the array itself, or each field if it is a structured array."""
    if not array.dtype.names:
        yield place, array.dtype, array.shape, array.__getitem__
    for name in array.dtype.names or ():
        yield from _fields((*place, name), field_of(array, name))


def _common_prefix(places: Sequence[ArrayPath]) -> ArrayPath:
    depth = min(map(len, places))
    while any(place[:depth] != places[0][:depth] for place in places):
        depth -= 1
    return places[0][:depth]
