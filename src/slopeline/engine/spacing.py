"""The one account of what came before a sample, for the operations that compare neighbours."""

from math import inf

from slopeline.engine.native import NO_GAP, doubles, longs, new_table
from slopeline.frame import Floats, Frame, Stream

_LONG = 1.5  # periods; a shorter step between trusted timestamps is only uneven
_SMOOTHING = 8  # steps; the stream's own period may come from a single one


class Spacing:
    """Tells by how many sample periods each row follows the one before it.

    That is 1 for the next sample, and more after a loss, be it one that only a long step shows.
    After a gap of unknown length it is inf.
    """

    _stream: Stream
    _period: float  # in nanoseconds, if the timestamps are trusted and have shown it
    _last: int
    _is_started: bool

    def __init__(self) -> None:
        self._stream, self._period, self._last, self._is_started = Stream(()), 0.0, 0, False

    def spans(self, frame: Frame) -> Floats | None:
        """Return a column with each row's span, or None if all are 1."""
        rows, found, period = len(frame.t), None, self._period
        t = longs(frame.t, rows)
        if frame.stream is not self._stream:
            if frame.stream.step != self._stream.step or frame.stream.uniform:
                self._period = 0.0 if frame.stream.uniform else frame.stream.step
            self._stream = frame.stream
        for row in range(rows if self._period else 1):
            step = t[row] - (t[row - 1] if row else self._last)
            span = step / period if period and self._is_started and step > _LONG * period else 1.0
            if period and self._is_started and period / _LONG < step <= _LONG * period:
                self._period += (step - self._period) / _SMOOTHING
            if not row and frame.gap is not NO_GAP and frame.gap:
                span = frame.lost + 1 if frame.lost else inf
            if span > 1:
                if found is None:
                    (found := new_table(rows, 1, True)).fill(1.0)
                doubles(found, rows)[row] = span
            self._is_started, period = True, self._period
        self._last = t[rows - 1]
        return found
