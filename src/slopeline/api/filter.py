"""A streaming filter on plain arrays, for programs that need no pipeline."""

import copy
import math
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slopeline import core
from slopeline.api.samples import check_positive, numbers_of
from slopeline.api.times import pace_for, paced_nanoseconds, times_of
from slopeline.engine import ArrayFilter, Fir, check_rate
from slopeline.errors import ConfigError, SettingError, suggest
from slopeline.frame import SECOND, Floats, Ints
from slopeline.ingest.input_stage import input_stage
from slopeline.kernels import Kernel
from slopeline.kernels.options import Arithmetic, Boundary, Irregular, Options

if TYPE_CHECKING:
    from slopeline.formats.kernel_file import KernelFile


class Filter:
    """Runs a kernel over chunks of samples, with the same result however they are cut.

    Parameters
    ----------
    kernel : Kernel or path
        As `design` makes it, which is where `bandwidth` and `notch` go; or a file from
        `pipeline tune`.
    rate : float, optional
        Samples a second, if they are evenly spaced. Without it, give `feed` their times.
    arithmetic : {"fixed", "float"}
        Whether values are rounded to counts, which gives the same bits as exported C.
    resolution : float, optional
        The value of one count. Default: 2**-32.
    boundary : {"missing", "fit"}
        What the rows get whose window is not full, at the ends and at each gap.
    irregular : {"fit", "pairs"}
        How the taps follow uneven times.
    max_gap : float, optional
        A longer step, in seconds, restarts the window. Default: 5 usual steps.
    max_missing : int
        How many samples a window may lack, and be fitted on the rest.
    channels : sequence of str, optional
        For a file with a kernel for each channel: which of them the columns are. Default: the
        file's, in its order, if there are as many; otherwise all get its general kernel.

    Examples
    --------
    >>> from slopeline import Filter, design
    >>> velocity = Filter(design(order=1, length=4), rate=10)
    >>> velocity.feed([0.0, 0.5, 1.0])
    array([nan, nan, nan])
    >>> velocity.feed([1.5, 2.0])
    array([5., 5.])
    """

    def __init__(
        self,
        kernel: Kernel | str | os.PathLike[str],
        *,
        rate: float | None = None,
        arithmetic: Arithmetic = "fixed",
        resolution: float | None = None,
        boundary: Boundary = "missing",
        irregular: Irregular = "fit",
        max_gap: float | None = None,
        max_missing: int = 0,
        channels: Sequence[str] | None = None,
    ) -> None:
        check_positive(rate=rate, resolution=resolution, max_gap=max_gap)
        self._file = None
        if not isinstance(kernel, Kernel):
            self._file = _read(kernel, rate, channels)
            kernel = self._file.kernel
        elif channels is not None:
            raise SettingError("channels", "picks kernels from a file. Give one, or remove this.")
        self._channels = None if channels is None else tuple(channels)
        if rate and kernel.rate and not math.isclose(rate, kernel.rate, rel_tol=1e-6):
            raise SettingError(
                "rate",
                f"the kernel's frequencies hold at {kernel.rate:g} Hz, not at {rate:g} Hz. "
                "Design it for this rate.",
            )
        if core.NOTICE:
            warnings.warn(core.NOTICE, RuntimeWarning, stacklevel=1)
        self.kernel = kernel
        self._rate = rate
        self._max_gap = max_gap
        self._options = Options(arithmetic, boundary, irregular, None, resolution, max_missing)
        self.reset()

    def reset(self) -> None:
        """Forget every sample, as if the filter were new."""
        self.counters: Counter[str] = Counter()
        """What went wrong and how often. Each kind also gives one RuntimeWarning."""
        self._set_pace(1.0)
        self._has_pace = False
        self._first: tuple[NDArray[Any], NDArray[Any]] | None = None  # a lone sample and its time
        self._shape: tuple[int, ...] = ()  # of one sample
        self._takes_tables = False  # of rows without times

    def copy(self) -> "Filter":
        """Return an independent filter in the same state."""
        return copy.deepcopy(self)

    def feed(
        self, values: ArrayLike, t: ArrayLike | None = None, *, t_ns: ArrayLike | None = None
    ) -> Floats:
        """Take more samples.

        Parameters
        ----------
        values : array_like
            One channel's samples, or a row for each sample and a column for each channel.
        t, t_ns : array_like, optional
            Their times, as seconds or dates, or in whole nanoseconds.

        Returns
        -------
        ndarray
            The estimates that these samples complete, with NaN for a missing one. A kernel with a
            lag holds that many rows back until `flush`.
        """
        engine = self._engine if self._takes_tables and t is None and t_ns is None else None
        if engine and (out := engine.feed_floats(values)) is not None:
            return out
        rows = numbers_of(values)
        if not self._has_pace and rows.size:
            self._choose_pace(rows, t)
        times = None if t is None and t_ns is None else paced_nanoseconds(t, t_ns, self._pace)
        if times is None and self._rate is None:
            raise ConfigError("the samples need times. Pass t, or make the Filter with a rate.")
        if times is not None and times.shape != rows.shape[:1]:
            raise ConfigError(
                f"there are {len(rows)} samples and {times.size} times. Give one each."
            )
        if not rows.size:
            if self._engine:
                self._engine.feed(rows[:0], None)
            return np.empty(rows.shape)
        engine = self._engine or self._start(rows)
        if rows.shape[1:] != self._shape:
            raise ConfigError(
                f"each sample had the shape {self._shape}, and now has {rows.shape[1:]}. "
                "Call reset() to change the channels."
            )
        table = rows.reshape(len(rows), -1)
        out = engine.feed_floats(table) if times is None else None
        return self._result(engine.feed(table, times) if out is None else out)

    def flush(self) -> Floats:
        """End the stream, and give the rows that were waiting for later samples."""
        return self._result(self._engine.flush()) if self._engine else np.empty(0)

    @property
    def t_ns(self) -> Ints:
        """The times that the rows from the latest `feed` or `flush` refer to."""
        times = self._engine.times() if self._engine else np.zeros(0, np.int64)
        times = times if self._pace == 1 else np.rint(times / self._pace).astype(np.int64)
        return times + round(self.kernel.lead * SECOND)

    def _choose_pace(self, rows: NDArray[Any], t: ArrayLike | None) -> None:
        """Slow the clock down if the first step is too fine for whole nanoseconds."""
        given = np.zeros(0) if t is None else np.atleast_1d(times_of(t))
        if given.dtype.kind == "f" and given.shape == rows.shape[:1]:
            first = np.r_[self._first[1] if self._first else (), given[:2]]
            if len(first) < 2 and not self._rate:
                self._first = rows, given
                return
            pace = pace_for(first[0], 1 / self._rate if self._rate else first[1] - first[0])
            if pace != 1:
                self._set_pace(pace)
                self._has_pace = True
                if self._first:  # whose row, if it gave one, was given already
                    self.feed(*self._first)
        self._has_pace = True

    def _set_pace(self, pace: float) -> None:
        """Start afresh, with so many seconds of the engine's clock in a real one."""
        self._pace, options = pace, replace(self._options, pace=pace)
        if self._file:
            file = replace(self._file, rate=self._file.rate and self._file.rate / pace)
            self._operation = file.new_filter(options, self._report)
        else:
            self._operation = Fir(self.kernel, options, self._report)
        self._engine: ArrayFilter | None = None

    def _result(self, table: Floats) -> Floats:
        scaled = table if self._pace == 1 else table * self._pace**self.kernel.order
        return scaled.reshape(-1, *self._shape)

    def _start(self, rows: NDArray[Any]) -> ArrayFilter:
        width, in_file = rows[0].size if rows.ndim > 1 else 1, self._file and self._file.channels
        names = tuple(in_file if in_file and len(in_file) == width else map(str, range(width)))
        if self._channels is not None and len(names := self._channels) != width:
            raise SettingError("channels", f"names {len(names)}, but a sample has {width} values.")
        self._shape = rows.shape[1:]
        self._takes_tables = rows.ndim == 2 and bool(self._rate) and self._pace == 1
        stage = input_stage(
            names,
            self._report,
            rate=self._rate and self._rate / self._pace,
            max_gap=self._max_gap and self._max_gap * self._pace,
            resolution=self._options.resolution,
            fixed=self._options.arithmetic == "fixed",
            derivatives=[self.kernel.weights],
        )
        self._engine = ArrayFilter(stage, self._operation)
        return self._engine

    def _report(self, counter: str, message: str, count: int = 1) -> None:
        if counter not in self.counters:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self.counters[counter] += count


def _read(path: object, rate: float | None, channels: Sequence[str] | None) -> "KernelFile":
    from slopeline.formats.kernel_file import read_kernel_file

    if not isinstance(path, str | os.PathLike):
        raise SettingError("kernel", "must come from `design`, or be the path of a kernel file.")
    file = read_kernel_file(Path(path))
    check_rate(file.rate, SECOND / rate if rate else 0.0, True, "the samples come")
    for name in channels or () if file.channels else ():
        if name not in file.channels:
            raise SettingError(
                "channels", f"{path} has no {name!r}. {suggest(name, file.channels)}"
            )
    return file
