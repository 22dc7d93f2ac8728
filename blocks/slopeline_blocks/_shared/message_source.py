"""The base of sources that receive samples in messages, whatever carries them."""

import contextlib
from typing import Any, Literal

from pydantic import Field

from slopeline.engine import TemplateReader
from slopeline.errors import Malformed, suggest
from slopeline.formats.messages import MAX_MESSAGE, flat, frames
from slopeline.formats.messages.template import template_of
from slopeline.frame import after_loss
from slopeline.ingest.feed import Feed
from slopeline.ingest.fields import RESERVED
from slopeline.transport.inbox import OVERFLOW
from slopeline_blocks._shared.field_source import FieldSource

_MIXED = "a feed must send frames or single samples, not both"
_LONGEST_USUAL = 1 << 16  # bytes
_LEARN_EVERY = 64  # batches that the template does not fit


class MessageSource(FieldSource):
    """Call `receive` with payloads. A message that cannot be read is counted and skipped."""

    class Settings(FieldSource.Settings):
        format: Literal["msgpack", "json", "frames"] | None = Field(
            None, description="Never needed: each message shows its own format."
        )

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._feed = Feed(
            self._adapter, self.report, self._samples, self.rate, self.settings.max_gap
        )
        self._usual = TemplateReader(self._adapter, self._read_slowly)
        self.receive = self._usual.receive
        self._unusual = 0
        self._frames = frames.FrameDecoder()
        self._frames_until: int | None = None
        self._clocked_already = False
        own = self.settings.model_fields_set & {"rate", "max_gap", "resolution"}
        self._judges_frames = bool(own) or self.settings.frozen == "missing"

    def _read_slowly(self, payloads: list[bytes]) -> None:
        for payload in payloads:
            self.take_message(payload)
        self._feed.deliver()
        self._unusual += 1
        if payloads and self._unusual % _LEARN_EVERY == 1:
            self._learn(payloads[-1])

    def take_message(self, payload: bytes) -> None:
        try:
            if len(payload) > MAX_MESSAGE:
                raise Malformed(f"it is over the limit of {MAX_MESSAGE >> 20} MiB")
            message = flat.unpack(payload)
            if frames.MARK in message:
                self._take_frame(message)
            else:
                self.take_sample(message)
        except Malformed as why:
            self.skip(str(why))

    def take_sample(self, message: dict[str, Any], arrived: int | None = None) -> None:
        """Keep one flat sample for `deliver_taken`, or raise Malformed."""
        if self._frames_until is not None:
            raise Malformed(_MIXED)
        self._feed.take(message, arrived)

    def deliver_taken(self) -> None:
        self._feed.deliver()

    def finish(self) -> None:
        self._feed.finish()
        super().finish()

    def knows_times(self) -> bool:
        """Tell whether anything but their arrival shows when the samples were taken."""
        return bool(self._feed.stamped or self.rate or self._frames.next_seq is not None)

    def skip(self, why: str) -> None:
        self._feed.deliver()
        hidden = self._adapter.count_unreadable(why) or (self.rate and not self._feed.stamped)
        if hidden and self._feed.seq.due is None and self._frames_until is None:
            self._feed.interrupt()  # it may have been a sample, and nothing else would show that

    def break_off(self) -> None:
        """Mark a gap here, as the feed was cut."""
        self._feed.interrupt()
        self._frames.interrupted = self._frames_until is not None

    def overflow(self, messages: int) -> None:
        """Count messages that a full queue in front of this source has dropped, and mark a gap."""
        self.break_off()
        self.report("overflows", OVERFLOW, messages)

    def _learn(self, payload: bytes) -> None:
        """Take this message for the usual one, if `take_message` would do nothing more with it."""
        self._usual.template = None
        if self._feed.stamped and self._samples.is_plain and len(payload) <= _LONGEST_USUAL:
            with contextlib.suppress(Malformed):
                message, channels = flat.unpack(payload), self._samples.channels
                names = message.keys() - RESERVED
                if frames.MARK not in names and (self.settings.columns or names == set(channels)):
                    self._usual.template = template_of(payload, channels)
                    self._usual.channels = channels
                    self._usual.seq = self._feed.seq if "seq" in message else None

    def _take_frame(self, message: dict[str, Any]) -> None:
        if self._feed.stamped is not None:
            raise Malformed(_MIXED)
        frame, lost = self._frames.decode(message)
        if lost:
            self.report("lost", "samples were lost on the way here: `seq` has jumped.", lost)
        columns, stream = self.settings.columns or (), frame.stream
        self._clocked_already |= bool(stream.step)  # for good: our clock misses what follows
        judged = self._judges_frames or not self._clocked_already
        problem = None
        for name in set(columns).difference(frame.channels):
            problem = f"it has no channel {name!r}. {suggest(name, frame.channels)[:-1]}"
        if not (judged or stream.step) and len(frame) > 1:
            problem = "it lacks the step_ns that the frames before it had"
        if problem:
            self._frames.reject(frame)
            raise Malformed(problem)
        if columns:
            frame = frame.pick([frame.channels.index(name) for name in columns])
        before, self._frames_until = self._frames_until, frame.t.item(-1)
        if judged:
            if frame.gap:
                self.interrupt(lost or frame.lost)
            self._adapter.take(
                frame.channels, frame.t, frame.values if stream.scale else frame.data
            )
        else:
            follows = stream.step and (before is None or frame.t.item(0) > before)
            self._adapter.pass_on(frame if follows else after_loss(frame))
