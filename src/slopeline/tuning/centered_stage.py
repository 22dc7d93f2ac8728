"""The filter that chooses itself from the data, for each channel. It is always centered."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from slopeline.engine import Operation
from slopeline.errors import Report, SettingError
from slopeline.frame import SECOND, Floats, Frame, Gap, Ints, Stream
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tuning.arrays import rms
from slopeline.tuning.auto import Estimate, estimate, places_of

_MOST_ROWS, _FEWEST_ROWS = 240_000, 4096  # judged together; with the taps, under 2**18 for the FFT
_MOST_VALUES = 1 << 22  # rows × channels, which bounds the memory
_STEADY = 200  # rows
_MOST_TOLD = 24  # choices
_PER_SECOND = ("", " /s", " /s^2", " /s^3")


def refuse_beside_auto(settings: dict[str, object]) -> None:
    """Refuse any setting that chooses a kernel."""
    for key, value in settings.items():
        if value is not None and key != "mode":
            raise SettingError(key, "auto chooses the filter. Give one of the two.")


def refuse_centered_loop(loop: LoopSettings, mode: str | None) -> None:
    if loop.hertz and mode != "causal":
        raise SettingError(
            "crossover",
            "auto looks ahead, which no loop can. Set `mode` to causal, or remove this.",
        )


@dataclass(frozen=True)
class Stretch:
    """Consecutive frames as one table. `gaps` and `lost` are those before each row."""

    t: Ints
    values: Floats
    gaps: NDArray[np.int8]
    lost: Ints
    stream: Stream

    @classmethod
    def of(cls, frames: list[Frame]) -> "Stretch":
        t = np.concatenate([frame.t for frame in frames])
        firsts = np.cumsum([0, *map(len, frames[:-1])])
        gaps, lost = np.zeros(len(t), np.int8), np.zeros(len(t), np.int64)
        gaps[firsts], lost[firsts] = [f.gap for f in frames], [f.lost for f in frames]
        values = np.concatenate([frame.values for frame in frames])
        return cls(t, values, gaps, lost, frames[-1].stream.floats)

    def frames(self, rows: range, values: Floats, stream: Stream) -> list[Frame]:
        starts = [
            rows.start,
            *(row for row in np.flatnonzero(self.gaps).tolist() if row in rows[1:]),
        ]
        return [
            Frame(self.t[a:b], values[a:b], stream, Gap(self.gaps[a]), int(self.lost[a]))
            for a, b in zip(starts, [*starts[1:], rows.stop], strict=True)
        ]

    def steps(self) -> tuple[Floats, float]:
        """Return the step before each row, in usual ones; and the usual one, in nanoseconds."""
        if self.stream.uniform:
            return (self.lost + 1).astype(np.float64), self.stream.step
        steps = np.diff(self.t, prepend=self.t[0]).astype(np.float64)
        if not len(plain := steps[(steps > 0) & (self.gaps == 0)]):
            return steps, 1.0
        middle = np.quantile(plain, 0.5, method="lower")
        usual = float(plain[np.abs(plain - middle) < middle / 2].mean())
        return steps / usual, usual


class AutoStage(Operation):
    """Gathers long stretches, and judges each by itself. They overlap, so no seam shows.

    `tell` hears what was chosen, and `report` counts outliers. `pace` is the seconds of the
    stream's clock in a real one. With `uncertainty`, the channels are followed by a `NAME.std` for
    each: the expected RMS error of its values.
    """

    def __init__(
        self,
        order: int,
        tell: Callable[[str], None],
        *,
        max_missing: int | None = None,
        ends: bool = True,
        pace: float = 1.0,
        report: Report | None = None,
        uncertainty: bool = False,
    ) -> None:
        self._order = order
        self._tell = tell
        self._max_missing = max_missing
        self._ends = ends
        self._pace = pace
        self._report = report
        self._uncertainty = uncertainty
        self._frames: list[Frame] = []
        self._rows = 0  # in those
        self._done = 0  # the first of those, which have been given already
        self._steady = 0  # the latest rows that came at one rate
        self._told: dict[str, float] = {}  # each channel's crossover
        self._lines = 0

    def feed(self, frame: Frame) -> list[Frame]:
        out = self.flush() if self._begins_anew(frame) else []
        size = min(max(_MOST_VALUES // len(frame.channels), _FEWEST_ROWS), _MOST_ROWS)
        while len(frame.t):
            part, frame = frame[: size - self._rows], frame[size - self._rows :]
            self._frames.append(part)
            self._rows += len(part.t)
            if self._rows == size:
                out += self._give(size // 16)
        return out

    def _begins_anew(self, frame: Frame) -> bool:
        """Other channels, or another rate after a steady one, call for another filter."""
        steady, step = self._steady, frame.stream.step
        if not self._frames:
            self._steady = len(frame.t)
            return False
        last = self._frames[-1].stream
        same_rate = last.step / 2 <= step <= 2 * last.step
        self._steady = steady * same_rate + len(frame.t)
        return frame.channels != last.channels or (not same_rate and steady >= _STEADY)

    def flush(self) -> list[Frame]:
        out = self._give(0) if self._rows > self._done else []
        self._frames, self._rows, self._done = [], 0, 0
        return out

    def _give(self, margin: int) -> list[Frame]:
        """Return all but the last `margin` rows, which wait for more."""
        stretch, rows = Stretch.of(self._frames), self._rows
        new, stream = range(self._done, rows - margin), stretch.stream
        names = stream.channels
        if self._uncertainty:
            stream = stream.picked([*range(len(names))] * 2, [*names, *(f"{n}.std" for n in names)])
        out = np.empty((rows, len(stream.channels)))
        for column, found in enumerate(self.estimates(stretch, range(len(names)))):
            out[:, column] = found.values
            if self._uncertainty:
                out[:, len(names) + column] = found.std
            self._tell_of(stretch, names[column], found)
            self._count_outliers(stretch, names[column], found, new)
        given = stretch.frames(new, out, stream)
        # A last stretch then has at least this much to judge by.
        kept = range(rows - 3 * margin, rows)
        self._frames = stretch.frames(kept, stretch.values, stretch.stream) if margin else []
        self._rows, self._done = 3 * margin, 2 * margin
        return given

    def estimates(self, stretch: Stretch, columns: Iterable[int]) -> Iterator[Estimate]:
        """Yield each column's estimate, with figures per second of the stream's clock."""
        steps, usual = stretch.steps()
        places, starts = places_of(steps, (stretch.gaps > 0) & (stretch.lost == 0))
        rate = SECOND / usual
        for column in columns:
            found = estimate(
                places,
                starts,
                stretch.values[:, column],
                self._order,
                rate * self._pace,
                max_missing=self._max_missing,
                ends=self._ends,
            )
            yield replace(
                found,
                values=found.values * rate**self._order,
                std=found.std * rate**self._order,
                crossover=found.crossover * rate,
            )

    def _count_outliers(self, stretch: Stretch, name: str, found: Estimate, rows: range) -> None:
        outliers = [row for row in found.outliers.tolist() if row in rows]
        if outliers and self._report:
            first, end = stretch.t[[outliers[0], rows[-1]]] / SECOND / self._pace
            message = (
                f"{name!r} has {len(outliers)} outlier{'s' * (len(outliers) > 1)}, the first at "
                f"{first:.6g} s, in its rows up to {end:.6g} s. Outliers are interpolated."
            )
            self._report("outliers", message, len(outliers))

    def _tell_of(self, stretch: Stretch, name: str, found: Estimate) -> None:
        before = self._told.get(name)
        if before is not None and before / 2 <= found.crossover <= 2 * before:
            return
        self._told[name], self._lines = found.crossover, self._lines + 1
        start = stretch.t[self._done] / SECOND / self._pace
        since = "" if before is None else f"from {start:.6g} s, "
        if self._lines <= _MOST_TOLD:
            self._tell(f"{since}{name!r} {self._in_words(found)}.")
        elif self._lines == _MOST_TOLD + 1:
            self._tell("further choices are not shown.")

    def _in_words(self, found: Estimate) -> str:
        if found.method == "plain":
            return "gets the shortest kernel, as its motion cannot be told from its noise"
        noise = f"noise of {found.noise:.2g} RMS"
        if found.method == "polynomial":
            return f"is taken for a polynomial of degree {found.degree}, with {noise}"
        known = np.isfinite(found.std).any()
        error = rms(found.std) * self._pace**self._order if known else np.nan
        return (
            f"is followed up to {found.crossover * self._pace:.3g} Hz, where it sinks into "
            f"{noise}. The expected error is {error:.2g}{_PER_SECOND[self._order]}"
        )
