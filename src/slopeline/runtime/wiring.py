"""A block in its place: it takes frames from an inlet, and hands its output to its targets."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from slopeline.block import Block, Output, Sink, Source
from slopeline.block.standard import offers
from slopeline.config.registry import describe
from slopeline.engine import Vertex
from slopeline.errors import BlockCrashed, ConfigError, SettingError, SlopelineError
from slopeline.frame import SAMPLED, SECOND, Frame, Ints
from slopeline.ingest import timebase
from slopeline.runtime.continuity import Continuity


class WiredBlock(Vertex):
    """If it is `live`, input that the block refuses in mid-run is a loss, and ends nothing."""

    def __init__(self, block: Block, live: bool = False) -> None:
        super().__init__()
        self.block = block
        self.continuity = Continuity(block)
        self.is_sink = isinstance(block, Sink)
        self.has_errors = getattr(block.settings, "uncertainty", None) is True
        self.lead = lead_of(block)
        self._live, self._has_ended = live, False
        self._shown: dict[str, float] = {}
        self._gates: set[asyncio.Event] | None = None
        self.on_end: Callable[[], None] | None = None

    def admits(self, frame: Frame) -> bool:
        if waits := frame.stream.incomplete and not self.block.takes_late_channels:
            self.block.report("lost", "it waits until all its feeds have started.", len(frame.t))
        return not waits

    def process(self, frame: Frame) -> Output:
        self.stream, self.call = None, self.block.process
        output = self.call(frame)
        self.stream, self.operation = frame.stream, offers(self.block).sole_operation()
        return output

    def refuse(self, error: SettingError, frame: Frame) -> Output:
        if not (self._live and self.started):
            raise error
        self.block.report("refused_samples", f"it cannot take its input: {error}", len(frame.t))
        return ()

    def blame(self, error: Exception) -> Exception:
        return blame(self.block, error)

    def account_for(self, frame: Frame, output: Output) -> None:
        if self.targets or output is not None:
            self.continuity.expect(frame)
            self._emit_all(output)
            self.keeps_rows = self.continuity.is_settled

    def mark_gaps(self, frame: Frame) -> None:
        for piece in self.continuity.judge(frame, self.latest):
            self.emit(piece)

    async def run_idle(self, period: float) -> None:
        """Emit the rows that the block gives by the clock, every so many seconds, until it ends."""
        while not self._has_ended:
            with blamed(self.block):
                self._emit_all(offers(self.block).idle())
            await asyncio.sleep(period)

    def replace_block(self, block: Block, pending: Ints) -> None:
        """Put another block in this one's place. It holds the rows of the times `pending`."""
        block.counters, self.block, self.stream = self.block.counters, block, None
        self.lead = lead_of(block)
        self.continuity.resume(pending)
        self.keeps_rows = self.continuity.is_settled

    def end(self) -> None:
        self._has_ended = True
        if self.on_end:
            self.on_end()
        with blamed(self.block):
            self._emit_all(self.block.finish())
        self.continuity.end()
        if isinstance(self.block, Sink):
            self.block.ended.set()
        super().end()

    def gates(self) -> set[asyncio.Event]:
        if self._gates is None:
            self._gates = {self.block.room} if isinstance(self.block, Sink) else super().gates()
        return self._gates

    def status(self) -> dict[str, Any]:
        """Return plain data for the statistics and the live table."""
        status: dict[str, Any] = {"samples": self.samples, "lost": 0, **self.block.counters}
        status["at"] = timebase.monotonic()
        if self.latest is not None:
            status["missing_share"] = min(self.missing / max(self.samples, 1), 1.0)
            last = self.latest[-1:]
            status["latest"] = self._latest_values(last)
        if isinstance(self.block, Source) and self.block.progress is not None:
            status["progress"] = self.block.progress
        if bandwidths := offers(self.block).bandwidths():
            status["bandwidth_hz"] = bandwidths
        return status

    def _latest_values(self, last: Frame) -> dict[str, float]:
        """Return a row by name. A channel with no sample in it keeps the value last shown."""
        values = dict(zip(last.channels, last.values[0].tolist(), strict=True))
        for place, part in enumerate(last.stream.parts):
            if last.marks is not None and not (last.marks[0, place] & SAMPLED or part.paused):
                for name in (last.channels[column] for column in part.columns):
                    values[name] = self._shown.get(name, values[name])
        self._shown = values
        return dict(values)

    def resume(self, status: dict[str, Any]) -> None:
        """Count on from the last `status` of a process that died."""
        counts = {key: value for key, value in status.items() if type(value) is int}
        self.samples = counts.pop("samples", 0)
        self.missing = status.get("missing_share", 0.0) * self.samples
        self.block.counters.update(counts)

    def _emit_all(self, output: Output) -> None:
        if output is None:
            return
        for frame in (output,) if isinstance(output, Frame) else output:
            if type(frame) is not Frame:
                raise TypeError("process must return frames, as `frame.with_values(...)` makes")
            for piece in self.continuity.check(frame, self.latest) if len(frame.t) else ():
                self.emit(piece)


def lead_of(block: Block) -> int:
    """Return the nanoseconds by which a block predicts."""
    return round(offers(block).lead * SECOND)


def blame(block: Block, error: Exception) -> SlopelineError:
    """Return the error, with the name of the block that it began in."""
    if isinstance(error, SlopelineError) and error.block:
        return error
    named: SlopelineError
    if isinstance(error, SettingError):
        named = ConfigError(f"{block.name}.{error}")
    elif isinstance(error, ConfigError):
        named = ConfigError(f"{block.name}: {error}")
    elif isinstance(error, SlopelineError):
        named = type(error)(f"{block.name}: {error}")
    else:
        named = BlockCrashed(f"block {block.name!r} failed: {describe(error)}")
    named.block = block.name
    return named


@contextmanager
def blamed(block: Block) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise blame(block, error) from error
