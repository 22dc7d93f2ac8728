"""Measures how long a live join holds each feed's rows, and reports a wait that lasts.

It only reads the join's queues on a timer, so it costs a sample nothing. A row's arrival is
interpolated between two ticks, which makes a wait right to about a tick or a sample period.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from statistics import median

from slopeline.engine import NEVER
from slopeline.errors import Report
from slopeline.frame import SECOND
from slopeline.sync.join import Port

_TOLERATED = 0.05  # seconds of waiting, beyond what the rates and the filters explain
_LASTING = 2.0  # seconds for which every row must wait so long; a stall is over sooner
_LEAST_ROWS = 3  # that must have been seen to wait
_RECENT = 200  # ticks that the statistics cover
_MOST_ARRIVALS = 1 << 14  # ticks
_SETTLED = 10  # ticks in a row, which show that two feeds are in step
_MOST_DRIFT = 0.002  # seconds a second; a wait that grows faster is no crystal's fault


class _Queue:
    """Follows one input's rows from tick to tick. Times are in seconds, and stamps in ns."""

    def __init__(self, port: Port) -> None:
        self.port = port
        self.newest = NEVER  # stamp
        self.has_new_rows = self.was_idle = self.has_moved = False
        self.age = 0.0  # of the oldest row that waits
        self.ages: deque[float] = deque(maxlen=_RECENT)
        self._left = NEVER  # the stamp of the last row that has left
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=_MOST_ARRIVALS)  # stamp, time

    def look(self, before: float, now: float) -> None:
        """Note what has come and gone since the tick at `before`, and update `age`."""
        rows, arrivals = self.port.input, self._arrivals
        newest = rows.frames[-1].t.item(-1) if rows.frames else rows.last
        self.was_idle, self.has_new_rows = not self.has_new_rows, newest != self.newest
        self.has_moved, self._left = self.has_new_rows or rows.last != self._left, rows.last
        if newest < self.newest:  # its clock was reset
            arrivals.clear()
        elif self.has_new_rows and self.was_idle and self.newest != NEVER:
            arrivals.append((self.newest, before))
        if self.has_new_rows:
            arrivals.append((newest, now))
        self.newest = newest
        self.age = now - self._arrival(rows.head) if rows.frames else 0.0

    def step(self) -> float:
        """Return the longest sample period of the input and of what feeds it, in seconds."""
        streams = [feed.latest.stream for feed in self.port.feeds if feed.latest is not None]
        return max((s.step for s in (self.port.input.stream, *streams) if s), default=0) / SECOND

    def source_stamp(self) -> int:
        """Return the newest stamp upstream, which a centered filter may still be holding."""
        frames = (feed.latest for feed in self.port.feeds)
        return max([self.newest, *(frame.t.item(-1) for frame in frames if frame is not None)])

    def _arrival(self, stamp: int) -> float:
        """Interpolate the time at which the row with this stamp came."""
        place = min(bisect_left(self._arrivals, (stamp,)), len(self._arrivals) - 1)
        (first, began), (last, ended) = self._arrivals[max(place - 1, 0)], self._arrivals[place]
        if not first < stamp < last:
            return ended
        return began + (ended - began) * (stamp - first) / (last - first)


