"""Kalman filters for signals whose highest modelled derivative is a random walk.

Time is counted in radians of the bandwidth. In that unit the model has no parameter left: both
noises have a density of 1, and the filter settles with Butterworth poles on the unit circle.
"""

from dataclasses import replace
from math import inf, nan, tau

import numpy as np

from slopeline.engine.native import Doubles, doubles, isnan, longs, new_frame, new_table
from slopeline.engine.operation import Operation, values_of
from slopeline.engine.placeholders import Placeholders
from slopeline.errors import Report
from slopeline.frame import SECOND, Floats, Frame, Stream
from slopeline.kernels.random_walk import DERIVATIVES, model_terms

_SETTLING = tau  # one period of the bandwidth
_UNKNOWN = 1e8  # the variance of a derivative at the start: the first samples alone decide it
_LARGEST = 1e36  # above this lie the marks for "no data", which would take long to die away


class _Estimate:
    """The state of one channel's filter."""

    name: str
    state: Floats  # the position, NaN until it has had a sample, and its derivatives
    covariance: Floats
    gain: Floats
    is_steady: bool  # whether the covariance stands still, so that the gain can be used again
    age: float  # since its first sample
    idle: float  # since its latest
    absent: int  # samples in a row that it has lacked
    samples: int

    def __init__(self, name: str, size: int) -> None:
        self.name, self.state, self.is_steady = name, np.full(size, nan), False
        self.covariance, self.gain = np.zeros((size, size)), np.zeros(size)
        self.age = self.idle = 0.0
        self.absent = self.samples = 0


