"""A fused kernel on two sensors that keep their own times, and may drop out.

The kernel runs at each sample of the position. From there to the next, the second sensor is
integrated. Rows are taken one at a time, so the output cannot depend on how they were cut.
"""

from collections import deque
from math import nan

import numpy as np

from slopeline import core
from slopeline.engine.fused_sums import Sums
from slopeline.engine.history import History
from slopeline.engine.hold import FirstOrderHold
from slopeline.engine.native import count_missing, doubles, isnan, longs, nearest
from slopeline.engine.parity import ParityMonitor
from slopeline.engine.position_alone import PositionAlone
from slopeline.engine.reckoning import DeadReckoning, Lead
from slopeline.errors import Report
from slopeline.frame import SECOND, Floats
from slopeline.kernels.bandwidth import least_noise
from slopeline.kernels.fused import BIAS, STATES, FusedKernel

_CLOSEST = 0.3  # steps from one tick to the next
_OVERDUE = 2.5  # steps after which the position has dropped out
_PLACEHOLDER_EVERY = 1.5  # steps from then on, which leaves room for a real sample to return
_LONGEST_STEP = 4.5  # steps; after a longer one, the window starts again
_MOST_COASTED = 0.25  # of a window
_MOST_ALONE = 2.0  # windows since the last estimate from both sensors
_LONGEST_BRIDGED = 3.5  # steps of the second sensor, in dead reckoning
_ROUNDING = 1.5  # nanoseconds by which even times may miss their step
_NOTHING = [nan] * len(STATES)


