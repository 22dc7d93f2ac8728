"""How a frame gets from one block to the next."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from slopeline.engine.native import count_missing, longs, new_frame, new_times
from slopeline.engine.operation import Operation
from slopeline.errors import SettingError
from slopeline.frame import STD, Frame, Stream, absent_values
from slopeline.system import monotonic_ns


class Inlet(Protocol):
    """Anything that takes a stream."""

    def feed(self, frame: Frame) -> None: ...

    def end(self) -> None: ...

    def gates(self) -> set[Any]:
        """Return what a source must wait on, so as not to overfill the lossless queues ahead."""


class Outlet:
    """Hands one stream to several inlets, and counts what it holds."""

    targets: list[Inlet]
    samples: int
    latest: Frame | None
    gaps: int
    missing: float
    """In rows' worth of values."""
    warm_up: int
    """The rows before the first value."""
    trailing: int
    """The rows since the latest value, such as those that end a centered filter's output."""
    lead: int
    """The nanoseconds by which the values are predicted, which it adds to the rows' times."""
    has_errors: bool
    """Whether it has channels `NAME.std`, which do not count as missing while they are unknown."""

    def __init__(self) -> None:
        self.targets, self.latest, self.missing, self.has_errors = [], None, 0.0, False
        self.samples = self.gaps = self.warm_up = self.trailing = self.lead = 0

    @property
    def started(self) -> bool:
        return self.samples > self.warm_up

    def emit(self, frame: Frame) -> None:
        self._emit(frame)

    def _emit(self, frame: Frame) -> None:
        """Do `emit`. Compiled, a call to this need not look for a subclass's method first."""
        missing: int = count_missing(frame.data)
        if missing or frame.gap:
            self._count_faults(frame, missing)
        else:
            self.trailing = 0
        self.samples += len(frame.t)
        self.latest = frame = later(frame, self.lead) if self.lead else frame
        for target in self.targets:
            feed_to(target, frame)

    def end(self) -> None:
        for target in self.targets:
            target.end()

    def gates(self) -> set[Any]:
        return {gate for target in self.targets for gate in target.gates()}

    def _count_faults(self, frame: Frame, missing: int) -> None:
        self.gaps += bool(frame.gap)
        if self.has_errors:
            names = frame.channels  # the first is a value, whatever it is called
            frame = frame.pick([c for c in range(len(names)) if not (c and names[c].endswith(STD))])
            missing = count_missing(frame.data)
        own = missing if frame.marks is None else missing - absent_values(frame)
        self.missing += own / frame.data.shape[1]
        rows, is_warming_up = len(frame.t), self.samples == self.warm_up
        if missing == frame.data.size:
            self.warm_up += rows * is_warming_up
            self.trailing += rows * (not is_warming_up)
        elif is_warming_up or count_missing(frame.data[-1:]) == frame.data.shape[1]:
            is_empty: Any = np.isnan(frame.values).all(axis=1)
            self.warm_up += int(is_empty.argmin()) * is_warming_up
            self.trailing = int(is_empty[::-1].argmin())
        else:
            self.trailing = 0


