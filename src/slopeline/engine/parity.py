"""Noticing, while two sensors are fused, that the second makes the velocity wrong.

Each probe of `kernels.fused_probes` gives a residual: the velocity's error in one octave. The
sensor is faulty if a residual is a material share of the speed, and no noise explains it. A
command also works against other forces and a changing load, so only a gross fault of it counts.
"""

from collections.abc import Callable

import numpy as np

from slopeline.engine.native import doubles, sqrt
from slopeline.engine.sensor_noise import PositionNoise, SensorNoise
from slopeline.errors import Report
from slopeline.frame import SECOND, Floats
from slopeline.kernels.fused import FusedKernel
from slopeline.kernels.fused_probes import probe_weights

_MATERIAL = 0.05  # the RMS residual that shows a fault, as a share of the recent peak speed
_RECOVERED = 0.03  # and the one that ends it
_HIGHEST_LEVEL = 0.1  # at which that RMS stops, so that a gross fault is forgotten as soon
_DEVIATIONS = 6.0  # of white noise, which it does not reach
_ROUNDING = 0.25  # counts: the most of a slow encoder's sawtooth that one probe picks up
_AT_REST = 20.0**2  # variances of its noise; a position that moves less may only wander
_CALIBRATION = 0.06  # the error of gain that a good sensor may have
_LOAD = 0.6  # of the larger sum: the residual of a command that moves 2.5 times the inertia
_COMMAND_SHARE = 0.25  # of a command's residual counts, as other forces pass for a fault
_STILL_FAULTY = 2.5  # times as much once it has one, so that the verdict does not flicker
_SILENT = 0.02  # of the position's sum: a command that stays below it is dead
_TIMING = 5.0  # over a probe's samples: the residual of half a sample of delay, as a share
_MOST_UNRELATED = 1.5  # times the position's sum; a larger residual must be correlated with it
_CORRELATED = 0.9  # the square of that correlation
_GROSS = 0.6  # of the speed; so large a residual need not be
_PROBE_LOOKS = 12  # in a probe's length
_LOOK_MEMORY = 36  # looks
_USUAL_MEMORY = 400  # looks
_SUDDEN = 7.0**2  # times the usual square of a probe's residual
_SPEED_MEMORY = 4.0  # seconds or windows, whichever is longer
_RESIDUAL_MEMORY = 0.5  # likewise
_MOST_EVIDENCE = 4096  # rows

Diagnosis = Callable[[Floats, Floats], bool]
"""Takes rows of both sensors and the probe that they fail. Tells whether it reported a cause."""


