"""Estimates the RMS error of any filter from its input and its output alone.

The reference is the input's central difference, which has no lag but much noise. It and the output
are split into octaves. From the highest down, an octave holds only noise until the input stands
well above the noise floor of the octaves before it. What the output has in the octaves of noise is
error. From there down the reference is good, and the error is the output less the reference, with
the little noise that the reference has there.
"""

from math import inf, nan

import numpy as np

from slopeline.engine.native import Doubles, doubles, isnan, sqrt
from slopeline.frame import Floats
from slopeline.kernels.octaves import DIFFERENCE, OCTAVES, filter_bank

_ABOVE_FLOOR = 12.0  # in power: an octave with so much more than the noise floor holds motion
_COLOUR = 2.0  # the noise floor may rise by this factor, in power, with each octave down
_ERROR_MEMORY = 12  # an octave's own samples, in the running mean of an error,
_INPUT_MEMORY = 32  # of the input's power,
_FLOOR_MEMORY = 64  # and of that power as the next octave's noise floor
_FEWEST_SAMPLES = 4  # in an octave that is used
_PERIODS_TO_MEASURE = 15
_NEAREST_SAMPLE = 0.25  # periods; a sample that follows sooner is left out
_LONGEST_DROPOUT = 8.5  # periods that are interpolated across
_RATE_CHANGE = 1.5  # a factor at which the estimate starts again
_LARGEST_VALUE = 1e100  # its square must not overflow


class _Octave:
    """One stage of the filter bank, with running mean squares of what passes through it."""

    outputs: Floats  # the latest, newest first
    residuals: Floats  # those less the reference
    taken: int
    given: int  # samples of its band, at half the rate
    band_gain: float
    below_gain: float
    below: float
    """Of the residual, in this octave and all lower ones. The next two are of this octave alone."""
    output: float
    residual: float
    power: float
    """The variance of the white input noise that would give the reference's power here."""
    floor: float

    def __init__(self, taps: int, band_gain: float, below_gain: float) -> None:
        self.outputs, self.residuals = np.zeros(taps), np.zeros(taps)
        self.band_gain, self.below_gain = band_gain, below_gain
        self.taken = self.given = 0
        self.below = self.output = self.residual = self.power = self.floor = 0.0


