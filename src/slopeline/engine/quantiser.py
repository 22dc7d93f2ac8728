"""Where numbers become counts."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.engine.native import holds_floats, new_frame
from slopeline.errors import Report
from slopeline.frame import FLOAT, Floats, Frame, Stream
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION, EXPECTED_BITS

_LIMIT = 2.0**63
_EXACT = 2.0**53  # floats hold every integer up to here


class Quantiser:
    """Rounds values to counts of `resolution`. A value that does not fit is missing, and reported.

    At the default resolution, a channel that has held only integers and outgrows the range goes
    on in counts of 1. So integers never lose a digit, up to 2**63.
    """

    resolution: float
    is_settled: bool
    """Whether every channel has held a fraction, so that its LSB weight can no longer change."""
    _adapts: bool
    _report: Report
    _input: Stream
    _output: Stream
    _unit: Floats  # each channel's LSB weight
    _whole: NDArray[np.bool_]  # channels that have held only integers

    def __init__(self, resolution: float | None, report: Report) -> None:
        self.resolution = resolution or DEFAULT_RESOLUTION
        self._adapts, self._report, self.is_settled = resolution is None, report, False
        self._input = self._output = Stream(())
        self._unit, self._whole = np.zeros(0), np.zeros(0, dtype=np.bool_)

    def add(self, frame: Frame, out: list[Frame]) -> None:
        """Round a frame onto `out`. Its data may be float64, or hold larger integers."""
        if frame.stream is not self._input:
            self._adopt(frame.stream)
        is_plain: bool = holds_floats(frame.data)
        counts = core.quantise(frame.data, self._unit, self._whole) if is_plain else None
        if counts is None:
            out.extend(self._split_at_new_units(frame))
        else:
            out.append(new_frame(frame.t, counts, self._output, frame.gap, frame.lost))

    def _adopt(self, stream: Stream) -> None:
        if stream.channels != self._input.channels:
            self._unit = np.full(len(stream.channels), self.resolution)
            self._whole = np.full(len(stream.channels), self._adapts)
        self._input, self.is_settled = stream, not self._whole.any()
        output = replace(stream, scale=tuple(self._unit.tolist()), bits=EXPECTED_BITS)
        if output != self._output:
            self._output = output

    def _split_at_new_units(self, frame: Frame) -> list[Frame]:
        """Split the frame at each row that changes a channel's LSB weight."""
        values = nearest_floats(frame.data)
        size = np.abs(values)
        with np.errstate(all="ignore"):
            fraction = np.abs(values - np.rint(values)) > 0
            too_large = size / self.resolution >= _LIMIT
        fits_fine, needs_ones = fraction & ~too_large, ~fraction & too_large & (size < _LIMIT)
        out: list[Frame] = []
        start = row = 0
        while True:
            turns = self._whole & (fits_fine | needs_ones & (self._unit != 1))
            if not len(rows := np.flatnonzero(turns[row:].any(axis=1))):
                break
            row += int(rows[0])
            unit = np.where(turns[row], np.where(fits_fine[row], self.resolution, 1), self._unit)
            if row > start and (unit != self._unit).any():
                out.append(self._convert(frame[start:row], values[start:row], fraction[start:row]))
                start = row
            self._whole = self._whole & ~fits_fine[row]
            self._unit = unit
            self._adopt(self._input)
        return [*out, self._convert(frame[start:], values[start:], fraction[start:])]

    def _convert(self, frame: Frame, values: Floats, fraction: NDArray[np.bool_]) -> Frame:
        with np.errstate(all="ignore"):
            beyond = np.abs(np.rint(values / self._unit)) >= _LIMIT
        beyond |= fraction & (self._unit != self.resolution)
        if beyond.any():
            self._report_beyond(values, beyond)
        values = np.where(beyond, np.nan, values)
        counts = core.quantise(values, self._unit, np.zeros_like(self._whole))
        assert counts is not None
        if frame.data.dtype != np.float64:
            for row, channel in np.argwhere(np.abs(values) >= _EXACT):
                exact = Fraction(int(frame.data[row, channel])) / Fraction(self._unit[channel])
                counts[row, channel] = max(min(round(exact), 2**63 - 1), 1 - 2**63)
        return Frame(frame.t, counts, self._output, frame.gap, frame.lost)

    def _report_beyond(self, values: Floats, beyond: NDArray[np.bool_]) -> None:
        row, channel = np.argwhere(beyond)[0]
        value = values[row, channel]
        message = f"{self._input.channels[channel]!r} is {value:.6g}, which counts as missing"
        if np.isfinite(value):
            message += (
                f": a resolution of {self.resolution:.3g} reaches ±{self.resolution * _LIMIT:.3g}. "
                f"If the value is real, set `resolution` to {abs(value) / 2**50:.0e} or more, or "
                "`arithmetic` to float"
            )
        self._report("out_of_range", message + ".", int(beyond.sum()))


def nearest_floats(data: NDArray[Any]) -> Floats:
    """Return the nearest floats, but round no integer that fits 64 bits up to one that won't."""
    if data.dtype == object:
        data = np.array([_held_by_float(value) for value in data.flat], object).reshape(data.shape)
    values = data.astype(np.float64)
    if data.dtype is FLOAT:
        return values
    for row, channel in np.argwhere(np.abs(values) == _LIMIT):
        if abs(int(data[row, channel])) < 2**63:
            values[row, channel] = np.nextafter(values[row, channel], 0)
    return values


def _held_by_float(value: Any) -> Any:
    return float("inf") if type(value) is int and abs(value) > 1e308 else value
