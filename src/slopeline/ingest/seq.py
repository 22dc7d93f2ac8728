"""A sample counter, `seq`: which samples were lost, and which are old."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import Report
from slopeline.frame import MAX_LOST

_PERIODS = (2**8, 2**16, 2**32)
_NEAR = 32  # samples by which one may be overtaken, or that the first wrap of 8 bits may have lost


class SeqCounter:
    """Learns the counter's width from its first wrap. The counter may be signed.

    It calls `interrupt` before a sample that does not follow on, with the number lost if known;
    and `begin` at the first sample that has a number.
    """

    def __init__(
        self, interrupt: Callable[[int], None], report: Report, begin: Callable[[], None]
    ) -> None:
        self.due: int | None = None
        self._interrupt = interrupt
        self._report = report
        self._begin, self._period = begin, 0

    def follow(self, seq: Any) -> bool:
        """Count any loss before this sample. Returns False if the sample is an old one."""
        if type(seq) is float and seq.is_integer():  # some languages have no other numbers
            seq = int(seq)
        if type(seq) is not int or abs(seq) > 2**64:
            shown = "too large" if type(seq) is int else f"{seq!r:.40}"
            self._report("bad_values", f"`seq` is {shown}, and shows no losses. Send a count.")
            self.due = None if self.due is None else self.due + 1
            return True
        if self.due is None:
            self._begin()
        missed = 0 if self.due is None or seq == self.due else self.missed(seq, self.due)
        if missed is None or missed >= MAX_LOST:
            self._interrupt(0)
            self._report("seq_resets", f"`seq` began afresh at {seq}, so the filters restart.")
        elif missed < 0:
            if missed < -1:
                self._interrupt(0)  # it may as well be a sender that has started again
            self._report("repeats", "skipped a sample whose `seq` is not after the last one's.")
            return False
        elif missed:
            self._interrupt(missed)
            self._report("lost", "samples were lost on the way here: `seq` has jumped.", missed)
        self.due = seq + 1
        return True

    def runs(self, seqs: NDArray[Any]) -> Iterator[slice]:
        """Yield the unbroken runs of new samples. Deliver each before asking for the next."""
        breaks = list(range(1, len(seqs)))
        if seqs.dtype.kind in "iuf":
            breaks = (np.flatnonzero(seqs[1:] != seqs[:-1] + 1) + 1).tolist()
        for start, stop in pairwise([0, *breaks, len(seqs)]):
            while start < stop and not self.follow(seqs.item(start)):
                start += 1
            if start < stop:
                self.due = None if self.due is None else self.due + stop - start - 1
                yield slice(start, stop)

    def missed(self, seq: int, due: int) -> int | None:
        """Count the samples that were lost before this one.

        Negative: it is a repeat, or was overtaken. None: the counter has begun afresh.
        """
        step = seq - due
        if step == -1:
            return step
        for period in _PERIODS:
            if due <= period and 0 <= step + period <= max(_NEAR, period >> 8):
                self._period = period
        if abs(step) <= self._period and max(seq, due - 1) < self._period:
            step = (step + _NEAR) % self._period - _NEAR
            # A sender that starts again looks like a wrap after a long loss.
            return None if seq == 0 and step > _NEAR else step
        self._period = 0
        return step if step > 0 or (step >= -_NEAR and seq > 1) else None
