"""The base of readers for logs in which each message holds some of the channels."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from slopeline.errors import Malformed, printable
from slopeline.formats.messages.signals import Sample, Senders, of_another_sender
from slopeline.formats.tables.reader import EMPTY_CHUNK, Chunk, Reader, Report, Signal
from slopeline.ingest.units import LIMIT

_BATCH = 256  # messages


class MessageLog(Reader):
    """Gathers each signal's samples into chunks."""

    def __init__(self, total: int, report: Report) -> None:
        super().__init__()
        self.total, self._report = total, report
        self._pending: dict[Signal, list[tuple[int, Sequence[Any]]]] = {}
        self._senders: dict[Signal, Senders] = defaultdict(Senders)
        self._after_loss: set[Signal] = set()

    @abstractmethod
    def messages(self) -> Iterator[Any]:
        """Yield the log's messages, of which there are about `total`."""

    @abstractmethod
    def samples(self, message: Any) -> Sequence[Sample]:
        """Decode one message. Raises Malformed."""

    def __iter__(self) -> Iterator[Chunk]:
        for count, message in enumerate(self.messages(), 1):
            try:
                yield from self._take(self.samples(message))
            except Malformed as why:
                self._report("malformed", f"skipped a message, as {printable(str(why))}.")
            if not count % _BATCH:
                self.progress = min(count / self.total, 1.0)
                yield from self._flush(list(self._pending))
                yield EMPTY_CHUNK
        self.progress = 1.0
        yield from self._flush(list(self._pending))

    def _take(self, samples: Sequence[Sample]) -> Iterator[Chunk]:
        if not samples:
            self._report("other_messages", "")
        for signal, t, values, sender in samples:
            if not -LIMIT < t < LIMIT:
                raise Malformed("its time is out of range")
            if self._senders[signal].is_another(sender):
                self._report("gaps", of_another_sender(self.names[signal[0]]))
                yield from self._flush([signal] if signal in self._pending else [])
                self._after_loss.add(signal)
            self._pending.setdefault(signal, []).append((t, values))

    def _flush(self, signals: Sequence[Signal]) -> Iterator[Chunk]:
        for signal in signals:
            times, rows = zip(*self._pending.pop(signal), strict=True)
            values = np.array(rows, object)  # which keeps every digit of a large integer
            if not any(type(value) is int and abs(value) > 2**53 for value in values.flat):
                values = values.astype(np.float64)
            t, after_loss = np.array(times, np.int64), signal in self._after_loss
            self._after_loss.discard(signal)
            yield Chunk(t, values, after_loss, signal=signal if self.signals else None)
