"""Keeps the last seconds of a stream, from messages in any format."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from slopeline.engine import GAP_STEPS
from slopeline.errors import Malformed
from slopeline.formats.messages import flat, frames
from slopeline.frame import SECOND, Floats, Ints
from slopeline.ingest.arrival import arrival_ns
from slopeline.ingest.fields import RESERVED, flatten, header_stamp
from slopeline.ingest.sample_reader import SampleReader
from slopeline.tools.plots.envelope import Envelope

_POINTS = 1500  # of each channel: about one for each pixel
_MAX_GROUPS = 16


class _Sample(NamedTuple):
    channels: tuple[str, ...]
    t: int
    values: list[float]
    after_loss: bool


class ChannelGroup:
    """Channels that come in the same messages."""

    def __init__(self, channels: tuple[str, ...], span: int) -> None:
        self.envelope = Envelope(channels, _POINTS)
        self.newest: int | None = None
        self.usual_step = 0.0
        self._span = span
        self._steps: Ints = np.empty(0, np.int64)

    def add(self, t: Ints, values: Floats, gaps: Any) -> None:
        """Append samples. Flat messages have no gap flag, so a long interval counts as a gap."""
        steps = np.diff(t, prepend=t[0] if self.newest is None else self.newest)
        self._steps = np.append(self._steps, steps[steps > 0])[-64:]
        self.usual_step = float(np.median(self._steps)) if len(self._steps) else 0.0
        gaps = gaps | (steps > GAP_STEPS * self.usual_step)
        start = int(np.flatnonzero(steps < 0).max(initial=-1))
        if start >= 0:  # the sender has started again
            self.envelope = Envelope(self.envelope.channels, _POINTS)
        # What is out of view already would only make the envelope coarse.
        start = max(start, int(np.flatnonzero(t < t[-1] - self._span).max(initial=0)))
        self.newest = t.item(-1)
        self.envelope.forget_before(self.newest - self._span)
        self.envelope.add(t[start:], values[start:], gaps[start:])


class History:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.groups: dict[tuple[str, ...], ChannelGroup] = {}
        self.latest: ChannelGroup | None = None
        self.samples = 0
        self.problem = ""
        """Why the last message that was skipped could not be read."""
        self._frames = frames.FrameDecoder()
        self._reader = SampleReader(lambda counter, message, count=1: None)
        self._next_seq: int | None = None

    def take(self, payloads: Iterable[bytes]) -> None:
        samples = []
        for payload in payloads:
            try:
                message = flat.unpack(payload)
                if frames.MARK in message:
                    self._take_frame(message)
                else:
                    samples.append(self._sample(message))
            except Malformed as why:
                self.problem = str(why)
        for channels, run in groupby(samples, key=lambda sample: sample.channels):
            _, t, values, gaps = zip(*run, strict=True)
            self._add(channels, np.array(t), np.array(values, np.float64), np.array(gaps))

    def _take_frame(self, message: dict[str, Any]) -> None:
        frame, _ = self._frames.decode(message)
        gaps = np.zeros(len(frame), bool)
        gaps[0] = bool(frame.gap)
        self._add(frame.channels, frame.t, frame.values, gaps)

    def _sample(self, message: dict[str, Any]) -> _Sample:
        t, seq = self._reader.time(message), message.get("seq")
        t = header_stamp(message) or None if t is None else t
        numbers = {
            name: value if type(value) is float else _number(value)
            for name, value in flatten(message).without_stamp_parts().items()
            if name not in RESERVED and (value is None or isinstance(value, int | float))
        }
        if not numbers:
            raise Malformed("it has no numbers")
        after_loss = self._next_seq not in (None, seq)
        self._next_seq = seq + 1 if type(seq) is int else None
        return _Sample(
            tuple(numbers), arrival_ns() if t is None else t, [*numbers.values()], after_loss
        )

    def _add(self, channels: tuple[str, ...], t: Ints, values: Floats, gaps: Any) -> None:
        if channels not in self.groups:
            if len(self.groups) == _MAX_GROUPS:
                del self.groups[next(iter(self.groups))]
            self.groups[channels] = ChannelGroup(channels, round(self.seconds * SECOND))
        self.latest = self.groups[channels]
        self.latest.add(t, values, gaps)
        self.samples += len(t)


def _number(value: float | None) -> float:
    return math.nan if value is None or abs(value) > 1e300 else float(value)
