"""Monitors that look at a stretch of a stream now and then, and warn of a harmful setting."""

from collections.abc import Sequence

import numpy as np

from slopeline.engine.drift_monitor import AddFault
from slopeline.engine.native import holds_floats, new_frame
from slopeline.errors import Report
from slopeline.frame import Floats, Frame, Ints

Derivatives = Sequence[list[float] | Floats]

_LOOK_AT = 256  # rows in each look
_FIRST_REST, _LONGEST_REST = 2048, 65_536  # rows between looks


class StreamMonitor:
    """Examines stretches of a stream until it has found something, and reports that once."""

    done: bool
    _frames: list[Frame]
    _rows: int  # gathered for the next look; negative while resting
    _rest: int

    def __init__(self) -> None:
        self.done, self._frames, self._rows, self._rest = False, [], 0, _FIRST_REST

    def skips(self, rows: int) -> bool:
        """Pass over so many rows, if it has no wish to see them."""
        if self._rows + rows > 0 and not self.done:
            return False
        self._rows += rows
        return True

    def see(self, frame: Frame) -> None:
        if self.skips(len(frame.t)):
            return
        if self._frames and frame.stream.channels != self._frames[0].stream.channels:
            self._frames.clear()
        self._rows += len(frame.t)
        if holds_floats(frame.data):
            most = slice(4 * _LOOK_AT)  # the data may be the caller's own array
            self._frames.append(new_frame(frame.t[most], frame.data[most].copy(), frame.stream))
        if self._rows >= _LOOK_AT:
            self.finish()

    def finish(self) -> None:
        """Examine what has been gathered."""
        frames, self._frames, self._rows = self._frames, [], -self._rest
        self._rest = min(2 * self._rest, _LONGEST_REST)
        if frames:
            t = np.concatenate([frame.t for frame in frames])[: 4 * _LOOK_AT]
            values = np.concatenate([frame.data for frame in frames])[: len(t)]
            with np.errstate(all="ignore"):
                self._examine(t, values, frames[0].channels)

    def _examine(self, t: Ints, values: Floats, channels: tuple[str, ...]) -> None:
        raise NotImplementedError


class ResolutionMonitor(StreamMonitor):
    """Notices when rounding to counts takes a noticeable part of a signal, or of a derivative.

    `derivatives` are the weights by which the signal will be differentiated.
    """

    _report: Report
    _resolution: float
    _derivatives: Derivatives
    _ample: set[str]  # channels that have been seen to move far enough

    def __init__(self, resolution: float, report: Report, derivatives: Derivatives = ()) -> None:
        StreamMonitor.__init__(self)
        self._report, self._resolution, self._derivatives = report, resolution, derivatives
        self._ample = set()

    def _examine(self, t: Ints, values: Floats, channels: tuple[str, ...]) -> None:
        span = np.fmax.reduce(values) - np.fmin.reduce(values)
        counts = values / self._resolution
        errors = (counts - np.rint(counts)) * self._resolution
        rounding = np.fmax.reduce(np.abs(errors))
        float_noise = 1e-13 * np.fmax.reduce(np.abs(values))
        for i in np.flatnonzero(span > float_noise).tolist():
            if channels[i] in self._ample:
                continue
            if rounding[i] >= span[i] / 1000:
                self._advise(f"{channels[i]!r} moves by only {span[i]:.2g}", span[i] / 1e9)
                return
            for weights in [w for w in self._derivatives if len(w) < len(values)]:
                size = _rms_output(values[:, i], weights)
                error = _rms_output(errors[:, i], weights)
                if float_noise[i] / 100 * np.abs(weights).sum() < size < 100 * error:
                    problem = f"a derivative of {channels[i]!r} rests on changes of {size:.2g}"
                    self._advise(problem, size / 1e5)
                    return
            self._ample.add(channels[i])
        self.done = self._ample.issuperset(channels)

    def _advise(self, problem: str, resolution: float) -> None:
        self.done = True
        self._report(
            "below_resolution",
            f"{problem}, too little for a resolution of {self._resolution:.2g}. "
            f"Set `resolution` to {resolution:.0e}, or `arithmetic` to float.",
        )


def _rms_output(column: Floats, weights: list[float] | Floats) -> float:
    """Return the RMS of the filtered column, leaving out what is missing."""
    out = np.convolve(column, weights, "valid")
    return float(np.sqrt(np.nansum(out * out) / np.isfinite(out).sum()))


class JitterMonitor(StreamMonitor):
    """Notices timestamps that make the signal noisier than it is when taken as evenly spaced."""

    _add_fault: AddFault

    def __init__(self, add_fault: AddFault) -> None:
        StreamMonitor.__init__(self)
        self._add_fault = add_fault

    def _examine(self, t: Ints, values: Floats, channels: tuple[str, ...]) -> None:
        steps = np.diff(t)
        if len(t) < 32 or np.ptp(steps) <= max((usual := np.median(steps)) / 400, 1):
            return  # which costs a derivative no more than a crystal's error does
        if np.median(np.abs(np.diff(steps))) < 0.3 * np.median(np.abs(steps - usual)):
            return  # steps that change smoothly are real, as an encoder's edges are
        unbroken = np.convolve((steps > 1.75 * usual) | (steps <= 0), np.ones(3), "valid") == 0
        by_stamp = values
        for n in 1, 2, 3:  # divided differences; the third leaves little but noise
            by_stamp = np.diff(by_stamp, axis=0) * (n * usual / (t[n:] - t[:-n]))[:, None]
        by_count = np.diff(values, 3, axis=0)
        rough, even = [np.nansum(np.abs(d[unbroken]), axis=0) for d in (by_stamp, by_count)]
        float_noise = 1e-13 * np.nansum(np.abs(values), axis=0)
        worse = np.flatnonzero(rough > 1.5 * even + float_noise)
        if not len(worse):
            return
        breaks = np.flatnonzero((steps < usual / 50) | (steps > 2.5 * usual))
        run = max(np.split(t, breaks + 1), key=len)
        rate = 1e9 / np.polyfit(np.arange(len(run)), run - run[0], 1)[0]
        name, self.done = channels[worse[0]], True
        self._add_fault(
            "jittery_stamps",
            name,
            t.item(0),
            f"the stamps are jittery or rounded, and are the main noise in {name!r}. "
            f"If the sensor samples evenly, set `rate` (in diff, --rate) to about {rate:.4g} Hz.",
        )