class _Pair:
    """Judges whether the rows of `early` keep waiting for the feed of `late`."""

    def __init__(self, early: _Queue, late: _Queue) -> None:
        self._early, self._late = early, late
        self._leads: list[float] = []  # seconds by which each new row was ahead, in this spell
        self._ages: list[float] = []
        self._since = 0.0  # when the spell began
        self._late_has_run = False
        self._ticks_in_step = 0
        self._in_step_at: float | None = None
        self._came_suddenly: bool | None = None  # decided at the first warning

    def judge(self, now: float, tick: float) -> str | None:
        """Return a warning once every row has waited too long for `_LASTING` seconds."""
        early, late = self._early, self._late
        if late.newest == NEVER or late.port.input.paused or early.port.input.paused:
            self._leads.clear()
            return None
        if early.has_new_rows:
            self._note((early.newest - late.source_stamp()) / SECOND, now, tick)
        if not self._leads:
            return None
        self._ages += [early.age] * bool(early.age)
        self._late_has_run |= late.has_new_rows
        if now - self._since < _LASTING or len(self._leads) < _LEAST_ROWS:
            return None
        lead, self._leads = median(self._leads[-_SETTLED:]), []
        # Feeds that run faster than real time are far apart in stamps, yet hardly wait.
        if not (self._late_has_run and self._ages and median(self._ages) > _TOLERATED):
            return None
        if self._came_suddenly is None:
            since = self._in_step_at
            self._came_suddenly = since is not None and _MOST_DRIFT * (now - since) < _TOLERATED / 2
        return self._warning(max(self._ages[-2 * _SETTLED :]), lead)

    def _note(self, lead: float, now: float, tick: float) -> None:
        """Start, extend or end a spell, by the seconds that the newest row is ahead."""
        # A feed that comes in bursts has fallen behind again by the time of the tick.
        excess = lead - self._late.step() - tick * self._late.was_idle
        self._ticks_in_step = self._ticks_in_step + 1 if excess < _TOLERATED / 2 else 0
        if self._ticks_in_step >= _SETTLED:
            self._in_step_at, self._came_suddenly = now, None
        if excess <= _TOLERATED:
            self._leads.clear()
            return
        if not self._leads:
            self._since, self._ages, self._late_has_run = now, [], False
        self._leads.append(lead)

    def _warning(self, wait: float, lead: float) -> str:
        early, late = (repr(each.port.input.name) for each in (self._early, self._late))
        what = (
            f"the rows of {early} wait {wait * 1000:.0f} ms for {late}, whose stamps are "
            f"{lead * 1000:.0f} ms behind."
        )
        if self._came_suddenly:
            return (
                f"{what} They were in step before, so {late} seems to be late: check its sender "
                "and its link. If it is on time, a clock has jumped: synchronise the senders."
            )
        return (
            f"{what} Their clocks seem to disagree, which also pairs the wrong samples: stamp both "
            f"from one clock, or synchronise the senders. If they agree, {late} always comes late: "
            "check its link, or give it a sink of its own."
        )


class WaitMonitor:
    """Watches the live inputs of one join. Branches of the same sources wait by design."""

    def __init__(self, ports: Sequence[Port], report: Report) -> None:
        self._report = report
        self._now = 0.0
        queues = [_Queue(port) for port in ports if port.plan.live]
        self._queues = queues if len({tuple(q.port.plan.sources) for q in queues}) > 1 else []
        self._pairs = [
            _Pair(early, late)
            for early in self._queues
            for late in self._queues
            if not set(late.port.plan.sources) <= set(early.port.plan.sources)
            and not late.port.plan.lags_unseen
        ]

    def tick(self, seconds: float) -> None:
        """Sample the queues, `seconds` after the last tick."""
        before, self._now = self._now, self._now + seconds
        for queue in self._queues:
            queue.look(before, self._now)
        if any(queue.has_moved for queue in self._queues):
            for queue in self._queues:
                if queue.has_moved or queue.age:
                    queue.ages.append(queue.age)
        for pair in self._pairs:
            if warning := pair.judge(self._now, seconds):
                self._report("long_waits", warning)

    def summary(self) -> dict[str, dict[str, float]]:
        """Return the median and the 99th percentile of each input's wait, in microseconds."""
        waits = {}
        for queue in self._queues:
            if any(ordered := sorted(queue.ages)):
                middle, p99 = ordered[len(ordered) // 2], ordered[len(ordered) * 99 // 100]
                waits[queue.port.input.name] = {"median": middle * 1e6, "p99": p99 * 1e6}
        return waits
