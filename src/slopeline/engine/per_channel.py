"""Filters whose settings differ from channel to channel."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from slopeline.engine.native import copy_columns, holds_floats, new_frame, new_table
from slopeline.engine.operation import Operation, piece_of
from slopeline.engine.rate_meter import RateMeter
from slopeline.errors import SettingError
from slopeline.frame import SECOND, Frame, Stream

_STEPS_TO_JUDGE = 32  # of trusted timestamps, which jitter


class _Group:
    """The channels that share one operation, and its rows that wait for the other groups'."""

    columns: list[int]
    operation: Operation
    input: Stream
    output: Stream  # of the latest rows that were merged
    waiting: list[Frame]

    def __init__(self, columns: list[int], operation: Operation) -> None:
        self.columns, self.operation, self.waiting = columns, operation, []
        self.input = self.output = Stream(())


class PerChannel(Operation):
    """Runs one operation for each group of channels whose `key_of` is the same.

    Each gives one row for each row, and the same number of columns for each channel. A row leaves
    when every group has given it.
    """

    _key_of: Callable[[str], Hashable]
    _new_operation: Callable[[Any], Operation]
    _groups: list[_Group]
    _stream: Stream
    _output: Stream
    _width: int  # output columns for each channel

    def __init__(
        self, key_of: Callable[[str], Hashable], new_operation: Callable[[Any], Operation]
    ) -> None:
        self._key_of, self._new_operation, self._groups = key_of, new_operation, []
        self._stream = self._output = Stream(())
        self._width = 1

    def feed(self, frame: Frame) -> list[Frame]:
        out = [] if frame.stream is self._stream else self._adopt(frame.stream)
        group: _Group = self._groups[0]
        if len(self._groups) == 1:
            return out + group.operation.feed(frame)
        for group in self._groups:
            data = new_table(len(frame.t), len(group.columns), holds_floats(frame.data))
            for place in range(len(group.columns)):
                copy_columns(frame.data, group.columns[place], 1, data, place)
            own = new_frame(frame.t, data, group.input, frame.gap, frame.lost)
            results = group.operation.feed(own)
            group.waiting = group.waiting + results if group.waiting else results
        return out + self._merge()

    def flush(self) -> list[Frame]:
        for group in self._groups:
            group.waiting += group.operation.flush()
        return self._merge() if self._groups else []

    def _adopt(self, stream: Stream) -> list[Frame]:
        out = []
        if stream.channels != self._stream.channels:
            out = self.flush()
            columns: dict[Hashable, list[int]] = {}
            for column, name in enumerate(stream.channels):
                columns.setdefault(self._key_of(name), []).append(column)
            self._groups = [_Group(own, self._new_operation(key)) for key, own in columns.items()]
        for group in self._groups:
            group.input = stream.picked(group.columns, [stream.channels[c] for c in group.columns])
        self._stream = stream
        return out

    def _merge(self) -> list[Frame]:
        """Put the groups' columns back side by side. Each may have cut its frames elsewhere."""
        merged = []
        group: _Group
        while rows := self._ready_rows():
            first: Frame = piece_of(self._groups[0].waiting[0], 0, rows)
            gap, lost, floats = first.gap, first.lost, holds_floats(first.data)
            data: NDArray[Any] = new_table(rows, len(self._output.channels), floats)
            for group in self._groups:
                frame: Frame = group.waiting.pop(0)
                if rows < len(frame.t):
                    group.waiting.insert(0, piece_of(frame, rows, len(frame.t)))
                own, width = piece_of(frame, 0, rows).data, self._width
                for place in range(len(group.columns)):
                    copy_columns(own, place * width, width, data, group.columns[place] * width)
                if frame.gap is not gap or frame.lost != lost:  # one has restarted
                    gap, lost = max(gap, frame.gap), 0
            merged.append(new_frame(first.t, data, self._output, gap, lost))
        return merged

    def _ready_rows(self) -> int:
        """Count the rows in every group's first frame, and describe their merged stream."""
        rows: int = 1 << 30
        changed = False
        group: _Group
        for group in self._groups:
            if not group.waiting:
                return 0
            frame: Frame = group.waiting[0]
            rows, changed = min(rows, len(frame.t)), changed or frame.stream is not group.output
        if changed:
            self._describe()
        return rows

    def _describe(self) -> None:
        names, scales = {}, {}
        for group in self._groups:
            stream = group.output = group.waiting[0].stream
            width = self._width = len(stream.channels) // len(group.columns)
            for own, name in enumerate(stream.channels):
                place = group.columns[own // width] * width + own % width
                names[place], scales[place] = name, stream.scale[own] if stream.scale else 1.0
        order, first = sorted(names), self._groups[0].output
        self._output = replace(
            first,
            channels=tuple([names[place] for place in order]),
            scale=first.scale and tuple([scales[place] for place in order]),
            bits=max([group.output.bits for group in self._groups]),
        )


class AtOneRate(Operation):
    """Runs an operation whose taps were tuned at `rate` Hz, and refuses samples at another."""

    _operation: Operation
    _rate: float
    _stream: Stream  # the latest whose rate is known to be right
    _meter: RateMeter

    def __init__(self, operation: Operation, rate: float) -> None:
        self._operation, self._rate, self._stream = operation, rate, Stream((), -1.0)
        self._meter = RateMeter(_STEPS_TO_JUDGE, _STEPS_TO_JUDGE, 1.75)

    def feed(self, frame: Frame) -> list[Frame]:
        stream = frame.stream
        if stream is not self._stream and stream.step != self._stream.step:
            if not stream.uniform:
                self._meter.add(frame.t)
                if self._meter.due:
                    return self._operation.feed(frame)
            period = stream.step if stream.uniform else self._meter.read()[0]
            check_rate(self._rate, period, stream.uniform, "the samples come")
        self._stream = stream
        return self._operation.feed(frame)

    def flush(self) -> list[Frame]:
        return self._operation.flush()


def check_rate(tuned: float, period: float, is_set: bool, what_comes: str) -> None:
    """Refuse a period in nanoseconds that does not suit taps tuned at a rate in Hz."""
    if period and abs(SECOND / period / tuned - 1) > (0.01 if is_set else 0.1):
        raise SettingError(
            "kernel",
            f"it was tuned at {tuned:g} Hz, but {what_comes} at {SECOND / period:.4g} Hz. "
            "Tune it on a recording at this rate, or resample.",
        )
