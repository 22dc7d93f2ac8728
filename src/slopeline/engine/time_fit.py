"""The model of an evenly sampling sensor's clock: from a sample's number to its time."""

from math import inf

from slopeline.engine.native import nearest

_OFFSET_GAIN, _DRIFT_GAIN = 0.4, 0.08  # of an alpha-beta filter on each block's least delay
_MOST_DRIFT = 0.1  # periods a sample
_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 1024  # samples
_MEMORY = 4096  # samples over which the remembered jitter halves
_SLOWEST_SLEW, _FASTEST_SLEW = 0.02, 0.4  # periods a sample
_SETTLING = 64  # samples in which the least delay may not have shown itself yet
_FARTHEST = 0.6  # periods, by which the even grid may stay behind the fit
_ROUNDING = 2.0  # nanoseconds


class TimeFit:
    """Fits an offset and a drift to the earliest timestamps, as delivery can only delay one.

    Times lie on an even grid from the first timestamp, until the fit has left that by more than
    the jitter. From then on they slew to the fit. Everything is in nanoseconds.
    """

    origin: int
    index: int
    """The number of the latest sample."""
    offset: float
    """Of the fit from the even grid, there."""
    first_offset: float
    """The part of that by which the first burst has shown the origin to be late."""
    jitter: float
    """The largest recent change in delay from one sample to the next."""
    latest: float
    """The delay of the latest sample that it has learned from."""
    is_exact: bool
    """Whether every timestamp so far has been on the grid."""
    is_first_burst: bool
    """Whether all so far have come at once, so that even the origin is late."""
    is_set_back: bool
    """Whether the clock has been set back, and the times are still slewing to it."""
    _period: float
    _drift: float  # of the offset, for each sample
    _shift: int  # of the times from the even grid
    _follows: bool  # whether they slew to the fit
    _least: float  # delay in the present block
    _in_block: int  # samples

    def __init__(self, origin: int, period: float) -> None:
        self.origin, self._period, self._least = origin, period, inf
        self.index = self._shift = self._in_block = 0
        self.offset = self.first_offset = self.jitter = self._drift = self.latest = 0.0
        self.is_exact, self.is_first_burst, self._follows = True, True, False
        self.is_set_back = False

    def time(self) -> int:
        """Return the latest sample's."""
        return self.origin + nearest(self.index * self._period) + self._shift

    def delay(self, stamp: int, ahead: int) -> float:
        """Return how late a timestamp is, for the sample so many after the latest."""
        on_grid = self.origin + nearest((self.index + ahead) * self._period)
        return (stamp - on_grid) - self.offset - ahead * self._drift

    def skip(self, samples: int) -> None:
        """Move on by so many samples."""
        self.index += samples
        self.offset += min(samples, _SETTLING) * self._drift  # which is too unsure to go further
        if self._follows and not self.is_first_burst:
            apart = self.offset - self._shift
            self.is_set_back = self.is_set_back and abs(apart) > 4 * _SLOWEST_SLEW * self._period
            most = min(
                max(abs(apart) / 4, _SLOWEST_SLEW * self._period), _FASTEST_SLEW * self._period
            )
            self._shift += nearest(min(max(apart, -most * samples), most * samples))

    def anchor(self, delay: float, samples: int) -> None:
        """After a step of about so many samples, move the grid by a delay beyond the jitter."""
        if abs(delay) > 2 * self.jitter + self._period / 50 and self.index > _SETTLING // 4:
            self.origin += nearest(max(delay, (0.1 - samples) * self._period))

    def learn(self, stamp: int, fears_early: bool) -> bool:
        """Take the latest sample's timestamp. Returns whether the offset has changed.

        If it `fears_early`, an early one counts as jitter, since a loss before it may be false.
        """
        delay, period = self.delay(stamp, 0), self._period
        self.is_exact = self.is_exact and abs(delay) <= _ROUNDING
        if self.is_exact:
            return False
        # One early timestamp may be an outlier. Two show that the fit was too late.
        early = min(delay if self.is_first_burst else max(delay, self.latest), 0.0)
        before, self.latest = self.latest, delay
        if early < -period / 4 - self.jitter / 2:
            self.offset, self.latest = self.offset + early, delay - early
            self._least, self._in_block = inf, 0
            if self.is_first_burst and self.index < _SETTLING:
                self.first_offset = self.offset
            is_settled = self.index > (_SETTLING if self.jitter > period / 4 else _SETTLING // 4)
            is_settled = is_settled and not self.is_first_burst and not fears_early
            if is_settled and early < -period / 2 - self.jitter:
                self.is_set_back = True
            self._follows = self._follows or self.offset < -_FARTHEST * period or self.is_set_back
            if fears_early:
                self.jitter = max(self.jitter, -self.offset if self.is_first_burst else -early)
            return True
        if (behind := min(delay, before) - period / 4 - self.jitter) > 0:  # it drifts too fast
            self.offset, self.latest, self._follows = self.offset + behind, delay - behind, True
            self._drift = min(self._drift + _DRIFT_GAIN * behind, _MOST_DRIFT * period)
            self._least, self._in_block = inf, 0
            return True
        if delay < -period / 2 - self.jitter and not fears_early:
            return False  # the next will tell
        delay = max(delay, min(before, 0.0) - period / 2 - self.jitter)
        self.jitter = max(self.jitter, min(abs(delay - before), inf if fears_early else period))
        self._least, self._in_block = min(self._least, delay), self._in_block + 1
        if self._in_block < min(max(64 * self.jitter / period, _SHORTEST_BLOCK), _LONGEST_BLOCK):
            return False
        self._end_block()
        return True

    def _end_block(self) -> None:
        period, most = self._period, _MOST_DRIFT * self._period
        self.offset += _OFFSET_GAIN * self._least
        self.latest -= _OFFSET_GAIN * self._least
        self._drift = min(
            max(self._drift + _DRIFT_GAIN * self._least / self._in_block, -most), most
        )
        self.jitter *= 0.5 ** (self._in_block / _MEMORY)
        self._least, self._in_block = inf, 0
        # The first timestamp had a delay too, so the fit may well lie that far before the grid.
        before = min(1.25 * self.jitter, _FARTHEST * period)
        is_near = -before - period / 50 < self.offset < self.jitter / 4 + period / 50
        self._follows = self._follows or not is_near
