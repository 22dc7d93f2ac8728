"""A live feed whose channels are sampled apart, such as the messages on a CAN bus."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from slopeline.block.source import Source, adapter_of
from slopeline.engine import Input, longest_silence
from slopeline.errors import Malformed, log, printable
from slopeline.formats.messages.signals import (
    LostSample,
    Senders,
    Signal,
    SignalDecoder,
    of_another_sender,
)
from slopeline.frame import SECOND, Frame
from slopeline.ingest.feed import Feed
from slopeline.ingest.sample_reader import SampleReader
from slopeline.ingest.units import LIMIT
from slopeline.sync.align import Interleaver
from slopeline.sync.signal_merger import Arrangement
from slopeline.transport.inbox import OVERFLOW

Message = TypeVar("Message")

_DISCOVERY = 0.25  # seconds for which the first messages wait, to show which channels there are
_MOST_EARLY = 1 << 14  # of those messages
_LOOK = 0.25  # seconds between looks for a signal that has stopped
_SAME_RATE = 0.15
_REGULAR = 16  # samples, after which a signal is missed if it stops
_PATIENCE = 3.0  # seconds before a wanted channel that has not come is reported


class _SignalInput:
    """One signal, with a clock of its own."""

    def __init__(
        self,
        source: Source,
        names: tuple[str, ...],
        emit: Callable[["_SignalInput", Frame], None],
        at_rate: bool,
    ) -> None:
        self.names = names
        self.frames = Input("", names[0])
        self.adapter = adapter_of(source).branch(partial(emit, self), False, at_rate)
        reader, rate = SampleReader(source.report, names), source.rate if at_rate else None
        self.feed = Feed(self.adapter, source.report, reader, rate, source.settings.max_gap)
        self.senders = Senders()
        self.samples = self.samples_at_look = 0
        self.latest = 0  # the time of its latest sample
        self.silence = 0.0

    def count(self, frame: Frame) -> None:
        self.samples, self.latest = self.samples + len(frame.t), frame.t.item(-1)


class LiveSignals(Generic[Message]):
    """Each sample goes on at once, in a row of its own, so no signal waits for a slower one.

    Unless they are `stamped`, the decoder's times only tell when the messages arrived.
    """

    def __init__(
        self, source: Source, decoder: SignalDecoder[Message], stamped: bool = True
    ) -> None:
        self._source, self._decoder, self.stamped = source, decoder, stamped
        self._early: list[Message] | None = []
        self._first_stamps: dict[Signal, list[int]] = defaultdict(list)
        self._signals: Sequence[Signal] = ()
        self._inputs: dict[Signal, _SignalInput] = {}
        self._only: _SignalInput | None = None  # if it has all the channels
        self._merger = Interleaver(source.report)
        self._arrange = Arrangement(())
        self._in_batch = False
        self._looked = time.monotonic()
        self._timers: list[asyncio.TimerHandle] = []
        self._failure: Exception | None = None

    def take(self, messages: Iterable[Message]) -> None:
        if self._failure:
            raise self._failure
        if self._early is not None:
            self._discover(self._early, messages)
            return
        busy: dict[_SignalInput, None] = {}
        self._in_batch = True
        for message in messages:
            try:
                samples = self._decoder.samples(message)
                if self._decoder.signals is not self._signals:
                    self._lay_out()
                for signal, stamp, values, sender in samples:
                    if abs(stamp) >= LIMIT:
                        raise Malformed("its time is out of range")
                    if (each := self._inputs[signal]).senders.is_another(sender):
                        self._source.report("gaps", of_another_sender(each.names[0]))
                        each.feed.interrupt()
                    each.feed.take_row(values, stamp, self.stamped)
                    busy[each] = None
            except LostSample as why:
                self._skip_sample(why)
            except Malformed as why:
                self.skip(str(why))
        for each in busy:
            each.feed.deliver()
        self._in_batch = False
        if not self._only:
            self._drain()
            self._look()

    def skip(self, why: str) -> None:
        """Count a message that could not be read, and might have been any signal's."""
        adapter_of(self._source).count_unreadable(why)
        for each in self._inputs.values():
            if each.adapter.hides_losses or not self.stamped:
                each.feed.interrupt()

    def overflow(self, messages: int) -> None:
        self.break_off()
        self._source.report("overflows", OVERFLOW, messages)

    def break_off(self) -> None:
        """Mark a gap here, as the feed was cut."""
        if self._early:
            self._end_discovery()
        for each in self._inputs.values():
            each.feed.interrupt()

    def senders(self) -> dict[str, object]:
        """Return the latest sender of each channel that has had a sample."""
        inputs = (each for each in self._inputs.values() if each.senders.last is not None)
        return {name: each.senders.last for each in inputs for name in each.names}

    def finish(self) -> None:
        for timer in self._timers:
            timer.cancel()
        if self._early:
            self._end_discovery()
        for each in self._inputs.values():
            each.feed.finish()
            each.adapter.finish()
        if self._failure:
            raise self._failure

    def _skip_sample(self, lost: LostSample) -> None:
        """Count a message that could not be used, and leave the other messages' signals alone."""
        adapter_of(self._source).count_unreadable(str(lost))
        for each in filter(None, map(self._inputs.get, lost.signals)):
            if lost.breaks or each.adapter.hides_losses or not self.stamped:
                each.feed.interrupt()

    def _discover(self, early: list[Message], messages: Iterable[Message]) -> None:
        was_empty = not early
        for message in messages:
            early.append(message)
            with contextlib.suppress(Malformed):  # it is counted when its turn comes
                for signal, stamp, _, _ in self._decoder.samples(message):
                    self._first_stamps[signal].append(stamp)
        if len(early) > _MOST_EARLY:
            self._end_discovery()
        elif was_empty and early:
            self._later(_DISCOVERY, self._end_discovery)
            self._later(_PATIENCE, self._tell_what_lacks)

    def _end_discovery(self) -> None:
        early, self._early = self._early, None
        self.take(early or ())

    def _tell_what_lacks(self) -> None:
        if problem := self._decoder.lacks():
            log.warning("%s: %s", self._source.name, printable(problem))

    def _later(self, seconds: float, function: Callable[[], None]) -> None:
        def call() -> None:
            try:
                function()
            except Exception as error:  # the loop would only log it, so the next call fails
                self._failure = error

        with contextlib.suppress(RuntimeError):  # with no loop, `finish` will do
            self._timers.append(asyncio.get_running_loop().call_later(seconds, call))

    def _lay_out(self) -> None:
        """Channels have been added, or some have shown that they do not always come together."""
        for each in self._inputs.values():
            each.feed.deliver()
        self._drain()
        names, self._signals = self._decoder.names, self._decoder.signals
        old, self._inputs = {each.names: each for each in self._inputs.values()}, {}
        for signal in self._signals:
            own = tuple(names[k] for k in signal)
            if own not in old:
                old[own] = _SignalInput(
                    self._source, own, self._put, self._is_at_rate(signal, own[0])
                )
            self._inputs[signal] = old.pop(own)
        for each in old.values():
            each.feed.finish()
            each.adapter.finish()
        self._drain()
        if self._only:
            self._merger.follow_on(self._only.latest)
        self._merger.inputs = [each.frames for each in self._inputs.values()]
        self._only = next((each for each in self._inputs.values() if each.names == names), None)
        self._arrange = Arrangement(names)

    def _is_at_rate(self, signal: Signal, name: str) -> bool:
        """Tell whether the source's `rate` holds for a signal. One of several must show it."""
        if not (rate := self._source.rate) or len(self._signals) == 1:
            return True
        steps = np.diff(self._first_stamps.get(signal, ())) * rate / SECOND
        usual = (np.median if self.stamped else np.mean)(steps) if len(steps) else 0
        if not (agrees := bool(abs(usual - 1) < _SAME_RATE)):
            why = f"{name!r} was not seen to come at {rate:g} Hz, so it goes by its own times."
            log.info("%s: %s", self._source.name, printable(why))
        return agrees

    def _put(self, each: _SignalInput, frame: Frame) -> None:
        if each is self._only:
            self._source.emit(frame)
            each.count(frame)
            return
        each.count(frame)
        each.frames.put(frame)
        if each.frames.paused:
            each.frames.paused = False
            adapter_of(self._source).faults.end("vanished", each.names[0])
        if not self._in_batch:  # the clock had held this row back
            self._drain()

    def _drain(self) -> None:
        for frame in self._merger.drain():
            self._source.emit(self._arrange(frame))

    def _look(self) -> None:
        """Report signals that have stopped, as the feed is not stale while another goes on."""
        if (seconds := time.monotonic() - self._looked) < _LOOK:
            return
        self._looked += seconds
        for each in self._inputs.values():
            silent, each.samples_at_look = each.samples == each.samples_at_look, each.samples
            each.silence = each.silence + min(seconds, 2 * _LOOK) if silent else 0.0
            if each.frames.paused or each.samples < _REGULAR:
                continue
            step = each.frames.stream.step if each.frames.stream else 0.0
            if each.silence > max(self._source.settings.timeout or 0, longest_silence(step)):
                each.frames.paused, name, since = True, each.names[0], each.latest
                what = f"has had no value since {since / SECOND:.3f} s. Check its sender."
                adapter_of(self._source).faults.add("vanished", name, since, f"{name!r} {what}")
