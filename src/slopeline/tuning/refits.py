"""Which kernel runs on each channel of a self-tuning filter.

Fits begin, and take effect, at set numbers of rows: the ends of slots. So the output depends on the
samples alone, however they are cut into frames, and there is time to work out each fit elsewhere.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from math import ceil, log

import numpy as np

from slopeline.engine import Limits, RecentRows, Taps
from slopeline.errors import Report
from slopeline.frame import SECOND
from slopeline.kernels import Kernel
from slopeline.kernels.demand import Demand, foreseeable
from slopeline.kernels.loop_settings import UNSTATED, LoopSettings, LoopTooFast, has_kernel, refuse
from slopeline.kernels.period import steady_period
from slopeline.tuning import online
from slopeline.tuning.online import Past, Tuned
from slopeline.tuning.oscillation import FEWEST_CYCLES, Deviation, OscillationMonitor
from slopeline.tuning.tuner import COSTLY, costly_margins

Begin = Callable[[Past, float], Callable[[], Tuned | None]]
"""Begins a fit that is due in so many seconds. What it returns gives the result, or None."""

SIGMAS = 5.0  # of the noise between a tuned kernel and the wideband one: the least clamp

_SLOT, _FEWEST_SLOT = 0.5, 64  # seconds and rows, from the start of one fit to the next
_MEMORY = 16.0, 60.0  # seconds that are remembered: at least, and within
_USUAL_ROWS = 1 << 12, 1 << 14  # these numbers of rows
_MOST_ROWS, _MOST_VALUES = 1 << 16, 1 << 22
_DELAY = 2  # slots from the start of a fit to its use
_PERIOD, _PERIOD_ROWS = 4, 512  # slots and rows between the fits of one channel, at least
_THIRD_DIFFERENCE = 3.57  # its mean size, for white noise of RMS 1
_RATE_ROWS, _RATE_GRAIN = 1024, 1.02  # over which stamps show the rate, and the change that counts
_COSTLY_FITS = 3  # in a row, before the cost of the margins is told of
_FASTEST_RIGID = 0.05  # cycles a sample: the crossover that is kept where the rate is too low


def _in_place(past: Past, seconds: float) -> Callable[[], Tuned | None]:
    return partial(online.refit, past)


@lru_cache(maxsize=128)
def limit_per_noise(kernel: Kernel, wide: Kernel) -> float:
    """Return a kernel's least clamp, for a mean third difference of 1."""
    apart = online.difference(kernel.weights, wide.weights)
    return SIGMAS * float(np.linalg.norm(apart)) / _THIRD_DIFFERENCE


class _Channel:
    def __init__(self, name: str, tuned: Tuned, monitor: OscillationMonitor) -> None:
        self.name, self.monitor = name, monitor
        self.tuned = self.running = tuned
        self.waiting: Tuned | None = None  # a newer fit, which the monitor has yet to allow
        self.due = 0  # the slot from which it may be fitted again
        self.costly_fits = 0
        self.rows = 0  # since the monitor's last window


