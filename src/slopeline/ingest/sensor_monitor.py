"""Noticing a channel that freezes, vanishes or wraps around.

The engine follows every value, and picks out the few events that may mean something. They are
judged here.
"""

from collections.abc import Collection
from itertools import pairwise
from math import isnan, tau

import numpy as np

from slopeline.engine import LONG_RUN, ChannelMonitor, Clock, Motion
from slopeline.frame import SECOND, Floats, Frame, Gap
from slopeline.ingest.faults import Faults

_VANISHED_AFTER = 0.5  # seconds
_PERIODS = {
    2.0**16: "`bits: 16` (in diff, --wrap 65536)",
    2.0**32: "`bits: 32` (in diff, --wrap 4294967296)",
    360.0: "`period: 360` (in diff, --wrap 360)",
    tau: "its default period of 2 pi (in diff, --wrap 6.283185307179586)",
}
_RAILS = {
    end for bits in (9, 10, 11, 12, 13, 14, 15, 16, 23, 24) for end in (2**bits - 1, -(2**bits))
}
_FROZEN_CURE = "Check the sensor. To have such values missing, set the source's `frozen: missing`."


class SensorMonitor:
    """With `blank`, a frozen channel's values become missing. `unwrapped` is as in `Readers`."""

    def __init__(
        self,
        channels: tuple[str, ...],
        faults: Faults,
        blank: bool,
        unwrapped: Collection[str] | None,
    ) -> None:
        self.finder = ChannelMonitor(len(channels), 1 if blank else LONG_RUN, self._examine)
        self.channels = channels
        self.clock: Clock | None = None
        self._faults = faults
        self._blank = blank
        self._unwrapped = unwrapped
        self._stuck: dict[int, Motion] = {}  # as each frozen or vanished channel was at its stop
        self._jumps: dict[int, tuple[float, float, int]] = {}  # to what, how far, and since when
        self._reported: dict[int, float] = {}  # how many values came before its latest freeze
        self._abrupt: set[int] = set()  # channels that have shown that they do stop dead
        self._stops: dict[int, float] = {}  # where a channel has run into the end of its range

    def _examine(
        self, frame: Frame, values: Floats, events: list[tuple[int, int, Motion]]
    ) -> list[Frame]:
        self._frame, self._values = frame, values
        self._frozen = np.zeros(values.shape, bool) if self._blank else None
        self._thawed: dict[int, tuple[int, bool]] = {}  # in which row, and if it was all blanked
        for channel in list(self._stuck):
            self._follow_stuck(channel, 0)
        for channel in list(self._jumps):
            self._confirm_jump(channel, 0)
        breaks = set()
        for row, channel, motion in events:
            value = values.item(row, channel)
            if isnan(motion.last) or value == motion.last:
                self._judge_run(row, channel, motion)
            elif not (row == 0 and frame.gap) and self._judge_jump(row, channel, motion, value):
                breaks.add(row)
        self.finder.is_alert = bool(self._stuck or self._jumps)
        if self._frozen is None:
            return [frame]
        data = np.where(self._frozen, np.nan, frame.data) if self._frozen.any() else frame.data
        whole = Frame(frame.t, data, frame.stream, frame.gap, frame.lost)
        pieces = [whole[a:b] for a, b in pairwise([*sorted({0, *breaks}), None])]
        for piece in pieces[0 if 0 in breaks else 1 :]:
            piece.gap = Gap.LOSS
        return pieces

    def _judge_run(self, row: int, channel: int, motion: Motion) -> None:
        """Judge a channel that has had the same value, or none, for `motion.still` samples."""
        name, step = self.channels[channel], self._frame.stream.step
        since = self._frame.t.item(row) - round(motion.still * step)
        if isnan(motion.last):
            due = max(2 * LONG_RUN, _VANISHED_AFTER * SECOND / (step or 1))
            if not due <= motion.still < 2 * due:
                return
            if self.clock and self.clock.blanked >= since and np.isnan(self._values[row]).all():
                return  # the clock has said why
            what = f"has had no value since {since / SECOND:.3f} s. Check its sensor and sender."
            self._faults.add("vanished", name, since, f"{name!r} {what}")
        elif motion.still > LONG_RUN or not self._has_frozen(channel, motion):
            return
        elif self._reported.get(channel) != (stop := motion.present - motion.still):
            self._reported[channel] = stop
            cure = "It is missing until it moves." if self._blank else _FROZEN_CURE
            what = f"was moving, and froze at {since / SECOND:.3f} s."
            self._faults.add("frozen", name, since, f"{name!r} {what} {cure}")
        self._stuck[channel] = motion
        self._follow_stuck(channel, row)

    def _has_frozen(self, channel: int, motion: Motion) -> bool:
        """Tell whether it stopped dead from a speed, or lost its noise, as nothing real does."""
        last, size = motion.last, abs(motion.step)
        if (last == 0 and size <= 2 * motion.speed) or self._stops.get(channel) == last:
            return False  # at rest, or at a limit
        resolution, at_end = _resolution(motion), last in (motion.low, motion.high)
        if motion.trend < LONG_RUN:
            noisy = motion.streak >= 4 * LONG_RUN and motion.mean_trend < LONG_RUN / 2
            noisy &= max(motion.speed, size) >= 8 * resolution
            return noisy and motion.still >= LONG_RUN and (not at_end or size > 8 * motion.speed)
        # What hits a stop does so between two samples, so its last step is a short one.
        if at_end and (size < 0.95 * motion.speed or last in _RAILS):
            self._stops[channel] = last
            return False
        if channel in self._abrupt or (motion.still == 1 and not _was_fast(motion)):
            return False
        return size >= 0.75 * motion.speed and size >= 8 * resolution

    def _follow_stuck(self, channel: int, row: int) -> None:
        motion = self._stuck[channel]
        column = self._values[row:, channel]
        moving = np.isfinite(column) if isnan(motion.last) else column != motion.last
        end = row + (int(moving.argmax()) if moving.any() else len(column))
        if self._frozen is not None:
            self._frozen[row:end, channel] = True
        if moving.any():
            del self._stuck[channel]
            self._thawed[channel] = end, _was_fast(motion)
            self._faults.end("vanished" if isnan(motion.last) else "frozen", self.channels[channel])
            nothing_missed = abs(self._values.item(end, channel) - motion.last) < 2 * abs(
                motion.step
            )
            if nothing_missed and motion.still == LONG_RUN and motion.trend >= LONG_RUN:
                self._abrupt.add(channel)

    def _judge_jump(self, row: int, channel: int, motion: Motion, value: float) -> bool:
        """Judge a jump, and return whether it may end a freeze whose values were passed on."""
        name, time = self.channels[channel], self._frame.t.item(row)
        size, speed = abs(value - motion.last), max(motion.speed, abs(motion.step))
        if period := _period(motion, size, speed):
            if self._unwrapped is not None and not any(
                f".{column}".endswith(f".{name}") for column in self._unwrapped
            ):
                what = (
                    f"wraps around at {time / SECOND:.3f} s, which gives its derivatives a spike."
                )
                cure = f"Put it through an `unwrap` block with {_PERIODS[period]}."
                self._faults.add("wraps", name, time, f"{name!r} {what} {cure}")
            return False
        thawed_at, from_start = self._thawed.get(channel, (-1, False))
        if thawed_at == row:
            return not from_start
        was_moving = motion.held <= LONG_RUN and motion.still >= max(4 * motion.held, LONG_RUN)
        if not (was_moving and size >= max(5 * speed, 8 * motion.finest)):
            return False
        self._jumps[channel] = (
            value,
            size,
            time - round((motion.still + 1) * self._frame.stream.step),
        )
        self._confirm_jump(channel, row + 1)
        return True

    def _confirm_jump(self, channel: int, row: int) -> None:
        """Report a jump after which the signal is slow again: a sudden start would go on fast."""
        if row < len(self._values):
            value, size, since = self._jumps.pop(channel)
            if abs(self._values.item(row, channel) - value) < size / 3:
                name = self.channels[channel]
                what = f"froze at {since / SECOND:.3f} s, and then caught up with a jump."
                cure = "The filters restart there." if self._blank else _FROZEN_CURE
                self._faults.add("frozen", name, since, f"{name!r} {what} {cure}", lasts=False)


