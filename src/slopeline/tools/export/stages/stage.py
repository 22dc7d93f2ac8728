"""What a block is in C, and what is known of the signals between blocks."""

from collections import Counter
from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from slopeline.frame import MISSING, Ints
from slopeline.tools.export.code import Code, Member, bits_of, c_type

FLOAT_ERROR = 2.0**-51  # of a few operations in float64, relative to their largest value


@dataclass(frozen=True)
class Signal:
    """A variable in C. Its value is `counts * scale + offset`; all else here is in counts."""

    variable: str
    rate: float
    scale: float
    limit: int
    """The largest magnitude."""
    span: int
    """The largest change from one sample to the next."""
    size: float
    """The magnitude up to which `error` allows for the pipeline's floating point."""
    bits: int
    """The width that the pipeline's filters plan for, or 0 where it has floats."""
    pipeline_lsb: float = 1.0
    offset: float = 0.0
    error: float = 0.0
    """The most by which it differs from the pipeline's value."""
    noise: float = sqrt(1 / 12)
    """The RMS that the rounding of the input causes. It guides the choice of precision."""
    order: int = 0
    lag: int = 0
    wait: int = 0
    """The samples for which it is missing at the start."""
    rounded_by: str = ""
    """The block upstream whose C is not foreseen to the bit, if there is one."""

    def __post_init__(self) -> None:
        c_type(self.limit)

    @property
    def type(self) -> str:
        return c_type(self.limit)

    @property
    def missing(self) -> str:
        return f"MISSING{bits_of(self.type)}"

    @property
    def travels(self) -> bool:
        """Whether it goes far in small steps, as an unwrapped angle does."""
        return self.span < self.limit / 16


class Stage:
    """One block on one channel. `word` begins its names in C."""

    word: str
    inputs: list[Signal]
    outputs: list[Signal]
    note = ""
    """What a user must know about it, for the header and the report."""

    @property
    def member(self) -> str:
        """Its name in the state, `s`."""
        return f"of_{self.word}"

    def members(self) -> list[Member]:
        """Return its state."""
        return []

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        """Define its functions, count their `operations`, and return the statements that call them.

        There, its `member` has the type `state`.
        """
        raise NotImplementedError

    def answers(self, *columns: Ints) -> list[Ints]:
        """Return its outputs for a run of its inputs."""
        return []


def unbroken(*columns: Ints) -> NDArray[np.intp]:
    """Count, at each row, the latest rows that have no missing value."""
    rows = np.arange(len(columns[0]))
    holes = np.where((np.array(columns) == MISSING).any(axis=0), rows, -1)
    return np.asarray(rows - np.maximum.accumulate(holes))


def as_counts(values: NDArray[np.float64]) -> Ints:
    return np.where(np.isnan(values), MISSING, np.rint(np.nan_to_num(values)).astype(np.int64))


def as_floats(counts: Ints) -> NDArray[np.float64]:
    """Return a table of one column, with NaN for a missing value."""
    return np.where(counts == MISSING, np.nan, counts)[:, None]
