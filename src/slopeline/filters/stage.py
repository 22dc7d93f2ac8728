"""A whole filter on frames: entry into its arithmetic, its own idea of a gap, and the window."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from slopeline.errors import SettingError, suggest
from slopeline.filters.advice import ResolutionWatch
from slopeline.filters.plan import integer_taps
from slopeline.filters.quantiser import Quantiser
from slopeline.filters.window import Boundary, Irregular, Window
from slopeline.frame import SECOND, Frame, Gap, Report
from slopeline.kernels import Kernel

Arithmetic = Literal["fixed", "float"]


@dataclass(frozen=True)
class Options:
    """How a kernel is run. The filter blocks' settings of the same names describe each."""

    arithmetic: Arithmetic = "fixed"
    boundary: Boundary = "missing"
    irregular: Irregular = "fit"
    max_gap: float | None = None
    resolution: float | None = None

    def check(self, kernel: Kernel) -> None:
        """Raise a SettingError unless these options can run `kernel`."""
        for key, kind in (
            ("arithmetic", Arithmetic),
            ("boundary", Boundary),
            ("irregular", Irregular),
        ):
            if (value := getattr(self, key)) not in get_args(kind):
                raise SettingError(key, f"{value!r} is unknown. {suggest(value, get_args(kind))}")
        mirrored = kernel.taps == tuple(-tap for tap in reversed(kernel.taps))
        centered = kernel.length == 2 * kernel.lag + 1
        if self.irregular == "pairs" and not (kernel.order == 1 and centered and mirrored):
            raise SettingError(
                "irregular", "pairs suits only a centered first derivative. Use fit."
            )
        if self.boundary == "fit" and kernel.degree is None:
            raise SettingError(
                "boundary",
                "these taps are exact on no polynomial, so none can be fitted. Remove it.",
            )
        if self.arithmetic == "fixed":
            integer_taps(kernel)


class Stage:
    """Filters frames of counts or floats with one kernel."""

    def __init__(self, kernel: Kernel, options: Options, report: Report) -> None:
        options.check(kernel)
        self.window = Window(kernel, options.boundary, options.irregular, report)
        self.shortcut = self.window.shortcut
        self._fixed = options.arithmetic == "fixed"
        self._max_gap = options.max_gap
        self._quantiser = Quantiser(options.resolution, report)
        self._watch = ResolutionWatch(self._quantiser.resolution, report, [kernel.weights])
        self._last_time: int | None = None

    def feed(self, frame: Frame) -> list[Frame]:
        counts = frame.stream.scale is not None
        if counts and self._fixed and self._max_gap is None:
            return self.window.feed(frame)
        frames = [frame] if self._max_gap is None else self._split(frame, self._max_gap * SECOND)
        if not self._fixed:
            frames = [part.with_values(part.values) for part in frames]
        elif not counts:
            self._watch.see(frame)
            frames = [piece for part in frames for piece in self._quantiser.feed(part)]
        return [out for part in frames for out in self.window.feed(part)]

    def flush(self) -> list[Frame]:
        """End the stream, and give the rows that were waiting for later samples."""
        self._watch.finish()
        self._last_time = None
        return self.window.flush()

    def _split(self, frame: Frame, longest: float) -> list[Frame]:
        """Replace the source's judgement of long steps by this filter's."""
        before = frame.t[0] if self._last_time is None else self._last_time
        self._last_time = int(frame.t[-1])
        long = (np.diff(frame.t, prepend=before) > longest) & (not frame.stream.uniform)
        starts = [0, *(np.flatnonzero(long[1:]) + 1).tolist()]
        parts = []
        for start, stop in zip(starts, [*starts[1:], len(frame)], strict=True):
            part = frame[start:stop]
            if part.gap != Gap.LOSS:
                part.gap = Gap.LONG_STEP if long[start] else Gap.NONE
            parts.append(part)
        return parts
