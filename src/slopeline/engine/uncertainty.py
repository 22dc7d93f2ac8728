"""Adds each value's expected RMS error to the output of any operation."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from math import inf, nan

import numpy as np

from slopeline.engine.error_meter import ErrorMeter
from slopeline.engine.native import (
    Doubles,
    copy_columns,
    doubles,
    isnan,
    longs,
    new_frame,
    new_table,
)
from slopeline.engine.operation import Operation, piece_of, values_of
from slopeline.errors import SettingError
from slopeline.frame import MAX_CHANNELS, SECOND, STD, Frame, Ints, Stream
from slopeline.kernels.octaves import filter_bank


class Uncertainty(Operation):
    """Runs `operation`, which gives a row for each row, and appends a channel `NAME.std` for each.

    `estimand` tells which input channel an output channel estimates, and which derivative of it.
    An output for which it returns None gets no such channel. Estimates that predict by `lead`
    nanoseconds are judged once the samples of their time have come.
    """

    operation: Operation
    _estimand: Callable[[str], tuple[str, int] | None]
    lead: int
    _predictions: deque[tuple[int, list[float]]]  # each with the time that it is for
    _waiting: deque[Frame]  # input, for which the output has yet to come
    _row: int  # in the first of those
    _held: int  # rows in all of them
    _cut_short: int  # of those: their windows end early, at a gap, so their error is not known
    _last: int  # the time of the latest row that has come out
    _input: Stream
    _width: int  # of that
    _values: Stream
    _output: Stream
    _period: float  # in seconds, or 0 if the timestamps tell it
    _named: dict[str, ErrorMeter]
    _meters: list[ErrorMeter]
    _columns: Ints  # for each meter: its input's, or -1, and its value's

    def __init__(self, estimand: Callable[[str], tuple[str, int] | None]) -> None:
        self.operation, self._estimand, self._named = Operation(), estimand, {}
        self._waiting, self._predictions, self.lead = deque(), deque(), 0
        self._row = self._held = self._cut_short = self._last = 0
        self._input = self._values = self._output = Stream(())
        for order in range(4):  # now, rather than while the first sample waits
            filter_bank(order)

    def channels(self, values: tuple[str, ...]) -> tuple[str, ...]:
        """Name the output channels, for those of the operation."""
        return values + tuple([name + STD for name in values if self._estimand(name)])

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.gap and self._held and len(frame.t) > 1:
            return self.feed(piece_of(frame, 0, 1)) + self.feed(piece_of(frame, 1, len(frame.t)))
        results = self.operation.feed(frame)
        if frame.gap and sum([len(each.t) for each in results]) >= self._held:
            self._cut_short = self._held
        self._waiting.append(
            new_frame(frame.t, values_of(frame), frame.stream, frame.gap, frame.lost)
        )
        self._held += len(frame.t)
        return [self._extended(result) for result in results]

    def flush(self) -> list[Frame]:
        self._cut_short = self._held
        return [self._extended(result) for result in self.operation.flush()]

    def _extended(self, result: Frame) -> Frame:
        if result.stream is not self._values:
            self._adopt(self._input, result.stream)
        rows, width, count = len(result.t), len(self._output.channels), len(self._meters)
        data = new_table(rows, width, True)
        copy_columns(values_of(result), 0, width - count, data, 0)
        t, y = longs(result.t, rows), doubles(data, rows * width)
        for row in range(rows):
            while self._held and self._next_time() < t[row]:  # lost when a frame was refused
                self._drop_row()
            is_matched: bool = self._held > 0 and self._next_time() == t[row]
            for n in range(count):
                y[(row + 1) * width - count + n] = nan
            if is_matched:
                self._measure(y, row * width, (row + 1) * width - count)
                self._drop_row()
        return new_frame(result.t, data, self._output, result.gap, result.lost)

    def _measure(self, y: Doubles, values: int, errors: int) -> None:
        """Fill in `y` from the index `errors` on, for the values from the index `values` on."""
        given: Frame = self._waiting[0]
        if given.stream is not self._input:
            self._adopt(given.stream, self._values)
        seconds: float = self._period or (self._next_time() - self._last) / SECOND
        if self._period and not self._row and given.gap:
            seconds = seconds * (given.lost + 1) if given.lost else inf
        self._last, start = self._next_time(), self._row * self._width
        x = doubles(given.data, start + self._width)
        columns = longs(self._columns, 2 * len(self._meters))
        if self.lead:
            row = []
            for n in range(len(self._meters)):
                row.append(y[values + columns[2 * n + 1]])
            predicted = self._predicted(row, bool(given.gap and not given.lost and not self._row))
        for n in range(len(self._meters)):
            meter: ErrorMeter = self._meters[n]
            sample: float = x[start + columns[2 * n]] if columns[2 * n] >= 0 else nan
            value: float = nan if self._cut_short else y[values + columns[2 * n + 1]]
            meter.add(
                seconds if seconds >= 0 else inf, sample, predicted[n] if self.lead else value
            )
            y[errors + n] = nan if isnan(value) else meter.std

    def _predicted(self, row: list[float], restarts: bool) -> list[float]:
        """Keep the latest row's values, and interpolate those that were predicted for its time."""
        kept, now = self._predictions, self._last
        if restarts or (kept and (len(kept[-1][1]) != len(row) or kept[-1][0] >= now + self.lead)):
            kept.clear()
        kept.append((now + self.lead, row))
        while len(kept) > 1 and kept[1][0] <= now:
            kept.popleft()
        if kept[0][0] > now:
            return [nan] * len(row)
        (start, before), (end, after) = kept[0], kept[1]
        share = (now - start) / (end - start)
        return [a + share * (b - a) for a, b in zip(before, after, strict=True)]

    def _next_time(self) -> int:
        given: Frame = self._waiting[0]
        return longs(given.t, self._row + 1)[self._row]

    def _drop_row(self) -> None:
        given: Frame = self._waiting[0]
        self._row, self._held = self._row + 1, self._held - 1
        self._cut_short = max(self._cut_short - 1, 0)
        if self._row == len(given.t):
            self._waiting.popleft()
            self._row = 0

    def _adopt(self, given: Stream, values: Stream) -> None:
        names = self.channels(values.channels)
        if len(names) > MAX_CHANNELS:
            raise SettingError(
                "uncertainty", f"would give over {MAX_CHANNELS} channels. Use fewer."
            )
        if len(set(names)) < len(names):
            raise SettingError("uncertainty", f"a channel's name ends in {STD} already. Rename it.")
        place = {name: column for column, name in enumerate(given.channels)}
        known, self._named, columns = self._named, {}, []
        for column, name in enumerate(values.channels):
            if found := self._estimand(name):
                self._named[name] = known.get(name) or ErrorMeter(found[1])
                columns += [place.get(found[0], -1), column]
        self._meters, self._columns = list(self._named.values()), np.array(columns, np.int64)
        self._period = given.step / SECOND if given.uniform and not given.parts else 0.0
        self._input, self._width, self._values = given, len(given.channels), values
        if (output := replace(values.floats, channels=names)) != self._output:
            self._output = output
