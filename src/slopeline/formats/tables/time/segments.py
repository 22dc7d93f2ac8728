"""Whether a segment of a waveform follows on from the one before, by the time in its header."""

_JITTER = 0.005  # seconds, in a time that a computer notes
_SHARE = 0.05  # of a segment's length; where that is less, more is not taken for jitter
_DRIFT = 2e-4  # between the computer's clock and the sampling clock


class Segments:
    """Times are in seconds. `start` is that of the first segment."""

    def __init__(self, start: float) -> None:
        self._noted = self._placed = self._unbroken_since = start

    def place(self, noted: float, rows: int, step: float) -> float:
        """The start of a segment that is `noted` so, after one of `rows` samples `step` apart."""
        length = rows * step
        slack = max(min(_JITTER, _SHARE * length), step / 4 if rows > 1 else 0)
        due = self._placed + length
        # Short pauses add up, and jitter does not.
        follows = abs(noted - self._noted - length) <= slack
        follows &= abs(noted - due) <= slack + _DRIFT * (due - self._unbroken_since)
        self._noted, self._placed = noted, due if follows else noted
        if not follows:
            self._unbroken_since = noted
        return self._placed
