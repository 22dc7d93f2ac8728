"""A block's several inputs as one stream: how long each is waited for, and how much may wait."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

from slopeline.block.standard import Upstream
from slopeline.engine import NEVER, Inlet, Input, JoinInlet, Outlet, longest_silence
from slopeline.errors import Report
from slopeline.frame import SECOND, Frame, Gap, size_of
from slopeline.sync.align import Aligner, Interleaver
from slopeline.transport.backlog import OVERLOAD_CURE, Policy

_LONE_ROWS = 100  # in a row, which show that the inputs' times differ
_MAX_ROWS = 1 << 16  # that one input may be ahead of another source's
_MAX_BYTES = 256 << 20  # that wait in a lossless join for a branch of their own source
_MAX_LAG = 60.0  # seconds by which a running feed may trail the others, and still be waited for


@dataclass
class InputPlan:
    """One input of a block, and the sources and blocks that it comes from."""

    name: str
    sources: list[str]
    live: bool
    """Whether any of its sources is."""
    upstream: list[str]
    meaning: Upstream = field(default_factory=Upstream)
    lags_unseen: bool = False
    """Whether a centered filter in another process holds its rows back."""


class Port(JoinInlet):
    """Where one input goes in."""

    def __init__(self, join: "Join", plan: InputPlan, can_wait: bool) -> None:
        super().__init__(Input(plan.name), join.aligner, join.target)
        self.plan = plan
        self.can_wait = can_wait
        """Whether its sources can be held back without starving another input."""
        self.room = asyncio.Event()
        self.room.set()
        self.feeds: Sequence[Outlet] = ()
        """What lies upstream of it in this process."""
        self.usual_rows = 0  # that wait while all is well, as one branch lags another by design
        self._join = join

    def advance(self, frame: Frame) -> None:
        if self.input.paused:
            self.input.paused = self._join.is_far_behind(frame)
        self._join.advance()

    def end(self) -> None:
        self.input.ended = self.input.paused = True
        self._join.advance()
        if all(port.input.ended for port in self._join.ports.values()):
            self._join.target.end()

    def gates(self) -> set[asyncio.Event]:
        return {self.room, *self._join.target.gates()}

    def is_silent(self) -> bool:
        if self.input.stream is None and any(feed.samples for feed in self.feeds):
            return self.silence > _MAX_LAG  # its feed runs, and a filter is filling its window
        step = self.input.stream.step if self.input.stream else 0
        # With several sources it has a join of its own, which must have its turn to wait first.
        return self.silence > longest_silence(step, self._join.patience) * len(self.plan.sources)


class Join:
    """Channels are named `<input>.<channel>`. An input with no sample at a time is missing there.

    A sink that reads the branches of one source has no use for their parts. A block that
    `needs_whole_rows` is warned if the inputs have no times in common. A silent live feed is
    waited for `patience` seconds at least, unless the block will `sift` the rows.
    """

    def __init__(
        self,
        plans: Sequence[InputPlan],
        target: Inlet,
        report: Report,
        policy: Policy,
        *,
        is_sink: bool,
        needs_whole_rows: bool,
        patience: float = 1.0,
    ) -> None:
        self.target = target
        self.patience = patience
        self._one_clock = all(plan.sources == plans[0].sources for plan in plans)
        self._sift = None if self._one_clock else plans[0].meaning.sift
        self.aligner: Aligner = Interleaver(report)
        if not self._sift or any(plan.meaning.recorded for plan in plans):
            self.aligner = Aligner(
                [],
                report,
                in_parts=not (is_sink and self._one_clock),
                lossless=policy.lossless,
                shared_resets=not any(plan.live for plan in plans),
            )
        self.ports = {}
        for plan in plans:
            shared = any(set(plan.sources) & set(p.sources) for p in plans if p is not plan)
            can_wait = not shared and (policy.lossless or not plan.live)
            self.ports[plan.name] = Port(self, plan, can_wait)
            self.ports[plan.name].is_watched = bool(self._sift)
        self._ports = list(self.ports.values())
        self.aligner.inputs += [port.input for port in self._ports]
        self._report = report
        self._policy = policy
        self._bounded = [port for port in self._ports if policy.lossless or port.can_wait]
        self._needs_whole_rows = needs_whole_rows
        self._lone_rows = 0
        self._stuck = 0.0  # seconds
        self._ticked = NEVER  # how far the rows had come at the last tick

    def advance(self) -> None:
        for frame in self.aligner.drain():
            if (kept := self._sift(frame) if self._sift else frame) is not None:
                self.target.feed(kept)
            if self.aligner.lone_rows != self._lone_rows:
                self._check_overlap()
        for port in self._bounded:
            if port.can_wait:
                (port.room.set if port.input.rows <= _MAX_ROWS else port.room.clear)()
            elif port.input.frames and port.input.rows > _rows_in(port, _MAX_BYTES):
                self._go_on_without_the_rest()
        is_full = not all(port.room.is_set() for port in self._ports)
        for port in self._ports:
            port.is_watched = bool(self._lone_rows or self._sift) or is_full

    def is_far_behind(self, frame: Frame) -> bool:
        """Tell whether a frame is too old to be a sign that its feed will ever catch up."""
        return frame.t.item(-1) < self.aligner.done - _MAX_LAG * SECOND

    def tick(self, seconds: float) -> None:
        """In a live join, give up a feed that is silent, and drop what has waited too long."""
        moved, self._ticked = self.aligner.done != self._ticked, self.aligner.done
        self._stuck = 0.0 if moved else self._stuck + seconds
        running = [port for port in self._ports if not port.input.paused]
        # If all have rows, the wait is for more of them, to tell a timestamp outlier from a jump.
        awaited = [port for port in running if not port.input.frames] or running
        waiting = any(port.input.frames for port in self._ports)
        for port in self._ports:
            if waiting and port.plan.live and port in awaited and not self._one_clock:
                port.silence += seconds
                if port.is_silent():
                    self._give_up(port)
            if port not in self._bounded:
                self._trim(port, moved)

    def _give_up(self, port: Port) -> None:
        if port.input.stream is None and not port.input.frames:
            self._report(
                "absent_inputs",
                f"{port.input.name!r} has not started, so the other inputs go on without it.",
            )
        port.input.paused = True
        self.advance()

    def _go_on_without_the_rest(self) -> None:
        slow = [p.input for p in self._ports if not (p.input.frames or p.input.paused)]
        for each in slow:
            self._report(
                "absent_inputs",
                f"{each.name!r} is {_MAX_BYTES >> 20} MiB behind the other inputs, which go on "
                "without it. Look for a block that holds its rows back.",
            )
            each.paused = True
        if slow:
            self.advance()

    def _trim(self, port: Port, moved: bool) -> None:
        waiting = port.input
        if moved and self._one_clock:
            port.usual_rows = min(max(port.usual_rows, waiting.rows), 16 * _MAX_ROWS)
        while len(waiting.frames) > 1 and waiting.rows > self._most_rows(port):
            why = f"samples of {waiting.name!r} waited too long for its other inputs."
            cure = OVERLOAD_CURE if self._one_clock else "Check that the feeds' clocks agree."
            waiting.rows -= (rows := len(waiting.frames.popleft()))
            waiting.interrupt()
            self._report("lost", f"{why} {cure}", rows)

    def _most_rows(self, port: Port) -> float:
        if not self._one_clock:
            return min(_MAX_ROWS, _rows_in(port, _MAX_BYTES))
        rows, rate = _rows_in(port, self._policy.queue_bytes), port.input.frames[0].stream.rate
        if self.aligner.done != NEVER and self._stuck > self._policy.max_wait and rate:
            rows = min(rows, self._policy.max_wait * rate)
        return port.usual_rows + rows

    def _check_overlap(self) -> None:
        before, self._lone_rows = self._lone_rows, self.aligner.lone_rows
        heads = [port.input.frames[0] for port in self._ports if port.input.frames]
        if self._one_clock and any(frame.gap == Gap.LOSS for frame in heads):
            return  # one branch has lost what the others have
        if before < _LONE_ROWS <= self._lone_rows and self._needs_whole_rows:
            self._report(
                "unaligned",
                "its inputs have no times in common, so each row is partly missing. To join feeds "
                "with different clocks, put each through a `resample` block of the same rate.",
            )


def _rows_in(port: Port, size: int) -> float:
    """Return how many rows like those that wait there take so many bytes."""
    frame = port.input.frames[-1]
    return size * len(frame.t) / size_of(frame)
