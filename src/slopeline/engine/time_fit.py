"""The model of an evenly sampling sensor's clock: from a sample's number to its time."""

from math import inf

from slopeline.engine.native import nearest

_OFFSET_GAIN, _DRIFT_GAIN = 0.4, 0.08  # of an alpha-beta filter on each block's least delay
_MOST_DRIFT = 0.1  # periods a sample
_FEWEST, _LONGEST_BLOCK = 4, 1024  # samples in a block
_MEMORY = 4096  # samples over which the remembered jitter halves
_GENTLE_SLEW, _USUAL_SLEW, _FASTEST_SLEW = 0.01, 0.02, 0.4  # periods a sample
_SETTLING = 64  # samples in which the least delay may not have shown itself yet
_FARTHEST = 0.6  # periods, by which the even grid may stay behind the fit
_ROUNDING = 2.0  # nanoseconds
BEAT = 1.2  # periods; a link that is polled at about the sensor's rate slips by one now and then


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
    mean: float
    """The usual delay."""
    latest: float
    """The delay of the latest sample that it has learned from."""
    recent: float
    """The lesser of that and the one before."""
    has_slipped: bool
    """Set when the timestamps have moved back by a beat."""
    is_exact: bool
    """Whether every timestamp so far has been on the grid."""
    is_first_burst: bool
    """Whether all so far have come at once, so that even the origin is late."""
    is_set_back: bool
    """Whether the clock has been set back, and the times are still slewing to it."""
    _period: float
    _lead: float  # of the true times over the fit, where timestamps are rounded down
    _drift: float  # of the offset, for each sample
    _shift: int  # of the times from the even grid
    _follows: bool  # whether they slew to the fit
    _is_gentle: bool  # whether they do so slowly, after a beat
    _least: float  # delay in the present block
    _block_start: int
    _learned: int  # samples in it

    def __init__(self, origin: int, period: float) -> None:
        self.origin, self._period, self._least = origin, period, inf
        self.index = self._shift = self._block_start = self._learned = 0
        self.offset = self.first_offset = self.jitter = self._drift = self.latest = 0.0
        self._lead = self.mean = self.recent = 0.0
        self.is_exact, self.is_first_burst, self._follows = True, True, False
        self.is_set_back = self.has_slipped = self._is_gentle = False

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
            apart = self.offset + self._lead - self._shift
            self.is_set_back &= abs(apart) > 4 * _USUAL_SLEW * self._period
            self._is_gentle &= _USUAL_SLEW * self._period < abs(apart) < BEAT * self._period
            most = (_GENTLE_SLEW if self._is_gentle else _USUAL_SLEW) * self._period
            if self.is_set_back or (abs(apart) > self._period / 2 and not self._is_gentle):
                most = min(abs(apart) / 4, _FASTEST_SLEW * self._period)
            self._shift += nearest(min(max(apart, -most * samples), most * samples))

    def slip(self, delay: float) -> None:
        """Take a lasting change of the delay by about a period, which the times follow slowly."""
        self.offset += delay
        self._begin_block()
        self._follows = self._is_gentle = True

    def allow_for_tick(self, tick: int) -> None:
        """Note that the timestamps are not late, but rounded down to multiples of `tick`."""
        self._lead = max(tick - self._period, 0.0)
        self._follows = self._is_far()

    def anchor(self, delay: float, samples: int) -> None:
        """After a step of about so many samples, move the grid by a delay beyond the jitter."""
        if abs(delay) > 2 * self.jitter + self._period / 50 and self.index > _SETTLING // 4:
            self.origin += nearest(max(delay, (0.1 - samples) * self._period))

    def learn(self, stamp: int, fears_early: bool, is_in_burst: bool) -> bool:
        """Take the latest sample's timestamp. Returns whether the offset has changed.

        If it `fears_early`, an early one counts as jitter, since a loss before it may be false.
        """
        delay, period = self.delay(stamp, 0), self._period
        if self.is_exact:
            if abs(delay) <= _ROUNDING:
                return False
            self.is_exact = False
            self._begin_block()
        # One early timestamp may be an outlier. Two, or a burst, show that the fit was too late.
        early = min(delay if self.is_first_burst or is_in_burst else max(delay, self.latest), 0.0)
        before, self.latest, self.recent = self.latest, delay, min(self.latest, delay)
        if early < -period / 4 - min(self.jitter, period if is_in_burst else inf) / 2:
            self._move(early)
            self._begin_block()
            if self.is_first_burst and self.index < _SETTLING:
                self.first_offset = self.offset
            is_settled = self.index > (_SETTLING if self.jitter > period / 4 else _SETTLING // 4)
            is_settled = is_settled and not self.is_first_burst and not fears_early
            if is_settled and early < -period / 2 - self.jitter:
                ahead = self._shift - self.offset - self._lead  # of the times, over the fit
                self.has_slipped = ahead + self.jitter / 2 < BEAT * period
                self.is_set_back |= not self.has_slipped
                self._follows, self._is_gentle = True, self.has_slipped
            self._follows = self._follows or self._is_far()
            if fears_early:
                self.jitter = max(self.jitter, -self.offset if self.is_first_burst else -early)
            return True
        behind = min(delay, before) - period / 4 - self.jitter
        if behind > 0 and self.jitter < period / 2:  # it drifts faster than the blocks can follow
            self._move(behind)
            self._follows = True
            self._drift = min(self._drift + _DRIFT_GAIN * behind, _MOST_DRIFT * period)
            self._begin_block()
            return True
        if delay < -period / 2 - self.jitter and not fears_early:
            return False  # the next will tell
        delay = max(delay, min(before, 0.0) - period / 2 - self.jitter)
        self.jitter = max(self.jitter, min(abs(delay - before), inf if fears_early else period))
        self._least, samples = min(self._least, delay), self.index - self._block_start
        self._learned += 1
        if self._learned < _FEWEST or samples < min(64 * self.jitter / period, _LONGEST_BLOCK):
            return False
        self._end_block(samples)
        return True

    def average(self, stamp: int) -> None:
        """Count the latest sample's delay towards the mean, as far as jitter explains it."""
        delay = min(self.delay(stamp, 0), 2 * self.jitter)
        self.mean += (delay - self.mean) / min(self.index, _SETTLING)

    def _move(self, change: float) -> None:
        self.offset, self.latest = self.offset + change, self.latest - change
        self.recent -= change
        self.mean = min(self.mean - change, 2 * self.jitter)

    def _begin_block(self) -> None:
        self._least, self._block_start, self._learned = inf, self.index, 0

    def _end_block(self, samples: int) -> None:
        most = _MOST_DRIFT * self._period
        self._move(_OFFSET_GAIN * self._least)
        weight = self._least**2 / (self._least**2 + self.jitter**2 + 1)  # or jitter would steer it
        change = _DRIFT_GAIN * weight * self._least / samples
        self._drift = min(max(self._drift + change, -most), most)
        self.jitter *= 0.5 ** (samples / _MEMORY)
        self._begin_block()
        self._follows = self._follows or self._is_far()

    def _is_far(self) -> bool:
        """Tell whether the fit has left the even grid, whose first timestamp had a delay too."""
        before, room = min(1.25 * self.jitter, _FARTHEST * self._period), self._period / 50
        return not -before - room < self.offset + self._lead < self.jitter / 4 + room
