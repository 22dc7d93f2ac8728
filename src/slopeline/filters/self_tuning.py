"""A causal filter whose kernel for each channel is refitted from the recent past."""

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.core.plans import Bank, Tether
from slopeline.filters.recent_rows import RecentRows
from slopeline.filters.refits import Refits, Tuned, leash_per_roughness
from slopeline.filters.stage import Steady
from slopeline.frame import SECOND, Floats, Frame, Ints, Stream
from slopeline.kernels import Kernel
from slopeline.tuning.online import MAX_TAPS, mean_step

_FADE = 64  # rows over which a new kernel takes over
_MEMORY = 16.0  # seconds
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = MAX_TAPS + 1, 1 << 16, 1 << 22  # that are remembered
_SAME_STEP = 1.25  # the factor within which trusted stamps keep their kernels
_BURST = SECOND // 4  # for which faster stamps may be only a sender that catches up after a stall
_LEAD_IN = 33  # trusted stamps that show the rate, before a kernel is designed for a loop
_MAX_TERMS = 1 << 21  # rows × channels × taps at once, which bounds the working memory


class _Bank:
    """A kernel for each channel, padded to one length."""

    def __init__(self, tuned: list[Tuned], wide: Kernel) -> None:
        self.length = max(wide.length, *(each.kernel.length for each in tuned))
        self.weights = np.zeros((len(tuned), 1, self.length))
        for own, each in zip(self.weights, tuned, strict=True):
            own[0, : each.kernel.length] = each.kernel.weights
        by_noise = leash_per_roughness(self.weights[:, 0], wide)
        self.leashes = np.array([[each.leash for each in tuned], by_noise])


class SelfTuningStage:
    """An estimate is the fitted kernel's, but never further than its leash from the wide one's.

    So a move unlike any in the past is followed at once. `refits` chooses the kernels.
    """

    _recent: RecentRows
    _row: int  # the number of the next one
    _slot: int  # rows
    _most_rows: int  # to work on at once

    def __init__(self, refits: Refits, max_missing: int | None = None) -> None:
        self._refits, self._order, self._max_missing = refits, refits.order, max_missing
        self._stream = self.output = Stream(())
        self._bank: _Bank | None = None
        self._lead_in: list[Frame] = []
        self._burst: int | None = None  # nanoseconds for which the stamps have been too fast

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
        if stream.step and (stream.uniform or not self._refits.loop.hertz):
            self._start(stream, stream.step)
            return self._filter(frame)
        head, rest = frame[: _LEAD_IN - held], frame[_LEAD_IN - held :]
        if stream.step:
            self._lead_in.append(head)
        out = head if stream.step else frame
        blank = Frame(out.t, out.values * np.nan, self.output, out.gap, out.lost)
        if not stream.step or held + len(head) < _LEAD_IN:
            return [blank]
        self._start(stream, mean_step(np.concatenate([each.t for each in self._lead_in])))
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
        channels, rate = len(stream.channels), SECOND / step * self._refits.pace
        self._step = step if stream.uniform else float(round(step))
        self._per_second = (SECOND / self._step) ** self._order
        memory = min(round(_MEMORY * rate), _MOST_ROWS, _MOST_VALUES // channels)
        self._recent = RecentRows(channels, max(memory, _FEWEST_ROWS), self._step)
        self._refits.start(stream.channels, self._recent, step, stream.uniform)
        self._slot, self._wide = self._refits.slot, self._refits.wide.kernel
        self._wide_weights = self._wide.weights[None]
        self._bank = self._fading = _Bank([self._refits.wide] * channels, self._wide)
        self._roughness = np.zeros(channels)
        self._faded_at = self._row = 0
        self._most_rows = max(_MAX_TERMS // (channels * (1 if stream.uniform else MAX_TAPS)), 1)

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
        if tuned := self._refits.end_slot(self._row // self._slot, self._roughness):
            self._bank, self._fading = _Bank(tuned, self._wide), bank
            self._faded_at = self._row + _FADE


def _kind(stream: Stream) -> tuple[tuple[str, ...], float | None]:
    """Its channels, and its step if that is set."""
    return stream.channels, stream.step if stream.uniform else None
