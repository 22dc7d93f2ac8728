"""What travels between blocks: frames of samples, and the description of their stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slopeline import core
from slopeline.core.twin import MISSING as MISSING
from slopeline.core.twin import Floats as Floats
from slopeline.core.twin import Ints as Ints

FLOAT = np.dtype(np.float64)
SECOND = 1_000_000_000
MAX_CHANNELS = 4096
MAX_LOST = 1 << 48  # samples in one gap; a larger count is nonsense
STD = ".std"  # ends the name of the channel that holds the expected RMS error of another
SAMPLED = 1  # the bit of a mark which says that its part has a sample in that row


class Gap(IntEnum):
    """What lies between a frame and the one before. Anything but NONE is true.

    Attributes
    ----------
    NONE
        The frame follows on.
    LONG_STEP
        The step was longer than the source's `max_gap`. A filter with its own may bridge it.
    LOSS
        Samples were lost, or the clock was reset.

    Examples
    --------
    >>> from slopeline import Gap, Source
    >>> arm, frames = Source("arm", Source.Settings(rate=100)), []
    >>> arm.emit = frames.append
    >>> arm.deliver(["elbow"], [[0.5]])
    >>> arm.interrupt()
    >>> arm.deliver(["elbow"], [[0.75]])
    >>> [frame.gap for frame in frames] == [Gap.NONE, Gap.LOSS]
    True
    """

    NONE = 0
    LONG_STEP = 1
    LOSS = 2


@dataclass(frozen=True)
class Part:
    """Those channels of a joined stream that were sampled together, and how."""

    columns: tuple[int, ...]
    step: float
    uniform: bool
    paused: bool = False
    """True while its feed is silent or has ended, so that nothing should wait for it."""


@dataclass(frozen=True)
class Stream:
    """What a frame's numbers mean. It may change between frames, never within one."""

    channels: tuple[str, ...]
    step: float = 0.0
    """The usual nanoseconds from one sample to the next; 0 until it is known."""
    uniform: bool = False
    """True when every step is `step` by declaration, whatever the times say."""
    scale: tuple[float, ...] | None = None
    """The value of one count in each channel. None: the data are floats, not counts."""
    bits: int = 0
    """The width that counts are expected to stay within. Filters plan their shift by it."""
    parts: tuple[Part, ...] = ()
    """After a join, not every row is a sample of every channel. `Frame.marks` tells which are."""
    incomplete: bool = False
    """True while a join lacks the channels of a feed that has yet to start."""

    @property
    def rate(self) -> float:
        """The usual samples a second; 0 until it is known."""
        return SECOND / self.step if self.step else 0.0

    @cached_property
    def scales(self) -> Floats:
        return np.array(self.scale, dtype=np.float64)

    @cached_property
    def floats(self) -> "Stream":
        """The same stream, carrying floats."""
        return self if self.scale is None else replace(self, scale=None, bits=0)

    def labelled(self, name: str) -> "Stream":
        """Return the stream with channels called `<name>.<channel>`, if there is a name."""
        channels = tuple(f"{name}.{each}" for each in self.channels) if name else self.channels
        step = self.step if self.uniform else float(round(self.step))
        return replace(self, channels=channels, step=step)

    def picked(self, columns: Sequence[int], names: Sequence[str]) -> "Stream":
        """Return the given columns under these names. The column -1 is a channel with no values."""
        scale = self.scale and tuple(self.scale[i] for i in columns)
        parts = []
        for part in self.parts:
            own = set(part.columns)
            parts.append(replace(part, columns=tuple(k for k, i in enumerate(columns) if i in own)))
        return replace(self, channels=tuple(names), scale=scale, parts=tuple(parts))


