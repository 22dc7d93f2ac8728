"""The one way by which a source's rows become frames and go on."""

import asyncio
import contextlib
from collections.abc import Callable
from fractions import Fraction
from math import inf
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from slopeline.engine import GAP_STEPS, SHORT_JUMP, Adapter, InputStage
from slopeline.errors import printable
from slopeline.frame import MAX_CHANNELS, SECOND, Frame, refilled
from slopeline.ingest.faults import Faults
from slopeline.ingest.input_stage import exact_rows, input_stage
from slopeline.ingest.readers import Readers
from slopeline.ingest.sensor_monitor import SensorMonitor
from slopeline.ingest.units import TickCounter

_JUMP_WAIT = 0.1  # seconds that the first sample after a gap waits for the next, at least


class Owner(Protocol):
    """What is used of a `Source`."""

    settings: Any
    rate: float | None
    tick_ns: Fraction
    live: bool
    in_main_process: bool
    emit: Callable[[Frame], None]

    def report(self, counter: str, message: str, count: int = 1) -> None: ...


class SourceAdapter(Adapter):
    """Keeps an `InputStage` for the source's present channels, and what is known of its faults."""

    def __init__(self, source: Owner, announce: Callable[[str], object]) -> None:
        self.readers = Readers()
        self.faults = Faults(source.report, announce)
        self.has_timers = True
        """Whether a held row goes on by itself after a while, if an event loop runs."""
        self._source = source
        self.outlet, self.stage, self.timer = source, None, None
        self._is_at_rate = True
        self._is_held = False  # whether its rows wait for those of other branches in any case
        self._was_restarted = self._is_numbered = False
        self._monitor: SensorMonitor | None = None
        self._failure: Exception | None = None

    def branch(
        self, emit: Callable[[Frame], None], held: bool, at_rate: bool = True
    ) -> "SourceAdapter":
        """Make another adapter, with a clock of its own, for channels that are sampled apart.

        Unless it is `at_rate`, the source's `rate` does not hold for them.
        """
        other = SourceAdapter(self._source, lambda kind: None)
        other.readers, other.faults = self.readers, self.faults
        other.outlet, other._is_held = SimpleNamespace(emit=emit), held
        other._is_at_rate = at_rate
        return other

    def pass_on(self, frame: Frame) -> None:
        """Emit a frame that has been through another pipeline's clock, and keeps its counts."""
        if frame.stream.scale is None and (infinite := np.isinf(frame.data)).any():
            why = "a value is infinite, and counts as missing."
            self._source.report("out_of_range", why, infinite.sum().item())
            frame = refilled(frame, np.where(infinite, np.nan, frame.data), frame.stream)
        if not frame.stream.parts:
            values = Frame(frame.t, frame.values, frame.stream.floats, frame.gap)
            self._monitor_for(frame.channels).finder.feed(values)
        self._source.emit(frame)

    def count_unreadable(self, why: str) -> bool:
        """Count a bad message. Returns whether the timestamps would hide such a loss."""
        why = printable(why[:400]).replace("\n", "\\n")  # it may quote the sender
        self._source.report("malformed", f"skipped a message, as {why}.")
        return self.hides_losses

    @property
    def channels(self) -> tuple[str, ...]:
        return self.stage.channels if self.stage else ()

    @property
    def hides_losses(self) -> bool:
        return bool(self.stage and self.stage.clock.hides_losses())

    def trust_seq(self) -> None:
        """Note that the source follows `seq`, which then outranks the timestamps."""
        self._is_numbered = True
        if self.stage:
            self.stage.clock.is_numbered = True

    def interrupt(self, lost: int) -> None:
        if self.stage:
            self._release()
            self.stage.interrupt(lost)

    def restart(self) -> None:
        """Start afresh, as the sensor may have another rate or other channels from here on."""
        self.finish()
        self.stage, self._was_restarted = None, self._was_restarted or bool(self.stage)

    def finish(self) -> None:
        if self.timer:
            self._stop_waiting()
        if self.stage:
            self._release()
            self.stage.finish()

    @property
    def _is_awaited(self) -> bool:
        """Whether someone may be waiting for each row, as nobody is for one row of a file."""
        return (self._source.live or self._source.in_main_process) and not self._is_held

    def exact(self, rows: list[Any]) -> NDArray[Any]:
        return exact_rows(rows)

    def stage_for(self, channels: tuple[str, ...], arrival: bool) -> InputStage:
        if self.timer:
            self._stop_waiting()
        if self.stage is None or self.stage.channels != channels:
            self._release()
            self.stage = self._new_stage(channels, arrival)
            self.stage.clock.is_numbered = self._is_numbered
            if self._was_restarted:
                self.stage.clock.begin_with_gap()
        return self.stage

    def release_later(self, step: float) -> None:
        """Let the row after a jump in time go on, unless the next comes soon."""
        if self._is_awaited and self.has_timers:
            wait = min(2 * step / SECOND, 1) if self._source.live else 0
            with contextlib.suppress(RuntimeError):  # with no loop, nobody is waiting for the row
                loop = asyncio.get_running_loop()
                self.timer = loop.call_later(max(wait, _JUMP_WAIT), self._release_late)

    def _release(self) -> None:
        for frame in self.stage.release() if self.stage else ():
            self.outlet.emit(frame)

    def _release_late(self) -> None:
        try:
            self._release()
        except Exception as error:  # the loop would only log it, so the source's next call fails
            self._failure = error

    def _stop_waiting(self) -> None:
        assert self.timer
        self.timer.cancel()
        self.timer = None
        if self._failure:
            raise self._failure

    def _monitor_for(self, channels: tuple[str, ...]) -> SensorMonitor:
        if not self._monitor or self._monitor.channels != channels:
            blank = self._source.settings.frozen == "missing"
            self._monitor = SensorMonitor(channels, self.faults, blank, self.readers.unwrapped)
        return self._monitor

    def _new_stage(self, channels: tuple[str, ...], arrival_stamps: bool) -> InputStage:
        if not 0 < len(set(channels)) == len(channels) <= MAX_CHANNELS:
            raise ValueError(f"a stream has 1 to {MAX_CHANNELS} channels, each with its own name")
        source, settings = self._source, self._source.settings
        rate = source.rate if self._is_at_rate else None
        return input_stage(
            channels,
            source.report,
            rate=rate,
            max_gap=settings.max_gap or (inf if self.readers.time_edges and not rate else None),
            resolution=settings.resolution,
            fixed=settings.arithmetic == "fixed",
            ticks=TickCounter(source.tick_ns, settings.time_bits),
            arrival_stamps=arrival_stamps,
            derivatives=self.readers.derivatives,
            faults=self.faults,
            sensor=self._monitor_for(channels),
            jump=GAP_STEPS if self._is_awaited else SHORT_JUMP,
        )