class Fuser:
    """Runs the kernel at ticks: the position's samples, or placeholders for those that are lost.

    `steps` are the two sample periods. All times are in nanoseconds. A position that `is_uniform`
    is sampled evenly, even while its times slew to its sender's clock.
    """

    kernel: FusedKernel
    sums: Sums
    step: float
    sensor: FirstOrderHold
    lead: Lead | None
    _is_uniform: bool
    _reckoning: DeadReckoning
    _length: int
    _span: float  # of a window
    _monitor: ParityMonitor
    _fallback: PositionAlone
    _report: Report
    _ticks: History
    _count: int  # of ticks since the restart
    _even: int  # of the latest, which lie one step apart
    _last: int  # the time of the latest,
    _sampled: int  # and of the latest that was no placeholder
    _slewed: int  # by how much their times have moved off the even grid
    _state: list[float]
    _time: int  # of that state,
    _sensed: float  # and what the sensor read then
    _bias: float  # the latest
    _coasted: deque[tuple[int, int]]  # each placeholder's time, and its step
    _fused_at: int | None
    _velocities: deque[float]  # as they were given while both sensors had samples
    _alone: Floats | None  # the weights for the position alone

    def __init__(
        self,
        kernel: FusedKernel,
        steps: tuple[float, float],
        is_uniform: bool,
        sums: Sums,
        monitor: ParityMonitor,
        report: Report,
    ) -> None:
        self.kernel, self.sums, self._length = kernel, sums, kernel.length
        self.step, self.sensor = steps[0], FirstOrderHold(steps[1])
        self._span, self._report, self._is_uniform = kernel.length * self.step, report, is_uniform
        self._monitor, self._fallback = monitor, PositionAlone(kernel.length, self.step)
        self._reckoning = DeadReckoning(kernel, self.step)
        self.lead = Lead(kernel, self.step) if kernel.ahead else None
        kept = round(self._length / _CLOSEST) + 4
        self._ticks = History(np.zeros(kept, np.int64), np.zeros((kept, 2)))
        self.restart()

    def restart(self) -> None:
        """Forget the position's past."""
        self.sensor.skip_ticks()
        self._monitor.restart()
        self._count = self._even = self._last = self._sampled = self._slewed = self._time = 0
        self._state, self._sensed, self._bias = _NOTHING, nan, nan
        self._coasted, self._velocities = deque(), deque(maxlen=self._length)
        self._fused_at = self._alone = None

    def update(self, t: int, position: float | None, sensed: float | None) -> list[float]:
        """Return the states at `t`. A sample is None if none is due, and NaN if it is bad."""
        self._catch_up(t)
        if sensed is not None and not isnan(sensed):
            self.sensor.add(t, sensed)
            self._monitor.sensor_noise.add(sensed)
        elif position is None or isnan(position):
            return _NOTHING
        elif sensed is not None and not isnan(self.sensor.at(t)):
            self._report(
                "extended", "the second sensor has a bad sample. Its last two are extended over it."
            )
        if self._count and t - self._last > _LONGEST_STEP * self.step:
            self._give_up()
        last = self._last
        steps = (t - last) / self.step if self._count else 1.0
        if position is not None and not isnan(position) and steps >= _CLOSEST:
            self._follow_slew(t)
            self._monitor.noise.add(t - self._slewed, position)
            self._tick(t, position)
        elif self._count:
            self._coast(t)
            coasting = self._coasted and self._coasted[-1][0] == last
            due = _CLOSEST if position is not None else _PLACEHOLDER_EVERY if coasting else _OVERDUE
            if steps >= due and self._fused_at is not None:
                self._add_placeholder(t, t - last)
        return self._state

    def carried(self, samples: deque[tuple[int, float, bool]], t: int) -> list[float]:
        """Return the states at `t`, by the second sensor's later samples. It changes no state."""
        state, time, sensed = self._state, self._time, self._sensed
        longest = _LONGEST_BRIDGED * self.sensor.step
        for sample in samples:
            now: int = sample[0]
            value: float = sample[1]
            if sample[2] or now - time > longest:
                return _NOTHING
            if not isnan(value):
                state = self._reckoning.moved(state, now - time, sensed, value, self._bias)
                time, sensed = now, value
        if t - time > longest:
            return _NOTHING
        if t == time:
            return state
        return self._reckoning.moved(state, t - time, sensed, sensed, self._bias)

    def _catch_up(self, t: int) -> None:
        """Add the placeholders for which a slow second sensor has brought no rows."""
        while self._count and t - self._last > _LONGEST_STEP * self.step:
            if self._fused_at is None or isnan(self.sensor.at(t)):
                return
            time: int = max(self._last + round(_OVERDUE * self.step), self._time)
            self._coast(time)
            self._add_placeholder(time, time - self._last)

    def _follow_slew(self, t: int) -> None:
        """Keep a uniform position's samples whole steps apart, as a slew is no motion."""
        if self._is_uniform and self._count:
            apart = t - self._sampled
            slew = apart - max(nearest(apart / self.step), 1) * self.step
            has_room: bool = self._sampled == self._last or slew < _CLOSEST * self.step / 2
            if abs(slew) >= _ROUNDING and has_room:  # or it might pass a placeholder
                self._slewed += nearest(slew)
        self._sampled = t

    def _tick(self, t: int, position: float) -> None:
        self._time, self._sensed, ticked = t, self.sensor.at(t), self.sensor.tick(t)
        self._remember(t, position, ticked)
        if self.lead:
            self.lead.forget()
        if (window := self._window()) is None:
            self._state = _NOTHING
        elif count_missing(window):
            self._monitor.pause()
            self._state = self._without_sensor(t, np.ascontiguousarray(window[:, 0]))
            if self._monitor.is_faulty and not isnan(self._state[0]):
                self._state = self._fallback.of(window, self._monitor.noise, self._monitor.speed)
        else:
            if self._monitor.trusts(t, window):
                state = self.sums.of(window)
                if self.lead:
                    self.lead.tick(window, state)
                if self.sensor.step < self.step / 2:  # its share of the integral is no motion
                    state[self.kernel.measures] -= (ticked - self._sensed) / self.kernel.gain
            else:
                state = self._fallback.of(window, self._monitor.noise, self._monitor.speed)
            self._state, self._bias, self._fused_at, self._alone = state, state[BIAS], t, None
            self._velocities.append(state[1])

    def _remember(self, t: int, position: float, sensed: float) -> None:
        row = self._ticks.extend(1)
        pair = doubles(self._ticks.data, 2 * row + 2)
        pair[2 * row], pair[2 * row + 1] = position, sensed
        times = longs(self._ticks.t, row + 1)
        times[row] = t - self._slewed
        on_time = self._count > 0 and abs(times[row] - times[row - 1] - self.step) < _ROUNDING
        self._even, self._count, self._last = self._even + 1 if on_time else 1, self._count + 1, t

    def _window(self) -> Floats | None:
        """Return the ticks at even steps up to the newest, or None until there are enough."""
        if self._even >= self._length:
            return self._ticks.rows(self._length)
        count = min(self._count, self._ticks.kept)
        t = self._ticks.times(count)
        span = self._last - self._slewed - longs(t, 1)[0]
        if count < 4 or span < (self._length - 1.01) * self.step:
            return None
        return core.resample(t, self._ticks.rows(count), self.step, self._length)

    def _coast(self, t: int) -> None:
        """Move the state on by dead reckoning. A faulty sensor is left out."""
        sensed = self.sensor.at(t)
        if self._monitor.is_faulty:
            seconds = (t - self._time) / SECOND
            gained, (x, v, _, _) = self._fallback.acceleration * seconds, self._state
            self._state = [x + (v + gained / 2) * seconds, v + gained, nan, nan]
        else:
            self._state = self._reckoning.moved(
                self._state, t - self._time, self._sensed, sensed, self._bias
            )
        self._time, self._sensed = t, sensed

    def _add_placeholder(self, t: int, step: int) -> None:
        """Put the reckoned position in the place of a lost one."""
        self._coasted.append((t, step))
        while self._coasted[0][0] <= t - self._span:
            self._coasted.popleft()
        most = _MOST_COASTED * self._span
        if isnan(sum(self._state)) or sum([each[1] for each in self._coasted]) > most:
            self._give_up()
            return
        self._report(
            "coasted",
            f"the position has dropped out at {t / SECOND:.3f} s. The second sensor carries on "
            f"alone, for up to {most / SECOND:.3g} s.",
        )
        self._tick(t, self._state[0])

    def _give_up(self) -> None:
        self._report(
            "position_lost",
            "the position has dropped out for longer than the second sensor can cover, so "
            f"values are missing until it has run for {self._span / SECOND:.3g} s. Check its "
            "feed.",
        )
        self.restart()

    def _without_sensor(self, t: int, positions: Floats) -> list[float]:
        if self._fused_at is None or t - self._fused_at > _MOST_ALONE * self._span:
            self._velocities.clear()
            if isnan(self._sensed):
                self._report(
                    "sensor_lost",
                    "the second sensor gives no samples, so values are missing until it has run "
                    f"for {self._span / SECOND:.3g} s. Check its feed.",
                )
            return _NOTHING
        if self._alone is None:
            self._alone = _best_alone(positions[:-1], np.array(self._velocities), self.step)
        self._report(
            "unaided",
            f"the second sensor has dropped out at {self._fused_at / SECOND:.3f} s. Position and "
            "velocity come from the position alone, with more noise, for up to "
            f"{_MOST_ALONE * self._span / SECOND:.3g} s.",
        )
        changes = positions[: -self._alone.shape[1] - 1 : -1] - positions[-1]
        offset, velocity = (self._alone * changes).sum(axis=1).tolist()
        return [positions.item(-1) + offset, velocity, nan, nan]


def _best_alone(positions: Floats, velocities: Floats, step: float) -> Floats:
    """Return position and velocity weights, of the parabola that best matched these velocities.

    It is short against the window, as the motion may get faster than it has been.
    """
    lengths = np.geomspace(3, max(len(positions) // 8, 4), 12).round().astype(int).tolist()
    errors = []
    for length in lengths:
        alone = np.convolve(positions - positions[-1], _parabola(1, length, step), "valid")
        count = min(len(alone), len(velocities))
        errors.append(np.mean((alone[-count:] - velocities[-count:]) ** 2))
    best = lengths[errors.index(min(errors))]
    return np.array([_parabola(0, best, step), _parabola(1, best, step)])


def _parabola(order: int, length: int, step: float) -> Floats:
    return np.asarray(least_noise(order, length, 0, 2, 0) * (SECOND / step) ** float(order))
