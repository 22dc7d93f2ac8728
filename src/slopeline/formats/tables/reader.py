"""Defines what every file reader gives: channel names, and chunks of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from slopeline.errors import SettingError, SlopelineError, printable, suggest
from slopeline.formats.messages.signals import Signal as Signal
from slopeline.formats.tables.axis import TIME, Axis
from slopeline.frame import Ints
from slopeline.ingest.units import tick_of

MAX_UNPACKED = 512 << 20  # bytes, of a format that can only be read whole

Report = Callable[[str, str], None]


@dataclass(frozen=True)
class Request:
    """The settings of `file_source`. `report` is called for each bad cell or row."""

    time: str | None = None
    time_unit: str | float | None = None
    columns: Sequence[str] | None = None
    rate: float | None = None
    topic: str | None = None
    report: Report = lambda counter, message: None
    dbc: Path | None = None
    axis: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    skip_rows: int | None = None
    stretch: Fraction | None = None
    """As in `Axis`, and `rate` is per stretched second. None if results can't be converted back."""

    def __post_init__(self) -> None:
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise SettingError(
                "rate", f"must be a positive number of samples a second, not {self.rate}."
            )
        if self.axis is not None and (self.time is not None or self.time_unit is not None):
            raise SettingError(
                "axis", "keeps its own unit. Leave out `time` (--time) and `time_unit`."
            )

    @property
    def tick(self) -> Fraction | None:
        return None if self.time_unit is None else tick_of(self.time_unit)


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a file.

    If the channels were not sampled together, each chunk has the rows of one `signal`.
    `EMPTY_CHUNK` then marks a point in the file up to which every signal has been read.
    """

    t: Ints | None  # nanoseconds; None with no time column
    values: NDArray[Any]  # (rows, columns) float64, or objects if an integer is beyond 2**53
    after_loss: bool = False  # a row just before these had to be skipped
    seq: NDArray[Any] | None = None  # if the file counts its samples
    signal: Signal | None = None


EMPTY_CHUNK = Chunk(np.empty(0, np.int64), np.empty((0, 0)))


class Reader(ABC):
    """Parses the first rows when it is made, and the rest lazily. It can be iterated once."""

    names: tuple[str, ...]
    axis: Axis = TIME
    tick_ns: Fraction | None = None
    rate: float | None = None
    """The sample rate in Hz, if the file says that the samples are evenly spaced."""
    signals: Sequence[Signal] = ()
    """The signals known so far. Empty if all channels were sampled together."""
    progress: float | None = 0.0
    """The fraction of the file up to the end of the latest chunk, or None for a pipe."""

    def __init__(self) -> None:
        self.choices: list[str] = []
        """Sentences that tell the user what was detected."""
        self.opened = ExitStack()

    @abstractmethod
    def __iter__(self) -> Iterator[Chunk]: ...

    def close(self) -> None:
        self.opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def choose_topic(wanted: str | None, topics: Collection[str], file: str, noun: str) -> str:
    """Choose which of a file's tables to read. `noun` is the format's word for a table."""
    if not topics:
        raise SettingError("path", f"{file} has no {noun} with numbers. Check what wrote it.")
    if wanted in topics or (wanted is None and len(topics) == 1):
        return next(iter(topics)) if wanted is None else wanted
    if wanted is None:
        listed = ", ".join([name[:80] for name in topics][:200]) + ", ..." * (len(topics) > 200)
        problem = f"{file} has several {noun}s: {listed}. Choose one with `topic` (--topic)."
        raise SettingError("topic", printable(problem))
    near = [name for name in topics if _loose(name) == _loose(wanted)]
    if len(near) != 1:
        problem = f"{file} has no {noun} {wanted!r}. {suggest(wanted, topics)}"
        raise SettingError("topic", printable(problem))
    return near[0]


def _loose(topic: str) -> str:
    return topic.strip("/ ").replace("/", ".").casefold()


def refuse_topic(request: Request, file: str) -> None:
    if request.topic is not None:
        raise SettingError("topic", f"{file} has only one table. Leave `topic` (--topic) out.")


def check_size(size: int, file: str, limit: int = MAX_UNPACKED) -> None:
    if size > limit:
        raise SettingError(
            "path",
            f"{file} holds {size >> 20:,} MiB or more, and the limit for its format is "
            f"{limit >> 20} MiB. Save the data as Parquet, HDF5 or CSV, which may have any size.",
        )


@contextmanager
def reading(file: str, kind: str, cure: str = "Copy or save it again.") -> Iterator[None]:
    """Turn whatever a library raises on a damaged file, even a Rust panic, into our error."""
    try:
        yield
    except (SlopelineError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        why = printable(" ".join(str(error).split())[:200]).rstrip(".") or type(error).__name__
        raise SlopelineError(f"cannot read {file} as {kind}: {why}. {cure}") from None
