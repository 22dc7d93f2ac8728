"""A causal filter that refits its kernel for each channel from the recent past.

Fits begin, and take effect, at set numbers of rows. So the output depends on the samples alone,
however they are cut into frames, and there is time to work out each fit somewhere else.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, log

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.core.plans import Bank, Tether
from slopeline.errors import Report
from slopeline.filters.oscillation import FEWEST_CYCLES, Deviation, OscillationMonitor
from slopeline.filters.recent_rows import RecentRows
from slopeline.filters.stage import Steady
from slopeline.frame import SECOND, Floats, Frame, Ints, Stream
from slopeline.kernels import Kernel
from slopeline.kernels.demand import Demand
from slopeline.kernels.loop_settings import UNSTATED, LoopSettings, LoopTooFast, has_kernel, refuse
from slopeline.tuning import online
from slopeline.tuning.online import MAX_TAPS, Past, Refit
from slopeline.tuning.tuner import COSTLY, costly_margins

Begin = Callable[[Past, float], Callable[[], Refit | None]]
"""Begins a fit that is due in so many seconds. What it returns gives the result, or None."""

_SLOT, _FEWEST_SLOT = 0.5, 64  # seconds and rows, from the start of one fit to the next
_DELAY = 2  # slots from the start of a fit to its use
_PERIOD, _PERIOD_ROWS = 4, 512  # slots and rows between the fits of one channel, at least
_FADE = 64  # rows over which a new kernel takes over
_SIGMAS = 5.0  # of the noise between the two kernels; no leash is shorter
_THIRD_DIFFERENCE = 3.57  # its mean size, for white noise of RMS 1
_MEMORY = 16.0  # seconds
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = MAX_TAPS + 1, 1 << 16, 1 << 22  # that are remembered
_SAME_STEP = 1.25  # the factor within which trusted stamps keep their kernels
_BURST = SECOND // 4  # for which faster stamps may be only a sender that catches up after a stall
_LEAD_IN = 33  # trusted stamps that show the rate, before a kernel is designed for a loop
_RATE_ROWS, _RATE_GRAIN = 1024, 1.02  # over which it is measured later, and the change that counts
_COSTLY_FITS = 3  # in a row, before the cost of the margins is told of
_MAX_TERMS = 1 << 21  # rows × channels × taps at once, which bounds the working memory


def _in_place(past: Past, seconds: float) -> Callable[[], Refit]:
    return partial(online.refit, past)


@dataclass(frozen=True)
class Tuned:
    """What runs on one channel."""

    kernel: Kernel
    bandwidth: float  # cycles a sample
    leash: float = 0.0


class _Channel:
    """A channel's latest fit, and whether that may run."""

    def __init__(self, name: str, tuned: Tuned) -> None:
        self.name, self.tuned = name, tuned
        self.waiting: Tuned | None = None  # a newer fit, which the monitor has yet to allow
        self.monitor = OscillationMonitor()
        self.due = 0  # the slot from which it may be fitted again
        self.costly_fits = 0
        self.rows = 0  # since the monitor's last window


class _Bank:
    """A kernel for each channel, padded to one length."""

    def __init__(self, tuned: list[Tuned], wide: Kernel) -> None:
        self.tuned = tuned
        self.length = max(wide.length, *(each.kernel.length for each in tuned))
        self.weights = np.zeros((len(tuned), 1, self.length))
        for own, each in zip(self.weights, tuned, strict=True):
            own[0, : each.kernel.length] = each.kernel.weights
        apart = self.weights[:, 0].copy()
        apart[:, : wide.length] -= wide.weights
        by_noise = _SIGMAS * np.linalg.norm(apart, axis=1) / _THIRD_DIFFERENCE
        self.leashes = np.array([[each.leash for each in tuned], by_noise])


