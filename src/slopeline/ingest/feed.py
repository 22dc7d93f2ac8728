"""A live feed's messages, one sample each, as runs of rows with times."""

from collections.abc import Sequence
from typing import Any

from slopeline.errors import Malformed, Report
from slopeline.ingest.arrival import arrival_ns
from slopeline.ingest.bursts import Bursts
from slopeline.ingest.catch_up import CatchUp
from slopeline.ingest.fields import header_stamp
from slopeline.ingest.sample_reader import SampleReader
from slopeline.ingest.seq import SeqCounter
from slopeline.ingest.source_adapter import SourceAdapter


class Feed:
    """`take` each message of a batch, and then `deliver` them all."""

    def __init__(
        self,
        adapter: SourceAdapter,
        report: Report,
        reader: SampleReader,
        rate: float | None,
        max_gap: float | None,
    ) -> None:
        self.reader = reader
        self.seq = SeqCounter(self.interrupt, report, adapter.trust_seq)
        self.stamped: bool | None = None
        """Whether it sends its own times; None before its first sample."""
        self._adapter, self._report = adapter, report
        self._rate = rate
        self._bursts = Bursts(report, reader.likely_time)
        self._catch_up = CatchUp(rate, max_gap, self._deliver_paced) if rate else None
        self._times: list[int] = []  # of the samples not yet delivered
        self._rows: list[Sequence[Any]] = []
        self._first: tuple[dict[str, Any], int] | None = None  # a message whose header says 0

    def take(self, message: dict[str, Any], arrived: int | None = None) -> None:
        """Raises Malformed."""
        if self.reader.by_header is None and not self._decide_on_header(message, arrived):
            return
        t = self.reader.time(message)
        if self.stamped is (t is None):
            raise Malformed("a feed must give a time with every sample, or with none")
        row = self.reader.row(message)
        if (seq := message.get("seq")) is not None:
            if type(seq) is int and seq == self.seq.due:
                self.seq.due = seq + 1
            elif not self.seq.follow(seq):
                return
        self.take_row(row, (arrived or arrival_ns()) if t is None else t, t is not None)

    def take_row(self, row: Sequence[Any], t: int, stamped: bool) -> None:
        """Keep a row for `deliver`. Unless it is `stamped`, its time is that of its arrival."""
        self.stamped = stamped
        self._times.append(t)
        self._rows.append(row)

    def deliver(self) -> None:
        if not self._rows:
            return
        rows, times, self._rows, self._times = self._rows, self._times, [], []
        if self.stamped:
            self._adapter.take_rows(self.reader.channels, times, rows, False)
        elif self._catch_up:
            self._catch_up.take(rows, times)
        else:
            for row, t in zip(rows, times, strict=True):
                if self._bursts.includes(t, alone=len(times) == 1):
                    self._adapter.interrupt(0)
                self._adapter.take_rows(self.reader.channels, [t], [row], True)

    def interrupt(self, lost: int = 0) -> None:
        self.deliver()
        if self._catch_up:
            self._catch_up.release()
        self._adapter.interrupt(lost)

    def finish(self) -> None:
        self._take_first(by_header=False)
        self.deliver()
        if self._catch_up:
            self._catch_up.release()

    def _decide_on_header(self, message: dict[str, Any], arrived: int | None) -> bool:
        """Return False if it takes another message: a time of 0 may be the start, or unset."""
        timed = self.reader.time_field or any(message.get(k) is not None for k in ("t", "t_ns"))
        stamp = None if timed else header_stamp(message)
        if stamp == 0 and self._first is None and self.stamped is None:
            self._first = message, arrived or arrival_ns()
            return False
        self._take_first(by_header=bool(stamp))
        if stamp or self.stamped is not None:  # until then, this message may yet prove unreadable
            self.reader.by_header = bool(stamp) and self.stamped is not False
        return True

    def _take_first(self, by_header: bool) -> None:
        if first := self._first:
            self._first, self.reader.by_header = None, by_header
            try:
                self.take(*first)
            except Malformed as why:
                self._report("malformed", f"skipped a message, as {str(why)!r:.200}.")

    def _deliver_paced(self, rows: list[Any], times: list[int], missing: int) -> None:
        if missing:
            self._adapter.interrupt(0)
            why = "a silence longer than `max_gap` restarts the filters."
            if self.seq.due is None:
                cure = f"If the sensor does not sample at {self._rate:g} Hz, correct `rate`."
                self._report("lost", f"samples are missing, and {why} {cure}", missing)
            else:  # `seq` counts any loss exactly
                self._report("gaps", why)
        self._adapter.take_rows(self.reader.channels, times, rows, True)
