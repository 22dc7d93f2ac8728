"""When a ROS message was made, which beats when it arrived."""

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

_MOST_SKEW = 10 * SECOND  # between a header's stamp and its row's; more means another clock


def topic_clocks(layout: Layout, file: str, first: TimeColumn) -> dict[int, TimeColumn]:
    """In a merged log, the clock of each column whose topic has a stamp of its own."""
    clocks: dict[int, TimeColumn] = {}
    for name in layout.names:
        if match := HEADER_STAMP.search(name):
            with suppress(SettingError):
                clock = TimeFinder(layout, file, Request(time=name), merged=True).clock
                if clock and clock.tick_ns and _keeps_up(layout, first, clock):
                    topic = name[: match.start()]
                    clocks |= {k: clock for k, n in enumerate(layout.names) if n.startswith(topic)}
    return clocks


def _keeps_up(layout: Layout, first: TimeColumn, other: TimeColumn) -> bool:
    """Whether the stamps rise with each message, and stay near the times of arrival."""
    pairs = ((first.read_row(row), other.read_row(row)) for row in layout.sample)
    times = [(a, b) for a, b in pairs if a is not None and b is not None]
    rises = [b > a for (_, a), (_, b) in pairwise(times)]
    climbs = sum(rises) > 0.95 * len(rises)
    return climbs and median_low(abs(a - b) for a, b in times) < _MOST_SKEW