class SelfTuningStage:
    """An estimate is the fitted kernel's, but never further than its leash from the wide one's.

    So a move unlike any in the past is followed at once. `tell` hears of each kernel that a
    channel gets. `pace` is the seconds of the stream's clock in a real one. Where stamps show a
    rate too low for the `loop`, `too_fast` raises, or else the margins are those of a rigid mass.
    """

    _recent: RecentRows
    _row: int  # the number of the next one
    _slot: int  # rows
    _most_rows: int  # to work on at once

    def __init__(
        self,
        order: int,
        report: Report,
        loop: LoopSettings = UNSTATED,
        max_missing: int | None = None,
        begin: Begin = _in_place,
        tell: Callable[[str, Tuned], object] = lambda channel, tuned: None,
        pace: float = 1.0,
        too_fast: Callable[[LoopTooFast, str], None] = refuse,
    ) -> None:
        self._order, self._report, self._loop, self._max_missing = order, report, loop, max_missing
        self._begin, self._tell, self._pace, self._too_fast = begin, tell, pace, too_fast
        self._stream = self.output = Stream(())
        self._bank: _Bank | None = None
        self._channels: list[_Channel] = []
        self._lead_in: list[Frame] = []
        self._rate = self.rate = 0.0  # in Hz: at the start, and at the latest fit
        self._burst: int | None = None  # nanoseconds for which the stamps have been too fast
        self._is_rigid = False  # whether the loop was too fast for flexible machines
        self._weighs_margins = loop.crossover is None

    def first_kernel(self, rate: float) -> Kernel:
        """Return the wide kernel for a rate in Hz, or raise LoopTooFast."""
        demand = self._demand(rate)
        if kernel := online.wide_kernel(demand, rate):
            return kernel
        raise self._loop.refusal(demand, rate, has_kernel)

    def measured_rate(self) -> float:
        """Return the rate of the latest samples, in Hz."""
        if not self._bank or self._stream.uniform:
            return self._rate
        t = self._recent.remembered()[0][-_RATE_ROWS:]
        return SECOND / online.mean_step(t) * self._pace if len(t) > 1 else self._rate

    def _demand(self, rate: float) -> Demand:
        if not self._loop.hertz:
            return online.default_demand(self._order, rate)
        loop = self._loop.at(rate)
        return (
            Demand.rigid(self._order, loop.crossover)
            if self._is_rigid
            else Demand(self._order, loop)
        )

    def shortcut(self, frame: Frame) -> None:
        """There is none."""

    def steady(self, stream: Stream) -> Steady | None:
        """Its kernels stay until the next slot."""
        if stream is not self._stream or not self._bank or self._burst is not None:
            return None
        kept = self._kept(self._bank)
        if self._recent.run < kept or core.missing(self._recent.latest(kept)[1]):
            return None
        return Steady(self, self._slot - self._row % self._slot)

    def slide(self, room: int) -> Tether:
        assert self._bank
        times, values = self._recent.with_room(self._kept(self._bank), room)
        return Tether(
            self._wide.weights,
            self._wide.degree or 0,
            Bank(self._bank.weights[:, 0], self._bank.leashes),
            Bank(self._fading.weights[:, 0], self._fading.leashes),
            _FADE,
            self._faded_at - self._row,
            values,
            times,
            self._roughness.copy(),
            self._order,
            0 if self._stream.uniform else int(self._step),
            self._per_second,
        )

    def _kept(self, bank: _Bank) -> int:
        """The rows that an estimate can rest on. The roughness takes four."""
        return max(bank.length, self._fading.length, 4)

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.stream is not self._stream:
            self._adopt(frame.stream)
        if not self._bank:
            return self._await_rate(frame)
        if self._burst is None:
            return self._filter(frame)
        step = round(frame.stream.step)
        rows = max((_BURST - self._burst) // step, 0)
        if len(frame) <= rows:
            self._burst += len(frame) * step
            return self._filter(frame)
        out = self._filter(frame[:rows]) if rows else []
        self._restart()
        return out + self._await_rate(frame[rows:])

    def _await_rate(self, frame: Frame) -> list[Frame]:
        """Give missing values until the rate is known. A single step is no measure for a loop."""
        stream, held = frame.stream, sum(map(len, self._lead_in))
        if stream.step and (stream.uniform or not self._loop.hertz):
            self._start(stream, stream.step)
            return self._filter(frame)
        head, rest = frame[: _LEAD_IN - held], frame[_LEAD_IN - held :]
        if stream.step:
            self._lead_in.append(head)
        out = head if stream.step else frame
        blank = Frame(out.t, out.values * np.nan, self.output, out.gap, out.lost)
        if not stream.step or held + len(head) < _LEAD_IN:
            return [blank]
        self._start(stream, online.mean_step(np.concatenate([each.t for each in self._lead_in])))
        for each in self._lead_in:
            self._filter(each)
        return [blank, *(self._filter(rest) if len(rest) else [])]

    def _filter(self, frame: Frame) -> list[Frame]:
        assert self._bank
        values = frame.values
        if frame.gap:
            lost = frame.lost if frame.lost <= self._most_missing(self._bank.length) else 0
            self._recent.interrupt(frame.t.item(0), lost)
        pieces, start = [], 0
        while start < len(values):
            stop = start + min(self._slot - self._row % self._slot, self._most_rows)
            self._recent.add(frame.t[start:stop], own := values[start:stop])
            pieces.append(self._estimate(self._bank, own))
            self._row, start = self._row + len(own), stop
            if not self._row % self._slot:
                self._next_slot(self._bank)
        out = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return [Frame(frame.t, out, self.output, frame.gap, frame.lost)]

    def flush(self) -> list[Frame]:
        return []

    def _adopt(self, stream: Stream) -> None:
        """At another rate, or for other channels, it starts afresh; but not for a burst."""
        old, self._stream, self.output = self._stream, stream, stream.floats
        if _kind(stream) != _kind(old) or (self._bank and stream.step > self._step * _SAME_STEP):
            self._restart()
        elif self._bank:
            self._burst = (self._burst or 0) if stream.step < self._step / _SAME_STEP else None

    def _restart(self) -> None:
        self._bank, self._burst, self._lead_in = None, None, []

    def _start(self, stream: Stream, step: float) -> None:
        channels, self._rate, self._is_rigid = (
            len(stream.channels),
            SECOND / step * self._pace,
            False,
        )
        self.rate = self._rate
        try:
            wide = self.first_kernel(self._rate)
        except LoopTooFast as error:
            if stream.uniform or not online.wide_kernel(
                Demand.rigid(self._order, self._demand(self._rate).loop.crossover), self._rate
            ):
                raise
            self._too_fast(error, "the margins of a rigid machine with no delay")
            self._is_rigid = True
            wide = self.first_kernel(self._rate)
        self._wide, self._wide_weights = wide, wide.weights[None]
        self._fallback = Tuned(wide, wide.bandwidth())
        self._bank = self._fading = _Bank([self._fallback] * channels, wide)
        stopped = {c.name: c.monitor for c in self._channels if c.monitor.is_confirmed}
        self._channels = [_Channel(name, self._fallback) for name in stream.channels]
        for channel in self._channels:
            channel.monitor = stopped.get(channel.name, channel.monitor)
            self._tell(channel.name, self._fallback)
        self._slowest_tone = 2 * self._demand(self._rate).loop.crossover  # that a kernel may start
        self._roughness = np.zeros(channels)
        self._faded_at = self._row = 0
        self._step = step if stream.uniform else float(round(step))
        self._per_second = (SECOND / self._step) ** self._order
        memory = min(round(_MEMORY * self._rate), _MOST_ROWS, _MOST_VALUES // channels)
        self._recent = RecentRows(channels, max(memory, _FEWEST_ROWS), self._step)
        self._slot = max(round(_SLOT * self._rate), _FEWEST_SLOT)
        self._most_rows = max(_MAX_TERMS // (channels * (1 if stream.uniform else MAX_TAPS)), 1)
        self._fits: deque[tuple[int, _Channel, Callable[[], Refit | None]]] = deque()

    def _most_missing(self, length: int) -> int:
        return length // 10 if self._max_missing is None else min(self._max_missing, length)

    def _estimate(self, bank: _Bank, values: Floats) -> Floats:
        rows, wide = len(values), self._sums(self._wide_weights, len(values), self._wide.degree)
        fading = min(self._faded_at - self._row, rows)
        before = self._held(self._fading, wide, self._roughness.copy()) if fading > 0 else wide
        out = self._held(bank, wide, self._roughness)
        if fading > 0:
            share = (self._faded_at - self._row - 1 - np.arange(fading)[:, None]) / _FADE
            change = (before[:fading] - out[:fading]) * share
            out[:fading] += np.where(np.isnan(change), 0.0, change)
        if not self._stream.uniform:
            out[self._is_squeezed(rows)] = np.nan
        return out * self._per_second if self._order else out + values

    def _is_squeezed(self, rows: int) -> NDArray[np.bool_]:
        """Which windows span under half their time, and so would have many times the noise."""
        steps = self._wide.length - 1
        t, _ = self._recent.latest(rows + steps)
        return t[steps:] - t[:rows] < steps * self._step / 2

    def _held(self, bank: _Bank, wide: Floats, roughness: Floats) -> Floats:
        tuned, rows = self._sums(bank.weights, len(wide), self._order), len(wide) + 3
        return core.tether(tuned, wide, self._recent.latest(rows)[1], bank.leashes, roughness)

    def _sums(self, weights: Floats, rows: int, exact_to: int | None) -> Floats:
        length, order, exact_to = weights.shape[-1], self._order, exact_to or 0
        t, window = self._recent.latest(rows + length - 1)
        if not self._stream.uniform:
            weights = self._for_times(weights, t, exact_to)
        most, degree = self._most_missing(length), max(order + 1, 2)
        sums = core.weigh(weights, window, t, 0, most, exact_to, degree)
        if (early := length + rows - 1 - self._recent.run) > 0:
            sums[:early] = np.nan
        return sums

    def _for_times(self, weights: Floats, t: Ints, exact_to: int) -> Floats:
        """The least change that keeps each kernel exact on these times."""
        changes = core.refit(t, weights[..., 0, :], self._order, 0, exact_to, int(self._step))
        return weights if changes is None else np.add(weights, changes, out=changes)

    def _next_slot(self, bank: _Bank) -> None:
        slot = self._row // self._slot
        for column, channel in enumerate(self._channels if self._loop.crossover != "none" else ()):
            self._monitor(column, channel)
        if self._fits and self._fits[0][0] == slot:
            _, channel, result = self._fits.popleft()
            if (found := result()) and found.kernel:
                channel.waiting = Tuned(found.kernel, found.bandwidth, found.leash)
                self._weigh_margins(channel, found.cost)
        self._change_kernels(bank)
        tunable = [c for c in self._channels if not c.monitor.is_confirmed]
        if tunable and (channel := min(tunable, key=lambda each: each.due)).due <= slot:
            channel.due = slot + min(max(_PERIOD, _PERIOD_ROWS // self._slot), slot // 2 + 1)
            seconds = _DELAY * self._slot / self._rate
            self._fits.append((slot + _DELAY, channel, self._begin(self._past(channel), seconds)))

    def _past(self, channel: _Channel) -> Past:
        t, values = self._recent.remembered()
        # Rounded, so that the kernels which are designed for a rate are found again.
        grains = round(log(self.measured_rate() / self._rate, _RATE_GRAIN))
        self.rate = rate = self._rate * _RATE_GRAIN**grains
        own, closes_loop = values[:, self._channels.index(channel)], self._loop.crossover != "none"
        demand = self._demand(rate)
        return Past(own, t, rate, self._wide.weights, demand, closes_loop, self._weighs_margins)

    def _change_kernels(self, bank: _Bank) -> None:
        running = []
        for channel, before in zip(self._channels, bank.tuned, strict=True):
            if channel.waiting and not channel.monitor.is_testing:
                channel.tuned, channel.waiting = channel.waiting, None
            running.append(self._fallback if channel.monitor.needs_fallback else channel.tuned)
            if running[-1] is not before:
                self._tell(channel.name, running[-1])
        if any(now is not before for now, before in zip(running, bank.tuned, strict=True)):
            self._bank, self._fading = _Bank(running, self._wide), bank
            self._faded_at = self._row + _FADE

    def _monitor(self, column: int, channel: _Channel) -> None:
        """Show the monitor a window of whole slots, with room for the tones that it looks for."""
        monitor, tuned = channel.monitor, channel.tuned
        if tuned is self._fallback or monitor.is_confirmed:
            return
        slowest = monitor.frequency if monitor.is_testing else self._slowest_tone
        rows = self._slot * ceil((FEWEST_CYCLES + monitor.is_testing) / slowest / self._slot - 0.01)
        channel.rows += self._slot
        if monitor.is_testing and channel.rows < rows:
            return
        values, channel.rows = self._recent.remembered()[1][-rows - 2 :, column], 0
        least, by_noise = _Bank([tuned], self._wide).leashes[:, 0] * (1, self._roughness[column])
        deviation = Deviation.of(values, tuned.kernel.weights, self._wide.weights)
        monitor.update(deviation, by_noise / _SIGMAS, max(least, by_noise))
        if monitor.is_confirmed:
            hertz = channel.monitor.frequency * self._rate
            self._report(
                "self_excited",
                f"the tuned kernel of {channel.name!r} made the machine oscillate at about "
                f"{hertz:.2g} Hz, so the wideband one runs from now on. Give the loop's true "
                "`crossover`, and its `loop_delay` and `resonance`.",
            )

    def _weigh_margins(self, channel: _Channel, cost: float) -> None:
        channel.costly_fits = channel.costly_fits + 1 if cost > COSTLY else 0
        if self._weighs_margins and channel.costly_fits == _COSTLY_FITS:
            self._weighs_margins = False
            advice = costly_margins(cost, self._demand(self._rate), self._rate, "crossover:")
            self._report("costly_margins", f"{channel.name!r}: {advice}")


def _kind(stream: Stream) -> tuple[tuple[str, ...], float | None]:
    """Its channels, and its step if that is set."""
    return stream.channels, stream.step if stream.uniform else None
