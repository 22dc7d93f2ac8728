"""Messages that each hold a sample of only some of a feed's channels."""

from collections import deque
from collections.abc import Sequence
from typing import Protocol, TypeVar

from slopeline.errors import Malformed

Signal = tuple[int, ...]
"""The indices, among all the channels, of some that are sampled together."""
Sample = tuple[Signal, int, Sequence[float], object]
"""With its timestamp in nanoseconds, its values, and whatever tells one sensor from another, such
as a frame of reference. A named tuple would take a microsecond to make."""

Message_contra = TypeVar("Message_contra", contravariant=True)


class LostSample(Malformed):
    """An unusable message that can only have been a sample of these `signals`.

    If it `breaks` them, their next samples do not continue the last, whatever the stamps say.
    """

    def __init__(self, why: str, signals: Sequence[Signal], breaks: bool = False) -> None:
        super().__init__(why)
        self.signals, self.breaks = signals, breaks


class Senders:
    """Tracks a signal's sender. Two that alternate would look like violent motion."""

    def __init__(self) -> None:
        self.last: object = None
        self._earlier: deque[object] = deque(maxlen=8)
        self._run = 0  # samples in a row from the last

    def is_another(self, sender: object) -> bool:
        """Tell whether the sender has changed. A label that is new in every message is ignored."""
        if sender == self.last:
            self._run += 1
            return False
        is_another = self._run > 1 or (self._run == 1 and sender in self._earlier)
        self._earlier.append(self.last)
        self.last, self._run = sender, 1
        return is_another


def of_another_sender(channel: str) -> str:
    return (
        f"{channel!r} now has another publisher or frame of reference, so the filters restart. "
        "If two sensors send it, give each a topic or names of its own."
    )


class SignalDecoder(Protocol[Message_contra]):
    """Decodes messages. Any of them may add channels, which gives a new list of `signals`."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def signals(self) -> Sequence[Signal]: ...

    def samples(self, message: Message_contra) -> Sequence[Sample]:
        """Raises Malformed."""

    def lacks(self) -> str | None:
        """Return a warning if the messages so far lack something that the user asked for."""
