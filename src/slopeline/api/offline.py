"""Derivatives of whole arrays, through the same filters that a pipeline runs."""

import logging
import warnings
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slopeline.engine import (
    SHORT_JUMP,
    AdaptiveFir,
    Clock,
    Fir,
    FirByRate,
    JitterMonitor,
    Operation,
    Quantiser,
    nearest_floats,
)
from slopeline.errors import ConfigError, SettingError, mostly_noise
from slopeline.frame import SECOND, Floats, Frame, Ints, Stream
from slopeline.ingest.faults import Faults
from slopeline.ingest.input_stage import as_rows, input_stage
from slopeline.ingest.units import EXACT_SECONDS, nanoseconds
from slopeline.kernels import BandPass, Family, Hertz, Kernel, Mode, specify
from slopeline.kernels.loop import Sensor
from slopeline.kernels.loop_settings import Crossover, LoopSettings, Resonance
from slopeline.kernels.options import Boundary, Irregular, Options
from slopeline.tuning.centered_stage import AutoStage, refuse_beside_auto, refuse_centered_loop
from slopeline.tuning.noise import MOST_CHANNELS, MOST_ROWS, worst_noise
from slopeline.tuning.refits import Refits

_WARNINGS = {
    "dropped_stamps": "{} repeated or backward times, or strays, were left out, and give NaN.",
    "bursts": "{} times are bunched up after a pause, and cannot be when the samples were taken, "
    "so those give NaN. If the samples are evenly spaced, pass `rate`.",
    "clock_resets": "the time jumps back {} times; no estimate spans such a jump.",
    "gaps": "the time has {} gaps; no estimate spans one, unless `max_missing` covers it. "
    "`max_gap` sets the longest step.",
    "lost": "by their times, {} samples are missing; no estimate spans more of them than "
    "`max_missing`.",
    "jittery_stamps": "the times are jittery or rounded, and are the main noise in the result. "
    "If the samples are evenly spaced, pass `rate`.",
}


