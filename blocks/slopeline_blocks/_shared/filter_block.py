"""The base of the standard blocks that turn one stream into another."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from typing_extensions import Self

from slopeline.block import Block, Output
from slopeline.block.standard import Standard
from slopeline.engine import Operation, Uncertainty
from slopeline.errors import SettingError, suggest
from slopeline.frame import SECOND, Frame, Stream, after_loss
from slopeline.kernels import Kernel
from slopeline.kernels.designer import checked_lead
from slopeline.sync.by_part import ByPart

IDENTITY = Kernel((1,), 1)


class FilterBlock(Block, Standard):
    """Feeds its `operation`, which `adopt` prepares for each new stream.

    A block with no operation writes `filter` and `flush` instead. Either sees only channels that
    were sampled together: after a join, a copy of the block runs for each part of the stream.
    """

    takes_late_channels = splits_parts = keeps_parts = True
    operation: Operation | None = None
    stream = Stream(())
    is_copy = False
    _checked = False  # whether the names in its settings have been found in a complete stream
    _parts: ByPart | None = None

    def __init__(self, name: str, settings: Any) -> None:
        self.lead = checked_lead(getattr(settings, "lead", None))
        is_wanted = getattr(settings, "uncertainty", False)
        self._uncertainty = Uncertainty(self.estimand) if is_wanted else None
        super().__init__(name, settings)

    def estimand(self, output: str) -> tuple[str, int] | None:
        """Return the input channel that an output estimates, and which derivative of it."""
        return None

    def with_uncertainty(self, operation: Operation) -> Operation:
        """Return the operation, with the channels `NAME.std` added if `uncertainty` is set."""
        if not self._uncertainty:
            return operation
        self._uncertainty.operation, self._uncertainty.lead = operation, round(self.lead * SECOND)
        return self._uncertainty

    def value_names(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        """Name its `outputs`, apart from those that `uncertainty` adds."""
        return channels

    def outputs(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        names = self.value_names(channels, of_part)
        return self._uncertainty.channels(names) if self._uncertainty else names

    def adopt(self, old: Stream, new: Stream) -> None:
        """Carry the state over to another stream. At first, `old` has no channels."""

    def follow(self, frame: Frame) -> None:
        """Adopt the frame's stream if it is new. Call this first in `filter`."""
        if frame.stream is not self.stream:
            if frame.stream != self.stream:
                self.adopt(self.stream, frame.stream)
            self.stream = frame.stream
            self._checked |= not frame.stream.incomplete

    def filter(self, frame: Frame) -> Output:
        self.follow(frame)
        assert self.operation
        frames = self.with_uncertainty(self.operation).feed(frame)
        return frames[0] if len(frames) == 1 else frames

    def flush(self) -> Output:
        return self.with_uncertainty(self.operation).flush() if self.operation else None

    def can_split(self, stream: Stream) -> bool:
        """Tell whether copies should do its work on these parts, and check its names in them."""
        self.require("columns", getattr(self.settings, "columns", None) or (), stream)
        self._checked |= not stream.incomplete
        return True

    def share_with(self, copy: Self) -> None:
        """Give a new copy whatever all of them must have in common."""

    def process(self, frame: Frame) -> Output:
        in_parts = bool(frame.stream.parts) and self.can_split(frame.stream)
        if in_parts == bool(self._parts):
            return self._parts.feed(frame) if self._parts else self.filter(frame)
        held = _listed(self.finish())
        if in_parts:
            self._parts = ByPart(self._copy, self.outputs, bool(self.rate), self.report)
            return held + self._parts.feed(frame)
        self._parts = None
        return held + _listed(self.filter(after_loss(frame)))

    def finish(self) -> Output:
        return self._parts.flush() if self._parts else self.flush()

    def sole_operation(self) -> Operation | None:
        kind = type(self)  # a subclass may do more with each frame
        is_plain = kind.process is FilterBlock.process and kind.filter is FilterBlock.filter
        operation = self.operation if is_plain and not self._parts else None
        return operation and self.with_uncertainty(operation)

    def require(self, key: str, names: Collection[str], new: Stream) -> None:
        """Refuse a name that the first complete stream lacks. It may vanish later."""
        for name in () if self._checked or self.is_copy or new.incomplete else names:
            if name not in new.channels:
                raise SettingError(
                    key, f"the input has no channel {name!r}. {suggest(name, new.channels)}"
                )

    def chosen(self, names: Sequence[str] | None, new: Stream) -> list[int]:
        """Return the columns that the setting `columns` names: all, if it is not set."""
        self.require("columns", names or (), new)
        wanted = set(names or new.channels)
        return [column for column, name in enumerate(new.channels) if name in wanted]

    def _copy(self) -> "FilterBlock":
        copy = type(self)(self.name, self.settings)
        copy.is_copy, copy.counters, copy._warned = True, self.counters, self._warned
        self.share_with(copy)
        return copy


def value_for(key: str, setting: Mapping[str, Any], channel: str) -> Any:
    """Return a channel's value of a setting that is a map."""
    if channel not in setting:
        raise SettingError(key, f"has no value for the channel {channel!r}. Add one.")
    return setting[channel]


def _listed(output: Output) -> list[Frame]:
    return [output] if isinstance(output, Frame) else list(output or ())
