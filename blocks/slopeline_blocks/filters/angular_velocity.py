from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from slopeline.block import Block
from slopeline.block.settings import UNCERTAINTY, Names
from slopeline.engine import Fir, Spacing, cut_before
from slopeline.errors import SettingError
from slopeline.frame import Floats, Frame, Stream
from slopeline.kernels import Family, Mode, design
from slopeline.kernels.options import Boundary, Options
from slopeline.kernels.quaternions import find_columns, in_wxyz_order, rotations
from slopeline_blocks._shared.filter_block import FilterBlock

_AXES = ("x", "y", "z")
_FARTHEST = 0.4 * 2 * np.pi  # radians that a dropout may be expected to hide


class AngularVelocity(FilterBlock):
    """Angular velocity from an orientation quaternion, as the channels x, y and z in rad/s.

    It adds up the rotations from sample to sample, and differentiates that sum.
    """

    class Settings(Block.Settings):
        columns: Names | None = Field(
            None, description="The quaternion's four channels. Default: found by their names."
        )
        order: Literal["wxyz", "xyzw"] | None = Field(
            None, description="Of the components, unless their names end in w, x, y and z."
        )
        frame: Literal["body", "world"] = Field(
            "body", description="Whose axes to use. A gyro measures in the body's."
        )
        length: int | None = Field(None, description="Taps: more are quieter. Default: degree + 3.")
        degree: int | None = Field(None, description="As for a differentiator. Default: 2.")
        mode: Mode | None = Field(
            None, description="causal has no lag; centered waits for half the window."
        )
        lag: int | None = Field(
            None, description="Samples to wait for, in place of `mode`. Default: 1."
        )
        family: Family = Field("holoborodko", description="What spare taps are spent on.")
        boundary: Boundary = Field(
            "missing", description="Leave the ends of a stream or gap missing, or fit them."
        )
        max_missing: int = Field(
            0, ge=0, description="A window may lack so many samples, and is fitted on the rest."
        )
        uncertainty: bool = UNCERTAINTY

    settings: Settings

    def setup(self) -> None:
        s = self.settings
        if s.columns and len(s.columns) != 4:
            raise SettingError(
                "columns", f"names {len(s.columns)} channels. A quaternion has four."
            )
        self._names = in_wxyz_order(s.columns, s.order) if s.columns else []
        lag = 1 if s.lag is None and s.mode is None else s.lag
        self.kernel = design(
            1, length=s.length, degree=s.degree, mode=s.mode, lag=lag, family=s.family
        )
        options = Options("float", s.boundary, max_missing=s.max_missing)
        self._stage = self.with_uncertainty(Fir(self.kernel, options, self.report))
        self._last: Floats = np.full((1, 4), np.nan)
        self._spacing, self._idle = Spacing(), 0.0  # periods since that quaternion
        self._before = np.inf, 1.0  # the rotation up to it: radians a period, and periods
        self._turned: Floats = np.zeros(3)  # radians about each axis so far

    def adopt(self, old: Stream, new: Stream) -> None:
        self._find_names(new)
        whole = set(self._names) <= set(new.channels)
        self._columns = [new.channels.index(name) for name in self._names] if whole else []
        self._angles = replace(new.floats, channels=_AXES, parts=())

    def can_split(self, stream: Stream) -> bool:
        """Tell whether the four components come from one input."""
        self._find_names(stream)
        self._checked |= not stream.incomplete
        parts = ({stream.channels[column] for column in part.columns} for part in stream.parts)
        return bool(self._names) and any(names >= set(self._names) for names in parts)

    def value_names(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        return _AXES if set(self._names) <= set(channels) else ()

    def estimand(self, output: str) -> tuple[str, int]:
        return output, 1  # of the summed rotations

    def _find_names(self, stream: Stream) -> None:
        try:
            found = self._names or in_wxyz_order(find_columns(stream.channels), self.settings.order)
        except SettingError:
            if not stream.incomplete:
                raise
        else:
            self._names = found
        self.require("columns", self._names, stream)

    def filter(self, frame: Frame) -> list[Frame]:
        self.follow(frame)
        q = np.concatenate((self._last, self._quaternions(frame)))
        absent = np.isnan(q[:, 0])
        if absent.any():  # the next rotation is then from the last orientation that is known
            q = q[np.maximum.accumulate(np.where(absent, 0, np.arange(len(q))))]
        steps = rotations(q, self.settings.frame)
        steps[np.isnan(steps)] = 0  # none is known yet
        doubtful = self._doubtful(frame, absent, np.linalg.norm(steps, axis=1))
        steps[0] += self._turned
        turned = np.add.accumulate(steps)
        self._last, self._turned = q[-1:], turned[-1].copy()
        turned[absent[1:]] = np.nan
        angles = Frame(frame.t, turned, self._angles, frame.gap, frame.lost)
        return [out for run in cut_before(angles, doubtful) for out in self._stage.feed(run)]

    def _doubtful(self, frame: Frame, absent: NDArray[np.bool_], sizes: Floats) -> list[int]:
        """Return the rows after a dropout in which the body may have turned the long way round.

        `absent` tells which quaternions are missing, from the last known one on. `sizes` are the
        rotations to each row, in radians.
        """
        spans = self._spacing.spans(frame)
        if spans is None and not absent.any() and self._before[1] + self._idle == 1:
            self._before = sizes.item(-1), 1.0
            return []
        found, is_known = [], not absent[0]
        for row, size in enumerate(sizes.tolist()):
            self._idle += 1.0 if spans is None else spans.item(row)
            if absent[row + 1]:
                continue
            (speed, earlier), span, self._idle = self._before, self._idle, 0.0
            self._before = (size / span, span) if is_known and span < np.inf else (np.inf, 1.0)
            hides = 1 < span < np.inf and speed * span > _FARTHEST
            if is_known and (hides or (earlier > 1 and size / span * earlier > _FARTHEST)):
                found.append(row)
            is_known = True
        if found:
            why = "the body may have turned by over half a revolution during a dropout"
            self.report("unsure_turns", f"{why}, so the filter restarts there.", len(found))
        return found

    def flush(self) -> list[Frame]:
        return self._stage.flush()

    def _quaternions(self, frame: Frame) -> Floats:
        """Return rows of w, x, y and z, with NaN for one that is no rotation."""
        if not self._columns:
            return np.full((len(frame), 4), np.nan)
        q = frame.values.take(self._columns, axis=1)
        size = np.abs(q).max(axis=1)
        if not (sound := (size > 1e-3) & (size < 1e30)).all():
            q[~sound] = np.nan
            if count := np.count_nonzero(~sound & ~np.isnan(size)):
                message = "a quaternion is zero or huge, and counts as missing."
                self.report("bad_quaternions", message, int(count))
        return q
