"""Decodes a live ROS 2 topic, with the names and timestamps that a bag would give."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from slopeline.errors import Malformed, SettingError
from slopeline.formats.messages import MAX_MESSAGE
from slopeline.formats.messages.cdr import CdrShape
from slopeline.formats.messages.ros_channels import RosChannels
from slopeline.formats.messages.ros_types import RosType
from slopeline.formats.messages.signals import Sample, Signal
from slopeline.frame import SECOND

Received = tuple[bytes, int, object]
"""A message, when it was published in ns, and its publisher's id, a `SequenceNumber` or None."""

_MOST_FORMS = 256  # sets of joints, or frames
_MOST_SHAPES = 64
_SHAPE_BYTES = 1 << 14  # a longer message takes too long to map out
_FORGET_AFTER = 64  # samples of a signal, in which one of its publishers had no part


class SequenceNumber(int):
    """A publisher's count of its messages, from an rclpy that does not name the publisher."""


class _Counts:
    """Tells a signal's publishers apart by their sequence numbers, as each one's only rise."""

    def __init__(self) -> None:
        self._samples = 0
        self._latest: dict[int, tuple[int, int]] = {}  # by publisher: its number, and which sample

    def publisher(self, number: int) -> int:
        """Return an id for the publisher whose count this number continues most closely."""
        self._samples = now = self._samples + 1
        self._latest = {k: v for k, v in self._latest.items() if now - v[1] <= _FORGET_AFTER}
        below = [(number - last, at, k) for k, (last, at) in self._latest.items() if last < number]
        publisher = min(below)[2] if below else now
        self._latest[publisher] = number, now
        return publisher


class _Pick(NamedTuple):
    """How to read one signal's sample from a message of a known shape."""

    signal: Signal
    frame: object
    has_header: bool
    read: Callable[[bytes], Sequence[Any]]  # the stamp's two parts, if any, and then the values


class RosDecoder:
    """Decodes messages. A signal uses its header's timestamp once that has been nonzero."""

    def __init__(self, topic: str, type: RosType, columns: Sequence[str], by_header: bool) -> None:
        self.names: tuple[str, ...] = ()
        self.signals: Sequence[Signal] = ()
        self.misfits = 0
        """How many messages were not of the type."""
        self.is_anonymous = False
        """Whether the messages come with nothing that tells their publishers apart."""
        self._counts: dict[Signal, _Counts] = defaultdict(_Counts)
        self._topic, self._type, self._by_header = topic, type, by_header
        self._channels = RosChannels(type.kind, type.store.fielddefs, columns)
        self._forms = 0  # that the channels are settled on
        self._shapes: dict[int, list[tuple[CdrShape, list[_Pick]]]] = {}  # by length
        self._cached_shapes = 0
        self._stamped: set[Signal] = set()

    def samples(self, message: Received) -> list[Sample]:
        raw, sent, writer = message
        self.is_anonymous = writer is None
        is_counted = type(writer) is SequenceNumber
        for shape, picks in self._shapes.get(len(raw), ()):
            if shape.fits(raw):
                found: list[Sample] = []
                for signal, frame, has_header, read in picks:
                    values, stamp = read(raw), 0
                    if has_header:
                        stamp = values[0] * SECOND + values[1] if values[1] < SECOND else 0
                        values = values[2:]
                    stamp = self._time(signal, stamp, sent)
                    own = self._publisher(signal, writer) if is_counted else writer
                    found.append((signal, stamp, values, (own, frame)))
                return found
        return [
            (signal, self._time(signal, t, sent), values, (self._publisher(signal, writer), frame))
            for signal, t, values, frame in self._decode(raw)
        ]

    def lacks(self) -> str | None:
        return self._channels.lacks(self._topic)

    def may_mix(self, publishers: int) -> bool:
        """Tell whether two of so many publishers could send the same channel unnoticed."""
        return self.is_anonymous and publishers > self._channels.separate_publishers()

    def _publisher(self, signal: Signal, writer: object) -> object:
        return self._counts[signal].publisher(writer) if type(writer) is SequenceNumber else writer

    def _time(self, signal: Signal, stamp: int, sent: int) -> int:
        if stamp and self._by_header:
            self._stamped.add(signal)
            return stamp
        return stamp if signal in self._stamped else sent

    def _decode(self, raw: bytes) -> list[Sample]:
        if len(raw) > MAX_MESSAGE:
            raise Malformed(f"it is over the limit of {MAX_MESSAGE >> 20} MiB")
        try:
            message = self._type.store.deserialize_cdr(raw, self._type.kind)
        except Exception:
            self.misfits += 1
            cure = "Check that `msgs` has the publisher's own definition"
            raise Malformed(f"it is no {self._type.kind}. {cure}") from None
        self._learn(message)
        samples = self._channels.samples(message)
        if samples and self._cached_shapes < _MOST_SHAPES and len(raw) <= _SHAPE_BYTES:
            self._cache_shape(raw)
        return samples

    def _learn(self, message: Any) -> None:
        if self._forms >= _MOST_FORMS:
            if not self._channels.samples(message):
                raise Malformed(f"the topic has more than {_MOST_FORMS} frames or sets of joints")
            return
        self._channels.learn(message)
        if not self._channels.forms:
            raise Malformed("it has no numbers")
        if self._channels.forms != self._forms:
            try:
                self._channels.settle(self._topic)
            except SettingError as error:
                raise Malformed(error.problem.removesuffix(".")) from None
            self._forms = self._channels.forms
            self.names, self.signals = self._channels.names, self._channels.signals
            self._shapes.clear()
            self._cached_shapes = 0

    def _cache_shape(self, raw: bytes) -> None:
        """Cache a fast path: decode a message of offsets, to learn where each value lies."""
        self._cached_shapes += 1
        shape, picks = CdrShape(raw, self._type.kind, self._type.store.fielddefs), []
        for signal, stamp, offsets, frame in self._channels.samples(shape.offsets):
            if not all(type(offset) is int for offset in offsets):  # it lacks a value
                return
            places = [*(divmod(stamp, SECOND) if stamp else ()), *map(int, offsets)]
            picks.append(_Pick(signal, frame, bool(stamp), shape.reader(places)))
        self._shapes.setdefault(len(raw), []).append((shape, picks))