def differentiate(
    x: ArrayLike,
    t: ArrayLike | None = None,
    *,
    rate: float | None = None,
    t_ns: ArrayLike | None = None,
    order: int = 1,
    axis: int = -1,
    auto: bool = False,
    bandwidth: Hertz | None = None,
    notch: Hertz | None = None,
    length: int | None = None,
    degree: int | None = None,
    mode: Mode | None = None,
    lag: int | None = None,
    family: Family | None = None,
    zeros: int | None = None,
    boundary: Boundary = "fit",
    irregular: Irregular = "fit",
    max_gap: float | None = None,
    max_missing: int | None = None,
    crossover: Crossover | None = None,
    loop_delay: float | None = None,
    resonance: Resonance | None = None,
    sensor: Sensor | None = None,
) -> Floats:
    """Return the derivative of a whole array.

    Parameters
    ----------
    x : array_like
        The samples, with NaN for a missing one.
    t : array_like, optional
        Their times, as seconds or dates, rising or falling.
    rate : float, optional
        Samples a second, if they are evenly spaced. Times then only reveal lost samples.
    t_ns : array_like of int, optional
        The times in nanoseconds, in place of `t`.
    order : {0, 1, 2, 3}
        1 for velocity, 2 for acceleration and 3 for jerk.
    axis : int
        The axis of `x` along which time runs.
    auto : bool
        Choose each channel's filter from the data. The choice goes to the logger `slopeline`, at
        the level INFO. With `mode="causal"`, the filter tunes itself as the samples come.
    bandwidth, notch, length, degree, mode, lag, family, zeros
        The kernel, as in `design`, but centered unless `mode` or `lag` says otherwise.
    boundary : {"fit", "missing"}
        What the rows get whose window is not full, at the ends and at each gap. Those of a
        band-pass are always missing.
    irregular : {"fit", "pairs"}
        How the taps follow uneven times.
    max_gap : float, optional
        No estimate spans a longer step, in seconds. Default: 5 usual steps.
    max_missing : int, optional
        How many samples a window may lack. Default: a tenth of it with `bandwidth` or `auto`,
        and otherwise 0.
    crossover, loop_delay, resonance, sensor
        The loop, as in `design`. A kernel for it is causal. With `auto`, give `mode="causal"`.

    Returns
    -------
    ndarray
        In the shape of `x`, with NaN where there is no estimate.

    Warns
    -----
    RuntimeWarning
        For gaps, dropped times, and a result that is mostly noise.

    Examples
    --------
    >>> import numpy as np
    >>> from slopeline import differentiate
    >>> t = np.arange(8) / 2
    >>> differentiate(t**2 + t, t).round(9)
    array([1., 2., 3., 4., 5., 6., 7., 8.])
    """
    loop = LoopSettings.parse(crossover, loop_delay, resonance, sensor)
    if auto:
        given = {"bandwidth": bandwidth, "length": length, "degree": degree, "lag": lag}
        refuse_beside_auto(given | {"notch": notch, "family": family, "zeros": zeros})
        refuse_centered_loop(loop, mode)
    if mode is None and lag is None:
        mode = "causal" if loop.hertz and bandwidth is None and length is None else "centered"
    shape: dict[str, Any] = {"degree": degree, "mode": mode, "lag": lag, "zeros": zeros}
    shape |= {} if auto else {"loop": loop}
    kernel = specify(order, bandwidth=bandwidth, notch=notch, length=length, family=family, **shape)
    for key, value in ("rate", rate), ("max_gap", max_gap):
        if value is not None and not 0 < value < np.inf:
            raise SettingError(key, f"must be a positive number, not {value!r}.")
    if order and t is None and t_ns is None and rate is None:
        raise ConfigError("a derivative needs a spacing. Pass t, or rate (rate=1: per sample).")
    if not isinstance(kernel, Kernel) and t is None and t_ns is None and rate is None:
        key = "bandwidth" if bandwidth is not None else "crossover" if notch is None else "notch"
        raise ConfigError(f"a {key} is in Hz, and so needs a spacing. Pass t, or rate.")
    samples = np.moveaxis(as_rows(x, ndmin=1), axis, 0)
    rows = samples.reshape(len(samples), -1 if samples.size else 0)
    if rows.dtype == object and not any(
        isinstance(v, Integral) and abs(int(v)) > 2**53 for v in rows.flat
    ):
        rows = rows.astype(np.float64)  # counts would round away a small signal
    if rows.dtype == np.float64:
        rows[np.isinf(rows)] = np.nan
    ticks, per_second = _ticks(t, t_ns, rate, len(rows))
    forward = slice(None, None, -1 if len(ticks) > 1 and (np.diff(ticks) < 0).all() else 1)
    fixed = rows.dtype != np.float64
    speed = per_second / SECOND
    options = Options(
        "fixed" if fixed else "float", boundary, irregular, max_missing=max_missing, pace=speed
    )
    run = _Run(rows.shape[1], fixed)
    stage: Operation
    if isinstance(kernel, Kernel):
        stage = Fir(kernel, options, run.report)
    else:
        stage = FirByRate(kernel, options, run.report)
    if auto and mode == "causal":
        stage = AdaptiveFir(Refits(order, run.report, loop, pace=speed), max_missing)
    elif auto:
        tell = logging.getLogger("slopeline").info
        stage = AutoStage(
            order,
            tell,
            max_missing=max_missing,
            ends=boundary == "fit",
            pace=speed,
            report=run.report,
        )

    result = np.full(rows.shape, np.nan)
    if rows.size:
        clock = run.clock(rate and rate / speed, max_gap and max_gap * speed)
        run.fill(result[forward], stage, rows[forward], clock, ticks[forward])
        if not auto and not isinstance(kernel, BandPass):  # which has another aim
            run.judge(order)
        result *= speed**order
        run.warn()
    return np.moveaxis(result.reshape(samples.shape), 0, axis)


def smooth(x: ArrayLike, t: ArrayLike | None = None, **settings: Any) -> Floats:
    """Return a whole array with less noise.

    Parameters
    ----------
    x : array_like
        The samples, with NaN for a missing one.
    t : array_like, optional
        Their times, as seconds or dates. Without them, samples are evenly spaced.
    **settings
        Those of `differentiate`, but for `order`.

    Returns
    -------
    ndarray
        In the shape of `x`, with NaN where there is no estimate.

    Examples
    --------
    >>> from slopeline import smooth
    >>> smooth([0, 0, 0, 4, 0, 0, 0], length=3, boundary="missing")
    array([nan,  0.,  1.,  2.,  1.,  0., nan])
    """
    return differentiate(x, t, order=0, **settings)


