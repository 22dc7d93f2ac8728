"""Prefers the timestamp in a ROS message's header to its time of arrival."""

from contextlib import suppress
from itertools import pairwise
from statistics import median_low

from slopeline.errors import SettingError
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.names import HEADER_STAMP
from slopeline.formats.tables.reader import Request
from slopeline.formats.tables.time.finder import TimeFinder
from slopeline.formats.tables.time.stamps import TimeColumn
from slopeline.frame import SECOND

_MOST_SKEW = 10 * SECOND  # header against arrival; more means that the clocks differ


def topic_clocks(layout: Layout, file: str, first: TimeColumn) -> dict[int, TimeColumn]:
    """In a merged log, return the clock of each column whose topic has header timestamps."""
    clocks: dict[int, TimeColumn] = {}
    for name in layout.names:
        if match := HEADER_STAMP.search(name):
            with suppress(SettingError):
                clock = TimeFinder(layout, file, Request(time=name), merged=True).clock
                if clock and clock.tick_ns and _tracks_arrival(layout, first, clock):
                    topic = name[: match.start()]
                    clocks |= {k: clock for k, n in enumerate(layout.names) if n.startswith(topic)}
    return clocks


def _tracks_arrival(layout: Layout, first: TimeColumn, other: TimeColumn) -> bool:
    """Tell whether the timestamps rise with each message, and stay near the times of arrival."""
    pairs = ((first.read_row(row), other.read_row(row)) for row in layout.sample)
    times = [(a, b) for a, b in pairs if a is not None and b is not None]
    rises = [b > a for (_, a), (_, b) in pairwise(times)]
    is_increasing = sum(rises) > 0.95 * len(rises)
    return is_increasing and median_low(abs(a - b) for a, b in times) < _MOST_SKEW