class Probe:
    """Compares the two sensors in one octave, several times in its own length."""

    weights: Floats
    rows: int
    every: int
    """The ticks from one look to the next."""
    speed: float
    """The speed that the position surely had across the latest look, per second."""
    size: float
    """That speed, or the position's sum if that is more: what a residual is measured against."""
    travel: float
    """How far the position moved across it."""
    residual: float
    """The size of the latest residual, or 0 if it shows no fault of the second sensor."""
    is_sudden: bool
    """Whether it is far above the residuals before it."""
    is_shared: bool
    """Whether both sensors have long shown one motion, which then is not the position's noise."""
    _usual: float  # the residuals' mean square,
    _looks: int  # and their number
    _seconds: float
    _white: float  # the gain for the position's white noise,
    _worst: float  # for its worst error,
    _sensed: float  # and for the second sensor's white noise
    _allowed: float  # the residual of a good sensor, as a share of the position's sum
    _peak: float  # of the position's sum, of late
    _commanded: float  # that of a command's, or -1 for a sensor
    _xx: float
    _xu: float
    _uu: float

    def __init__(self, weights: Floats, step: float, sensor_step: float, is_command: bool) -> None:
        self.weights, self.rows = weights, len(weights)
        self.every = max(self.rows // _PROBE_LOOKS, 1)
        self._seconds, ratio = (self.rows - 1) * step / SECOND, sensor_step / step
        self._white = float(np.linalg.norm(weights[:, 0]))
        self._worst = float(np.abs(weights[:, 0]).sum())
        self._sensed = float(np.linalg.norm(weights[:, 1])) * sqrt(ratio)
        self._allowed = _TIMING * max(ratio, 1.0) / self.rows
        self.speed = self.size = self.travel = self.residual = 0.0
        self.is_sudden, self.is_shared, self._usual, self._looks = False, False, 0.0, 0
        self._peak = self._xx = self._xu = self._uu = 0.0
        self._commanded = 0.0 if is_command else -1.0

    def look(
        self, window: Floats, end: int, noise: PositionNoise, sensor: SensorNoise, size: float
    ) -> None:
        """Compare the rows before `end`. `size` is the recent peak of all probes' sizes."""
        weights, values = doubles(self.weights, 2 * self.rows), doubles(window, 2 * end)
        first, position, sensed = 2 * (end - self.rows), values[2 * end - 2], values[2 * end - 1]
        x = u = 0.0
        for row in range(self.rows):
            x += weights[2 * row] * (values[first + 2 * row] - position)
            u += weights[2 * row + 1] * (values[first + 2 * row + 1] - sensed)
        kept = 1 - 1.0 / _LOOK_MEMORY
        self._peak = max(abs(x), kept * self._peak)
        self._xx, self._xu = kept * self._xx + x * x, kept * self._xu + x * u
        self._uu = kept * self._uu + u * u
        white = _DEVIATIONS * self._white * sqrt(noise.density)
        self.travel = abs(position - values[first])
        self.speed = (self.travel - _DEVIATIONS * sqrt(noise.variance)) / self._seconds
        self.size = max(self.speed, abs(x) - white / 2)
        rounding = _ROUNDING * self._worst * max(noise.quantum, noise.jump)
        shaking = _DEVIATIONS * self._sensed * sqrt(sensor.variance)
        residual = abs(x - u)
        self.is_sudden = self._looks > _PROBE_LOOKS and residual * residual > _SUDDEN * self._usual
        self._looks += 1
        self._usual += (residual * residual - self._usual) / min(self._looks, _USUAL_MEMORY)
        is_correlated: bool = self._xu * self._xu > _CORRELATED * self._xx * self._uu
        self.is_shared = is_correlated and self._looks > _LOOK_MEMORY
        moves: bool = self._peak > max(white, 2 * rounding)
        stands_out: bool = residual > max(white, rounding, shaking, self._allowed * self._peak)
        is_related: bool = (  # or else it is vibration that the position does not have
            residual < _MOST_UNRELATED * self._peak
            or residual > _GROSS * max(size, self.size)
            or is_correlated
        )
        is_fault: bool = moves and stands_out and is_related
        self.residual = residual - _CALIBRATION * self._peak if is_fault else 0.0
        if self._commanded >= 0:
            self._commanded = max(abs(u), kept * self._commanded)
            excess = residual - _LOAD * max(self._peak, self._commanded)
            if is_fault and self._commanded > _SILENT * self._peak:
                self.residual = max(_COMMAND_SHARE * excess, 0.0)
            self.is_sudden = False


class ParityMonitor:
    """Judges the second sensor at each tick. `steps` are the two sample periods, in nanoseconds."""

    noise: PositionNoise
    sensor_noise: SensorNoise
    speed: float
    """The position's recent peak speed, per second."""
    is_faulty: bool
    _is_command: bool
    _probes: list[Probe]
    _length: int
    _size: float  # the recent peaks of the probes' size
    _travel: float  # and travel
    _fading: float  # of those three peaks, in one tick
    _level: float  # the mean square of the residual's share of the speed,
    _memory: int  # over so many ticks,
    _judged: int  # or all so far
    _ticks: int  # with a whole window, since the last pause
    _failed: Floats  # the probe that showed the fault
    _evidence: Floats  # the rows since then
    _gathered: int
    _warning: str
    _diagnose: Diagnosis
    _report: Report

    def __init__(
        self, kernel: FusedKernel, steps: tuple[float, float], diagnose: Diagnosis, report: Report
    ) -> None:
        step, sensor_step = steps
        self._length, self._diagnose, self._report = kernel.length, diagnose, report
        self.noise = PositionNoise(self._length, step)
        self.sensor_noise = SensorNoise(round(self._length * step / sensor_step))
        self._is_command, self._probes = kernel.kind == "command", []
        for weights in probe_weights(kernel, step, sensor_step):
            self._probes.append(Probe(weights, step, sensor_step, self._is_command))
        ticks: int = max(self._length, round(SECOND / step))
        self._fading = 1 - 1 / (_SPEED_MEMORY * ticks)
        self._level, self._memory = 0.0, round(_RESIDUAL_MEMORY * ticks)
        rows = max(min(self._memory + self._length, _MOST_EVIDENCE), 2 * self._length)
        self._evidence = self._failed = np.zeros((rows, 2))
        self.speed = self._size = self._travel = 0.0
        self.is_faulty, self._warning = False, ""
        self._ticks = self._judged = self._gathered = 0

    def restart(self) -> None:
        """Forget the position's past, but not the verdict."""
        self.noise.restart()
        self.pause()

    def pause(self) -> None:
        """Take note of a tick without a whole window."""
        self._ticks = 0
        if self._gathered < len(self._evidence):
            self._gathered = 0

    def trusts(self, t: int, window: Floats) -> bool:
        """Take the window of the tick at `t`, and tell whether the fused estimate can be used."""
        failed: Probe | None = self._look(window)
        share = 0.0
        travels: bool = self._travel * self._travel > _AT_REST * self.noise.wander
        if failed is not None and (travels or failed.is_shared):
            share = failed.residual / max(self._size, failed.residual)
            share *= _STILL_FAULTY if self.is_faulty and self._is_command else 1.0
        self._ticks += 1
        self._judged += 1
        self._level += (share * share - self._level) / min(self._judged, self._memory)
        if failed is not None and failed.is_sudden:  # a new fault need not last to count
            self._level = max(self._level, share * share)
        self._level = min(self._level, _HIGHEST_LEVEL * _HIGHEST_LEVEL)
        if self.is_faulty:
            self.is_faulty = self._level > _RECOVERED * _RECOVERED
        elif failed is not None and self._level > _MATERIAL * _MATERIAL:
            self.is_faulty, self._gathered, self._failed = True, 0, failed.weights
            self._warning = (
                f"the second sensor disagrees with the position at {t / SECOND:.3f} s. Until they "
                "agree, position and velocity come from the position alone, with more noise, and "
                "the rest is missing. Check that it is not dead, loose, tilting, clipped or late, "
                "and check its sign and unit."
            )
        if self.is_faulty:
            self._report("distrusted", self._warning)
            self._gather(window)
        return not self.is_faulty

    def _look(self, window: Floats) -> Probe | None:
        """Run the probes that are due, and return the one with the largest residual, if any."""
        self.speed *= self._fading
        self._size *= self._fading
        self._travel *= self._fading
        failed: Probe | None = None
        for probe in self._probes:
            if self._ticks % probe.every == 0:
                end: int = self._length
                if not self._ticks:  # all of the first window is new
                    end -= (end - probe.rows) // probe.every * probe.every
                worst = 0.0
                while end <= self._length:
                    probe.look(window, end, self.noise, self.sensor_noise, self._size)
                    self.speed = max(self.speed, probe.speed)
                    self._size = max(self._size, probe.size)
                    self._travel = max(self._travel, probe.travel)
                    worst = max(worst, probe.residual)
                    end += probe.every
                probe.residual = worst
            if probe.residual > (0.0 if failed is None else failed.residual):
                failed = probe
        return failed

    def _gather(self, window: Floats) -> None:
        """Keep the newest row, and look for the cause whenever there are enough, until found."""
        rows: int = len(self._evidence)
        if self._gathered == rows:
            return
        kept, values = doubles(self._evidence, 2 * rows), doubles(window, 2 * self._length)
        for column in range(2):
            kept[2 * self._gathered + column] = values[2 * self._length - 2 + column]
        self._gathered += 1
        if self._gathered == rows and not self._diagnose(self._evidence, self._failed):
            self._gathered = 0
