"""Decides from a waveform segment's start time whether it continues the previous segment."""

_JITTER = 0.005  # seconds, in a time that a computer logs
_JITTER_FRACTION = 0.05  # of a segment's length: a second cap on the jitter
_DRIFT = 2e-4  # between the computer's clock and the sampling clock


class Segments:
    """Places segments on one time axis, in seconds. `start` is the first segment's."""

    def __init__(self, start: float) -> None:
        self._logged = self._placed = self._unbroken_since = start

    def place(self, logged: float, rows: int, step: float) -> float:
        """Return the start of a segment logged at `logged`, after `rows` samples `step` apart."""
        length = rows * step
        slack = max(min(_JITTER, _JITTER_FRACTION * length), step / 4 if rows > 1 else 0)
        expected = self._placed + length
        # Short pauses add up, and jitter does not.
        follows = abs(logged - self._logged - length) <= slack
        follows &= abs(logged - expected) <= slack + _DRIFT * (expected - self._unbroken_since)
        self._logged, self._placed = logged, expected if follows else logged
        if not follows:
            self._unbroken_since = logged
        return self._placed