def _resolution(motion: Motion) -> float:
    """Return an upper bound on the sensor's resolution."""
    size = abs(motion.step)
    if motion.last.is_integer() and size.is_integer():
        return 1
    # A slow encoder also moves by its finest step for a while, but it has stood still before.
    ever_since = motion.trend >= min(motion.present - motion.still - 2, 128 * LONG_RUN)
    is_exact_ramp = size < 1.01 * motion.finest and motion.trend >= 4 * LONG_RUN and ever_since
    return 0 if is_exact_ramp else motion.finest


def _was_fast(motion: Motion) -> bool:
    """Tell whether it moved so fast and steadily that no repeated value can be chance."""
    size = abs(motion.step)
    steady = motion.trend >= 2 * LONG_RUN and 0.8 * motion.speed <= size <= 1.25 * motion.speed
    return steady and size >= 16 * _resolution(motion)


def _period(motion: Motion, jump: float, speed: float) -> float | None:
    """Return the period by which a jump would be an ordinary step, if there is one."""
    for period in _PERIODS:
        slack = period * 1.001
        inside = motion.high - motion.low <= slack and motion.high <= slack
        inside &= motion.low >= -slack / 2 and (
            motion.low >= -period / 1000 or motion.high <= slack / 2
        )
        step = period - jump
        slow = speed < period / 32 and step <= max(4 * speed, period / 100)
        steady = motion.trend >= 3 and abs(step - speed) < speed / 4 < period / 20
        if inside and (slow or steady) and speed > 0 and 0.75 * period < jump <= slack:
            return period
    return None