class Refits:
    """Begins each channel's fits, and puts them to use unless the machine oscillates.

    `pace` is the seconds of the stream's clock in a real one. The taps predict `lead` real seconds.
    At a rate that is too low for the `loop`, `too_fast` raises or warns.
    """

    slot: int  # rows
    wideband: Tuned
    fallback: Kernel
    at_rest: Kernel | None
    limits: list[Limits]
    recent: RecentRows

    def __init__(
        self,
        order: int,
        report: Report,
        loop: LoopSettings = UNSTATED,
        begin: Begin = _in_place,
        pace: float = 1.0,
        too_fast: Callable[[LoopTooFast, str], None] = refuse,
        lead: float = 0.0,
    ) -> None:
        self.lead = lead * pace * SECOND
        self.order, self.loop, self.pace = order, loop, pace
        self._report, self._begin, self._too_fast = report, begin, too_fast
        self.rate = self._first_rate = 0.0  # in Hz: at the latest fit, and at the start
        self._is_even = True
        self._is_too_fast = False
        self._weighs_margins = loop.crossover is None
        self._channels: list[_Channel] = []
        self._fits: deque[tuple[int, _Channel, Callable[[], Tuned | None]]] = deque()

    def wide_kernel(self, rate: float) -> Kernel:
        """Design the wideband fallback for a rate in Hz."""
        self._is_too_fast = False
        if not (kernel := online.wide_kernel(demand := self._demand(rate), rate)):
            error = self.loop.refusal(demand, rate, has_kernel, "lower `lead`, " * bool(self.lead))
            substitute = "margins on a rigid mass only"
            if self._channels:  # a feed that slows down in mid-run must not end the run
                self._report("unsafe_kernel", error.notice(substitute))
            else:
                self._too_fast(error, substitute)
            self._is_too_fast = True
            kernel = online.wide_kernel(self._demand(rate), rate)
        assert kernel
        return kernel

    def running(self) -> dict[str, Tuned]:
        """Return each channel's present kernel."""
        return {channel.name: channel.running for channel in self._channels}

    def needs_steady_rate(self) -> bool:
        return bool(self.loop.hertz)

    def start(self, names: Sequence[str], step: float, is_even: bool) -> Taps:
        """Put every channel on the wideband kernel. `step` is the sample period, in nanoseconds."""
        self.rate = self._first_rate = SECOND / step * self.pace
        kernel = self.fallback = self.wide_kernel(self.rate)
        self.wideband, self._is_even = online.assess(kernel), is_even
        self._quietest = online.at_rest(self._demand(self.rate), kernel)
        self.at_rest = None if self.loop.crossover == "none" else self._quietest
        rows = round(max(_MEMORY[0] * self.rate, np.clip(_MEMORY[1] * self.rate, *_USUAL_ROWS)))
        rows = min(rows, _MOST_ROWS, _MOST_VALUES // len(names))
        period = step if is_even else round(step)
        self.recent = RecentRows(len(names), max(rows, online.MAX_TAPS + 1), period)
        self.slot = max(round(_SLOT * self.rate), _FEWEST_SLOT)
        self._slowest_tone = 2 * self._demand(self.rate).loop.crossover  # that a kernel may start
        stopped = {c.name: c.monitor for c in self._channels if c.monitor.is_confirmed}
        self._channels = [
            _Channel(name, self.wideband, stopped.get(name) or OscillationMonitor())
            for name in names
        ]
        self._fits.clear()
        return self._taps()

    def measured_rate(self) -> float:
        """Return the rate of the latest samples, in Hz."""
        if self._is_even or len(t := self.recent.remembered()[0][-_RATE_ROWS:]) < 2:
            return self._first_rate
        return SECOND / steady_period(t) * self.pace

    def end_slot(self, slot: int, noise: list[float]) -> Taps | None:
        """Do what is due after so many slots. Returns the taps, if a kernel has changed."""
        changes = 0
        for column, channel in enumerate(self._channels if self.loop.crossover != "none" else ()):
            was_testing = channel.monitor.is_testing
            self._monitor(column, channel, noise[column])
            changes += channel.monitor.is_testing != was_testing
        if self._fits and self._fits[0][0] == slot:
            _, channel, result = self._fits.popleft()
            if found := result():
                channel.waiting = found
                self._weigh_margins(channel, found.cost)
        changes += sum(map(self._change_kernel, self._channels))
        tunable = [channel for channel in self._channels if not channel.monitor.is_confirmed]
        if tunable and (channel := min(tunable, key=lambda each: each.due)).due <= slot:
            channel.due = slot + min(max(_PERIOD, _PERIOD_ROWS // self.slot), slot // 2 + 1)
            seconds = _DELAY * self.slot / self._first_rate
            self._fits.append((slot + _DELAY, channel, self._begin(self._past(channel), seconds)))
        return self._taps() if changes else None

    def _taps(self) -> Taps:
        running = [channel.running for channel in self._channels]
        length = max(each.kernel.length for each in (self.wideband, *running))
        weights = np.zeros((len(running), length))
        for own, each in zip(weights, running, strict=True):
            own[: each.kernel.length] = each.kernel.weights
        self.limits = list(map(self._limits, self._channels))
        return Taps(weights, self.order)

    def _limits(self, channel: _Channel) -> Limits:
        limits, tuned = Limits(), channel.running
        limits.deviation, limits.noise = tuned.max_deviation, tuned.noise
        limits.deviation_gain = limit_per_noise(tuned.kernel, self.fallback)
        limits.noise_gain = float(np.linalg.norm(tuned.kernel.weights)) / _THIRD_DIFFERENCE
        if not (channel.monitor.is_testing or channel.monitor.is_confirmed):
            limits.gate_time = tuned.gate_time
        limits.times_edges = tuned.times_edges
        return limits

    def count_outliers(self, column: int, count: int) -> None:
        name = self._channels[column].name
        self._report("outliers", f"left out an outlier in {name!r}.", count)

    def _demand(self, rate: float) -> Demand:
        lead = self.lead / SECOND / self.pace * rate
        if not self.loop.hertz:
            return online.default_demand(self.order, rate, lead)
        if self._is_too_fast:
            crossover = min(self.loop.hertz / rate, _FASTEST_RIGID, foreseeable(lead) / 2)
            return Demand.rigid(self.order, crossover, lead=lead)
        return Demand(self.order, self.loop.at(rate), lead=lead)

    def _past(self, channel: _Channel) -> Past:
        # Rounded, so that the kernels which are designed for a rate are found again.
        grains = round(log(self.measured_rate() / self._first_rate, _RATE_GRAIN))
        self.rate = rate = self._first_rate * _RATE_GRAIN**grains
        t, values = self.recent.remembered()
        own = values[:, self._channels.index(channel)].copy()  # as a suspect may yet be put back
        kernels = self.wideband.kernel.weights, self._quietest.weights
        closes_loop = self.loop.crossover != "none"
        return Past(own, t, rate, *kernels, self._demand(rate), closes_loop, self._weighs_margins)

    def _change_kernel(self, channel: _Channel) -> bool:
        if channel.waiting and not channel.monitor.is_testing:
            channel.tuned, channel.waiting = channel.waiting, None
        wanted = self.wideband if channel.monitor.needs_fallback else channel.tuned
        changed, channel.running = wanted is not channel.running, wanted
        return changed

    def _monitor(self, column: int, channel: _Channel, noise: float) -> None:
        """Show the monitor a window of whole slots, with room for the tones that it looks for."""
        monitor, tuned, wide = channel.monitor, channel.tuned, self.wideband.kernel
        if tuned is self.wideband or monitor.is_confirmed:
            return
        slowest = monitor.frequency if monitor.is_testing else self._slowest_tone
        rows = self.slot * ceil((FEWEST_CYCLES + monitor.is_testing) / slowest / self.slot - 0.01)
        channel.rows += self.slot
        if monitor.is_testing and channel.rows < rows:
            return
        values, channel.rows = self.recent.remembered()[1][-rows - 2 :, column], 0
        by_noise = limit_per_noise(tuned.kernel, wide) * noise
        deviation = Deviation.of(values, tuned.kernel, wide)
        monitor.update(deviation, by_noise / SIGMAS, max(tuned.max_deviation, by_noise))
        if monitor.is_confirmed:
            self._report(
                "self_excited",
                f"the tuned kernel of {channel.name!r} made the machine oscillate at about "
                f"{float(f'{monitor.frequency * self.rate:.2g}'):g} Hz, so the wideband one runs "
                "from now on. Give the loop's true `crossover`, `loop_delay` and `resonance`.",
            )

    def _weigh_margins(self, channel: _Channel, cost: float) -> None:
        channel.costly_fits = channel.costly_fits + 1 if cost > COSTLY else 0
        if self._weighs_margins and channel.costly_fits == _COSTLY_FITS:
            self._weighs_margins = False
            advice = costly_margins(cost, self._demand(self.rate), self.rate, "crossover:")
            self._report("costly_margins", f"{channel.name!r}: {advice}")