class ErrorMeter:
    """Follows one output, which estimates the derivative `order` of one input."""

    std: float
    """The RMS error of recent outputs, in their unit. NaN until it is known."""
    _order: int
    _taps: int
    _difference: Floats
    _low_pass: Floats
    _high_pass: Floats
    _band_gains: list[float]
    _below_gains: list[float]
    _idle: float  # seconds since the latest sample
    _intervals: list[float]  # the first ones, in seconds
    _period: float  # of the even grid, in seconds; 0 until it is measured
    _per_second: float  # turns a difference on that grid into a derivative
    _mean_interval: float  # in periods
    _samples: int
    _times: Floats  # of the four latest samples, in periods after the next point of the grid
    _inputs: Floats
    _outputs: Floats
    _points: int  # of the grid so far
    _even_inputs: Floats
    _even_outputs: Floats
    _octaves: list[_Octave]

    def __init__(self, order: int) -> None:
        bank = filter_bank(order)
        self._order, self._taps, self._difference = order, len(bank.low_pass), bank.difference
        self._low_pass, self._high_pass = bank.low_pass, bank.high_pass
        self._band_gains, self._below_gains = bank.band_gains, bank.below_gains
        self._times, self._inputs, self._outputs = np.zeros(4), np.zeros(4), np.zeros(4)
        self._even_inputs, self._even_outputs = np.zeros(DIFFERENCE), np.zeros(DIFFERENCE)
        self.restart()

    def restart(self) -> None:
        self.std, self._intervals, self._octaves = nan, [], []
        self._idle, self._period, self._mean_interval = nan, 0.0, 1.0
        self._samples = self._points = 0

    def add(self, seconds: float, given: float, output: float) -> None:
        """Take a row, `seconds` after the last one. Either value may be missing."""
        self._idle += seconds
        if self._period and self._idle > _LONGEST_DROPOUT * self._period:
            self.restart()
        if not (abs(given) < _LARGEST_VALUE and abs(output) < _LARGEST_VALUE):
            return
        if not self._period:
            self._measure_period()
        elif self._idle >= _NEAREST_SAMPLE * self._period:
            interval, self._idle = self._idle / self._period, 0.0
            self._resample(interval, given, output)
            self._mean_interval += (interval - self._mean_interval) / _FLOOR_MEMORY
            if not 1 / _RATE_CHANGE < self._mean_interval < _RATE_CHANGE:
                self.restart()

    def _measure_period(self) -> None:
        if 0 < self._idle < inf:
            self._intervals.append(self._idle)
        self._idle = 0.0
        if len(self._intervals) == _PERIODS_TO_MEASURE:
            self._period = sorted(self._intervals)[_PERIODS_TO_MEASURE // 2]
            self._per_second = 1.0
            for _ in range(self._order):
                self._per_second /= self._period

    def _resample(self, interval: float, given: float, output: float) -> None:
        """Interpolate both with a cubic, at each point of the grid between the middle samples."""
        t, x, y = doubles(self._times, 4), doubles(self._inputs, 4), doubles(self._outputs, 4)
        _shift_in(t, 4, t[0] + interval)
        _shift_in(x, 4, given)
        _shift_in(y, 4, output)
        self._samples += 1
        if self._samples < 4:
            return
        advance: float = t[1] if self._samples == 4 else 0.0
        while t[1] >= advance:
            even_x, even_y = x[1], y[1]
            for i in range(4):
                weight: float = 1.0
                for j in range(4):
                    weight *= 1.0 if i == j else (advance - t[j]) / (t[i] - t[j])
                even_x += weight * (x[i] - x[1])
                even_y += weight * (y[i] - y[1])
            self._compare(even_x, even_y)
            advance += 1.0
        for i in range(4):
            t[i] -= advance

    def _compare(self, given: float, output: float) -> None:
        x, y = doubles(self._even_inputs, DIFFERENCE), doubles(self._even_outputs, DIFFERENCE)
        size: int = DIFFERENCE
        _shift_in(x, size, given)
        _shift_in(y, size, output)
        self._points += 1
        if self._points >= size:
            middle, taps = size // 2, doubles(self._difference, size)
            reference: float = 0.0 if self._order else x[middle]
            for k in range(size):
                reference += taps[k] * (x[k] - x[middle]) * self._per_second
            self._split(y[middle], y[middle] - reference)
            self._estimate()

    def _split(self, output: float, residual: float) -> None:
        """Pass a sample down the filter bank. Each stage gives the next one every second sample."""
        taps = self._taps
        low, high = doubles(self._low_pass, taps), doubles(self._high_pass, taps)
        count: int = OCTAVES
        for place in range(count):
            if place == len(self._octaves):
                gains = self._band_gains[place], self._below_gains[place]
                self._octaves.append(_Octave(taps, gains[0], gains[1]))
            own: _Octave = self._octaves[place]
            outputs, residuals = doubles(own.outputs, taps), doubles(own.residuals, taps)
            _shift_in(outputs, taps, output)
            _shift_in(residuals, taps, residual)
            own.taken += 1
            own.below += (residual * residual - own.below) / min(own.taken, _ERROR_MEMORY)
            if own.taken < taps or own.taken % 2:
                return
            y, u = _dot(high, outputs, taps), _dot(high, residuals, taps)
            power = (y - u) * (y - u) / own.band_gain
            own.given += 1
            own.output += (y * y - own.output) / min(own.given, _ERROR_MEMORY)
            own.residual += (u * u - own.residual) / min(own.given, _ERROR_MEMORY)
            own.power += (power - own.power) / min(own.given, _INPUT_MEMORY)
            own.floor += (power - own.floor) / min(own.given, _FLOOR_MEMORY)
            output, residual = _dot(low, outputs, taps), _dot(low, residuals, taps)

    def _estimate(self) -> None:
        """Add up the error. It is known once the reference's own noise no longer dominates it."""
        own: _Octave = self._octaves[0]
        if own.given < _INPUT_MEMORY // 2:
            return
        noise: float = 0.0
        floor, is_known = own.power, not isnan(self.std)
        for place in range(1, len(self._octaves)):
            lower: _Octave = self._octaves[place]
            if lower.taken < _FEWEST_SAMPLES:
                break
            # It is wrong by no more than its distance from the reference, plus that one's noise.
            bound: float = sqrt(own.residual) + sqrt(floor * own.band_gain)
            noise += min(own.output, bound * bound)
            own, floor = lower, min(own.floor, _COLOUR * floor)
            has_motion = own.given >= _FEWEST_SAMPLES and own.power > _ABOVE_FLOOR * floor
            if has_motion or floor * own.below_gain <= noise or place == OCTAVES - 1:
                is_known = True
            if has_motion:
                break
        if is_known:
            self.std = sqrt(noise + own.below + floor * own.below_gain)


def _shift_in(line: Doubles, size: int, value: float) -> None:
    for k in range(size - 1, 0, -1):
        line[k] = line[k - 1]
    line[0] = value


def _dot(taps: Doubles, line: Doubles, size: int) -> float:
    total: float = 0.0
    for k in range(size):
        total += taps[k] * line[k]
    return total