class Vertex(Outlet):
    """A block in its place. The runtime's subclass calls the block, and checks what it gives.

    While the stream stays the same, a standard block's work is only to feed its `operation`.
    """

    stream: Stream | None
    """The input for which the `operation` does the block's work."""
    operation: Operation | None
    call: Callable[[Frame], Any]
    """The block's `process`, for the same input if it has no operation."""
    is_sink: bool
    keeps_rows: bool
    """Whether every row that has gone in has come out, so that the next needs no account."""
    _source_stream: Stream | None
    _even_step: float  # of that, or 0

    def __init__(self) -> None:
        Outlet.__init__(self)
        self.stream = self.operation = self._source_stream = None
        self.is_sink, self.keeps_rows = False, True

    def feed(self, frame: Frame) -> None:
        self._feed(frame)

    def _feed(self, frame: Frame) -> None:
        if frame.stream is not self.stream and not self.admits(frame):
            return
        try:
            output = self._output_for(frame)
            if type(output) is list and len(output) == 1:
                output = output[0]
            if self.is_sink:
                self.samples += len(frame.t)
            elif type(output) is Frame and self.keeps_rows and _has_same_rows(output, frame):
                self._emit(output)
            else:
                self.account_for(frame, output)
        except Exception as error:
            raise self.blame(error) from error

    def _output_for(self, frame: Frame) -> Any:
        try:
            if frame.stream is self.stream and self.operation is not None:
                return self.operation.feed(frame)
            return self.call(frame) if frame.stream is self.stream else self.process(frame)
        except SettingError as error:
            return self.refuse(error, frame)

    def deliver(self, frame: Frame) -> None:
        """Pass on a frame of a source's own, whose times are known to increase."""
        stream, rows = frame.stream, len(frame.t)
        if stream is not self._source_stream:
            self._source_stream = stream
            self._even_step = stream.step if stream.uniform and not stream.parts else 0.0
        elif self.latest is not None and not frame.gap:
            t, before = longs(frame.t, rows), len(self.latest.t)
            last = longs(self.latest.t, max(before, 1))[before - 1]
            off_grid: bool = abs(t[rows - 1] - last - rows * self._even_step) >= self._even_step / 2
            if not off_grid if self._even_step else t[0] > last:
                self._emit(frame)
                return
        self.mark_gaps(frame)

    def admits(self, frame: Frame) -> bool:
        """Tell whether the block can take this stream, and count the frame as lost if not."""
        raise NotImplementedError

    def process(self, frame: Frame) -> Any:
        """Call the block with a new stream, and return its output."""
        raise NotImplementedError

    def blame(self, error: Exception) -> Exception:
        """Return the error with the name of the block that it began in."""
        raise NotImplementedError

    def refuse(self, error: SettingError, frame: Frame) -> Any:
        """Return the output that stands for a frame that the block cannot take, or raise."""
        raise NotImplementedError

    def account_for(self, frame: Frame, output: Any) -> None:
        """Emit any other output than one row for each row, with a gap wherever it has one."""
        raise NotImplementedError

    def mark_gaps(self, frame: Frame) -> None:
        """Emit a source's frame that may not follow on, with a gap wherever it has one."""
        raise NotImplementedError


def feed_to(inlet: Inlet, frame: Frame) -> None:
    """Call an inlet's `feed`. Compiled, that of a vertex then needs no look-up."""
    if isinstance(inlet, Vertex):
        vertex: Vertex = inlet
        vertex._feed(frame)
    else:
        inlet.feed(frame)


def later(frame: Frame, lead: int) -> Frame:
    """Return a frame whose times are so many nanoseconds later."""
    rows = len(frame.t)
    t = new_times(rows)
    given, moved = longs(frame.t, rows), longs(t, rows)
    for row in range(rows):
        moved[row] = given[row] + lead
    return new_frame(t, frame.data, frame.stream, frame.gap, frame.lost, frame.marks)


def _has_same_rows(output: Frame, given: Frame) -> bool:
    return output.t is given.t and output.marks is given.marks and not given.gap


class Stopwatch:
    """Times samples from entering the pipeline to leaving a process.

    The monotonic clock is the same in every process of a machine, so edges carry `born` on.
    """

    born: int
    """When the frame that is being handled left its source; 0 for one that a flush gives."""
    _recent: deque[int]

    def __init__(self) -> None:
        self.born, self._recent = 0, deque(maxlen=1000)

    def time(self, emit: Callable[[Frame], None], frame: Frame, born: int = 0) -> None:
        self.born = born or monotonic_ns()
        emit(frame)
        self._recent.append(monotonic_ns() - self.born)
        self.born = 0

    def summary(self) -> dict[str, float]:
        """Return the median and the 99th percentile of the latest frames, in microseconds."""
        if not (ordered := sorted(self._recent)):
            return {}
        median, p99 = ordered[len(ordered) // 2], ordered[len(ordered) * 99 // 100]
        return {"median": median / 1000, "p99": p99 / 1000}