def _ticks(
    t: ArrayLike | None, t_ns: ArrayLike | None, rate: float | None, count: int
) -> tuple[Ints, float]:
    """Return the times in whole ticks, and the ticks in a second.

    Float times can be finer than nanoseconds. With all of them at hand, a finer tick keeps that.
    """
    if t is None and t_ns is None:
        return np.arange(count, dtype=np.int64) * SECOND, SECOND * (rate or 1.0)
    given = np.asarray(t if t_ns is None else t_ns)
    if not given.ndim:
        raise ConfigError("t is a single number. Pass a time for each sample, or rate=1/step.")
    if np.ma.is_masked(t if t_ns is None else t_ns):
        raise ConfigError("t has masked times. Leave those samples out.")
    if given.shape != (count,):
        raise ConfigError(
            f"t has the shape {given.shape}, but x has {count} samples along the axis."
        )
    if t_ns is None:
        t = given = _as_times(given)
    stamps = nanoseconds(t, t_ns)
    assert stamps is not None
    size = float(np.abs(given).max(initial=0)) if given.dtype.kind == "f" else 0.0
    if not 0 < size < EXACT_SECONDS:
        return stamps, SECOND
    per_second = 10.0 ** np.floor(15 - np.log10(size))
    return np.rint(given.astype(np.float64) * per_second).astype(np.int64), per_second


def _as_times(t: NDArray[Any]) -> NDArray[Any]:
    """Convert Python's dates to NumPy's, and spans finer than nanoseconds to seconds."""
    if t.dtype.kind == "m" and np.datetime_data(t.dtype)[0] in ("ps", "fs", "as"):
        return np.asarray(t / np.timedelta64(1, "ns") / SECOND)
    if t.dtype != object or not t.size:
        return t
    if isinstance(t[0], datetime):
        t = np.array([time.astimezone(timezone.utc) if time.tzinfo else time for time in t])
        t = t - t[0]
    return t.astype("m8[us]" if isinstance(t[0], timedelta) else np.float64)


class _Run:
    """One pass over an array, which gathers its complaints and gives each once."""

    def __init__(self, channels: int, fixed: bool) -> None:
        self._counts: Counter[str] = Counter()
        self._sample: list[Frame] = []  # the first rows
        self._messages: dict[str, str] = {}
        self._channels = tuple(map(str, range(channels)))
        self._quantiser = Quantiser(None, self.report) if fixed else None

    def clock(self, rate: float | None, max_gap: float | None) -> Clock:
        return input_stage(("row",), self.report, rate=rate, max_gap=max_gap, jump=SHORT_JUMP).clock

    def fill(
        self, result: Floats, stage: Operation, rows: NDArray[Any], clock: Clock, ticks: Ints
    ) -> None:
        # The clock sees a few channels, after a column that shows which rows it has made missing
        # and before one of row numbers, which shows which it has kept.
        shown = np.c_[np.zeros(len(rows)), nearest_floats(rows[:, :8]), np.arange(len(rows))]
        clock.columns = slice(-1)
        runs = (
            clock.feed(np.ascontiguousarray(ticks), np.ascontiguousarray(shown)) + clock.release()
        )
        clock.interrupt()
        monitor, out, seen = JitterMonitor(Faults(self.report).add), [], 0
        for run in runs:
            stream: Stream = replace(run.stream, channels=self._channels)
            data = rows[run.data[:, -1].astype(np.int64)]
            if (unplaced := np.isnan(run.data[:, :1])).any():
                data = np.where(unplaced, np.nan, data.astype(object) if self._quantiser else data)
            frame = Frame(run.t, data, stream, run.gap, run.lost)
            if (room := MOST_ROWS - seen) > 0:
                self._sample.append(frame[:room].pick(range(min(rows.shape[1], MOST_CHANNELS))))
            seen += len(frame)
            if not stream.uniform:
                monitor.see(frame)
            parts = [] if self._quantiser else [frame]
            if self._quantiser:
                self._quantiser.add(frame, parts)
            for part in parts:
                out += stage.feed(part)
        monitor.finish()
        out += stage.flush()
        self._values = np.concatenate([frame.values for frame in out])
        result[np.concatenate([run.data[:, -1] for run in runs]).astype(np.int64)] = self._values

    def judge(self, order: int) -> None:
        if found := worst_noise(self._sample, self._values[:MOST_ROWS, :MOST_CHANNELS], order):
            cure = "Pass auto=True (in diff, --auto), or a bandwidth."
            self.report("mostly_noise", f"{mostly_noise(*found)} {cure}")

    def warn(self) -> None:
        for counter, count in self._counts.items():
            message = _WARNINGS[counter].format(count) if counter in _WARNINGS else None
            warnings.warn(message or self._messages[counter], RuntimeWarning, stacklevel=3)

    def report(self, counter: str, message: str, count: int = 1) -> None:
        self._counts[counter] += count
        self._messages.setdefault(counter, message)