class Tracker(Operation):
    """Runs one filter for each channel, and gives its position and `order` derivatives.

    It follows the covariance, which is what makes the start, uneven steps and missing samples come
    out right. It coasts through `max_missing` lost or missing samples. Its output is the state as
    predicted `lead` seconds ahead.
    """

    _omega: float  # the bandwidth, in radians a second
    _size: int
    _lead: float  # in radians
    _max_missing: float
    _report: Report
    _placeholders: Placeholders
    _stream: Stream
    _output: Stream
    _even_step: float  # 0 if the timestamps are trusted
    _estimates: list[_Estimate]
    _is_started: bool
    _last: int  # the time of the latest sample
    _step: float  # that the next two are for
    _motion: Floats
    _noise: Floats
    _factors: Floats  # of the powers of the step in those
    _scratch: Floats

    def __init__(
        self, bandwidth: float, order: int, max_missing: int | None, lead: float, report: Report
    ) -> None:
        self._omega, self._size, self._report = tau * bandwidth, order + 1, report
        self._lead = lead * self._omega
        self._max_missing = inf if max_missing is None else max_missing
        self._placeholders = Placeholders(max_missing or 0)
        self._stream, self._estimates, self._is_started, self._step = Stream(()), [], False, 0.0
        self._motion, self._noise, self._scratch = np.zeros((3, 2 * self._size, self._size))
        self._factors = np.array(model_terms(self._size)[0])

    def feed(self, frame: Frame) -> list[Frame]:
        if frame.stream is not self._stream:
            self._adopt(frame.stream)
        return self._placeholders.remove(
            [self._track(part) for part in self._placeholders.add(frame)]
        )

    def _adopt(self, stream: Stream) -> None:
        known = {estimate.name: estimate for estimate in self._estimates}
        self._estimates = [
            known.get(name) or _Estimate(name, self._size) for name in stream.channels
        ]
        names = [f"{name}.{each}" for name in stream.channels for each in DERIVATIVES[: self._size]]
        self._stream, self._output = stream, replace(stream.floats, channels=tuple(names))
        self._even_step = stream.step * (self._omega / SECOND) if stream.uniform else 0.0

    def _track(self, frame: Frame) -> Frame:
        rows, channels, size = len(frame.t), len(self._estimates), self._size
        huge: int = 0
        restarts: int = 0
        values, data = values_of(frame), new_table(rows, channels * size, True)
        t, x = longs(frame.t, rows), doubles(values, rows * channels)
        out = doubles(data, rows * channels * size)
        if frame.gap or not self._is_started:
            self._restart(t[0])
        for row in range(rows):
            step = self._even_step or (t[row] - self._last) * (self._omega / SECOND)
            self._last, restarts = t[row], restarts + (step >= _SETTLING and not self._even_step)
            repeats: bool = step == self._step
            if not repeats:
                self._set_step(step)
            for c in range(channels):
                value, at = x[row * channels + c], (row * channels + c) * size
                huge += abs(value) >= _LARGEST
                estimate: _Estimate = self._estimates[c]
                good = self._update(estimate, value if abs(value) < _LARGEST else nan, repeats)
                state, per_second = doubles(estimate.state, size), 1.0
                for n in range(size):
                    ahead: float = 0.0
                    for m in range(size - 1 if self._lead else n, n, -1):  # Horner's rule
                        ahead = (ahead + state[m]) * self._lead / (m - n)
                    out[at + n] = (state[n] + ahead) * per_second if good else nan
                    per_second *= self._omega
        if huge or restarts:
            self._report_faults(huge, restarts)
        return new_frame(frame.t, data, self._output, frame.gap)

    def _restart(self, time: int) -> None:
        for estimate in self._estimates:
            estimate.state[:] = nan
        self._last = time - max(round(min(self._stream.step, 0.1 / self._omega * SECOND)), 1)
        self._is_started = True

    def _set_step(self, step: float) -> None:
        """Work out the state transition and the process noise for a step."""
        size, self._step = self._size, step
        motion, noise = doubles(self._motion, size * size), doubles(self._noise, size * size)
        factors, powers = doubles(self._factors, 2 * size * size), doubles(self._scratch, 2 * size)
        powers[0] = 1.0
        for n in range(1, 2 * size):
            powers[n] = powers[n - 1] * step
        for i in range(size):
            for j in range(size):
                motion[i * size + j] = powers[abs(j - i)] * factors[i * size + j]
                noise[i * size + j] = powers[2 * size - 1 - i - j] * factors[(size + i) * size + j]

    def _update(self, estimate: _Estimate, measurement: float, repeats: bool) -> bool:
        """Move one filter on by a step. Returns whether it has this sample, and has settled."""
        size, step, present = self._size, self._step, not isnan(measurement)
        state, motion = doubles(estimate.state, size), doubles(self._motion, size * size)
        estimate.age, estimate.idle = estimate.age + step, estimate.idle + step
        estimate.absent = 0 if present else estimate.absent + 1
        if isnan(state[0]) or estimate.idle >= _SETTLING or estimate.absent > self._max_missing:
            self._begin(estimate, measurement)
        else:
            for i in range(size):  # predict
                for j in range(i + 1, size):
                    state[i] += motion[i * size + j] * state[j]
            if not (estimate.is_steady and repeats and present):
                change = self._update_covariance(estimate, present)
                estimate.is_steady = repeats and present and change < 1e-12 * step
            gain, innovation = doubles(estimate.gain, size), measurement - state[0]
            for i in range(size if present else 0):  # correct
                state[i] += gain[i] * innovation
        if present:
            estimate.idle, estimate.samples = 0.0, estimate.samples + 1
        return present and estimate.age >= _SETTLING and estimate.samples >= 2 * size

    def _begin(self, estimate: _Estimate, measurement: float) -> None:
        size = self._size
        state, covariance = doubles(estimate.state, size), doubles(estimate.covariance, size * size)
        for i in range(size):
            state[i] = 0.0 if i else measurement
            for j in range(size):
                covariance[i * size + j] = 0.0 if i != j else _UNKNOWN if i else 1 / self._step
        estimate.age, estimate.samples, estimate.is_steady = 0.0, 0, False

    def _update_covariance(self, estimate: _Estimate, present: bool) -> float:
        """Work out the gain and the next covariance. Returns the largest change in that."""
        size = self._size
        change: float = 0.0
        covariance, gain = doubles(estimate.covariance, size * size), doubles(estimate.gain, size)
        motion, noise = doubles(self._motion, size * size), doubles(self._noise, size * size)
        prior = doubles(self._scratch, size * size)
        _predict_covariance(motion, covariance, noise, prior, size)
        for i in range(size):
            gain[i] = prior[i * size] / (prior[0] + 1 / self._step) if present else 0.0
        for i in range(size):
            for j in range(i + 1):  # The mean of both halves keeps rounding from skewing it.
                lower = prior[i * size + j] - gain[i] * prior[j]
                value = (lower + (prior[j * size + i] - gain[j] * prior[i])) * 0.5
                change = max(change, abs(value - covariance[i * size + j]))
                covariance[i * size + j] = covariance[j * size + i] = value
        return change

    def _report_faults(self, huge: int, restarts: int) -> None:
        if huge:
            self._report("out_of_range", f"a value beyond {_LARGEST:g} counts as missing.", huge)
        if restarts:
            self._report(
                "restarts",
                "a step is longer than 1 / `bandwidth`, so the tracker starts again. Keep "
                "`bandwidth` under half the rate.",
                restarts,
            )


def _predict_covariance(f: Doubles, p: Doubles, q: Doubles, out: Doubles, size: int) -> None:
    """Work out F P Fᵀ + Q, for an upper triangular F with ones on its diagonal."""
    for i in range(size):
        for j in range(size):
            total = p[i * size + j]
            for k in range(i + 1, size):
                total += f[i * size + k] * p[k * size + j]
            out[i * size + j] = total
        for j in range(size):
            total = out[i * size + j]
            for k in range(j + 1, size):
                total += out[i * size + k] * f[j * size + k]
            out[i * size + j] = total + q[i * size + j]