class Frame:
    """One or more consecutive samples of every channel. Frames are shared: never change one.

    A source makes them. A block gets another from `with_values`, `pick` or a slice of rows.

    Attributes
    ----------
    t : ndarray of int64
        Increasing nanoseconds, one for each row.
    values : ndarray of float64
        A row for each sample and a column for each channel, with NaN for a missing value.
    channels : tuple of str
        The names of the columns.
    gap : Gap
        True when the frame does not continue the one before.
    lost : int
        The samples lost in that gap, if their number is known and nothing else happened; or 0.

    Examples
    --------
    >>> from slopeline import Source
    >>> arm, frames = Source("arm", Source.Settings(rate=1000)), []
    >>> arm.emit = frames.append
    >>> arm.deliver(["x", "y"], [[3.0, 4.0], [6.0, 8.0]])
    >>> frame = frames[0]
    >>> frame.with_values((frame.values**2).sum(axis=1) ** 0.5, ["radius"]).values
    array([[ 5.],
           [10.]])
    >>> frame[1:].pick([1])
    <Frame of 1 rows: y>
    """

    __slots__ = ("data", "gap", "lost", "marks", "stream", "t")  # as in engine/native.pxi

    def __init__(
        self,
        t: Ints,
        data: NDArray[Any],
        stream: Stream,
        gap: Gap = Gap.NONE,
        lost: int = 0,
        marks: Ints | None = None,
    ) -> None:
        self.t = np.ascontiguousarray(t)
        self.data = np.ascontiguousarray(data)  # counts, or floats if the stream has no scale
        self.stream = stream
        self.gap = gap
        self.lost = lost
        # If the stream has parts: a row a sample and a column a part, as `mark` makes them.
        self.marks = None if marks is None else np.ascontiguousarray(marks)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Frame":
        t, data = self.t[rows], self.data[rows]
        marks = None if self.marks is None else self.marks[rows]
        if rows.indices(len(self.t))[0]:
            return Frame(t, data, self.stream, marks=marks)
        return Frame(t, data, self.stream, self.gap, self.lost, marks)

    def __repr__(self) -> str:
        return f"<Frame of {len(self)} rows: {', '.join(self.channels)}>"

    @property
    def channels(self) -> tuple[str, ...]:
        return self.stream.channels

    @property
    def values(self) -> Floats:
        """A new array of floats: one row a sample, one column a channel."""
        if self.stream.scale is None:
            return self.data.astype(np.float64)
        return core.floats(self.data, self.stream.scales)

    def with_values(self, values: ArrayLike, channels: Sequence[str] | None = None) -> "Frame":
        """Return a frame with the same times and other values, and perhaps other channels."""
        stream = self.stream.floats
        if channels is not None and tuple(channels) != stream.channels:
            stream = replace(stream, channels=tuple(channels), parts=())
        data = np.ascontiguousarray(values, dtype=np.float64)
        shape = (len(self.t), len(stream.channels))
        if data.shape != shape and (data.shape, 1) != (shape[:1], shape[1]):
            raise ValueError(
                f"with_values needs a row a sample and a column a channel, {shape}, not "
                f"{data.shape}. To change the columns, pass `channels` too."
            )
        return refilled(self, data.reshape(shape), stream)

    def pick(self, columns: Sequence[int]) -> "Frame":
        """Return the given columns, in that order, with their counts unchanged."""
        columns = [range(len(self.channels))[i] for i in columns]
        names = [self.channels[i] for i in columns]
        return refilled(self, self.data.take(columns, axis=1), self.stream.picked(columns, names))


def refilled(frame: Frame, data: NDArray[Any], stream: Stream) -> Frame:
    """Return a frame with the same times and gap, and other data."""
    marks = frame.marks if stream.parts else None
    return Frame(frame.t, data, stream, frame.gap, frame.lost, marks)


def rearranged(frame: Frame, columns: Sequence[int], stream: Stream) -> Frame:
    """Pick columns, for a `stream` that `Stream.picked` has made from the same ones."""
    data = frame.data
    if -1 in columns:
        data = np.concatenate((data, blank(len(data), stream)[:, :1]), axis=1)
    return refilled(frame, data.take(columns, axis=1), stream)


def after_loss(frame: Frame, lost: int = 0) -> Frame:
    """Return the same rows, with a gap before them in every channel."""
    if (marks := frame.marks) is not None:
        marks = marks.copy()
        marks[0] = marks[0] & SAMPLED | mark(Gap.LOSS, 0)
    return Frame(frame.t, frame.data, frame.stream, Gap.LOSS, lost, marks)


def mark(gap: Gap, lost: int) -> int:
    """Encode a part's own gap, for a frame's first row. Add `SAMPLED` if it has a sample."""
    return gap << 1 | lost << 3


def read_mark(code: int) -> tuple[Gap, int]:
    return Gap(min(code >> 1 & 3, Gap.LOSS)), max(code >> 3, 0)


def absent_values(frame: Frame) -> int:
    """Count the values that are no samples at all, as their part has none in that row."""
    if frame.marks is None:
        return 0
    widths = [len(part.columns) for part in frame.stream.parts]
    return int((~frame.marks & SAMPLED).sum(axis=0) @ widths)


def size_of(frame: Frame) -> int:
    """Estimate the bytes that it takes in a queue."""
    return frame.data.nbytes + frame.t.nbytes + 400


def blank(rows: int, stream: Stream) -> NDArray[Any]:
    """Make rows in which every value is missing."""
    shape = (rows, len(stream.channels))
    return np.full(shape, np.nan) if stream.scale is None else np.full(shape, MISSING, np.int64)


def by_name(state: NDArray[Any], old: Sequence[str], new: Sequence[str], fill: Any) -> NDArray[Any]:
    """Reorder the last axis from the `old` channels to the `new`. A new one gets `fill`."""
    place = {name: i for i, name in enumerate(old)}
    spare = np.full((*state.shape[:-1], 1), fill, dtype=state.dtype)
    return np.concatenate((state, spare), axis=-1).take([place.get(n, -1) for n in new], axis=-1)
