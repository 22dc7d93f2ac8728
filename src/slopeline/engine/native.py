"""Access to arrays from the engine's loops. When the engine is compiled, `native.pxi` stands in.

`Doubles` and `Longs` are then C pointers. Here they are flat views, which give Python's numbers.
"""

from math import isfinite as isfinite
from math import isnan as isnan
from math import sqrt as sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.frame import FLOAT, Floats, Frame, Gap, Ints

if TYPE_CHECKING:
    Doubles = memoryview[float]
    Longs = memoryview[int]
else:
    Doubles = Longs = memoryview

NO_GAP = Gap.NONE
new_frame = Frame


def doubles(array: Floats, size: int) -> Doubles:
    """Point at a C-contiguous array of float64, of which `size` values will be used."""
    return array.reshape(-1).data  # type: ignore[return-value]


def longs(array: Ints, size: int) -> Longs:
    """Point at a C-contiguous array of int64, of which `size` values will be used."""
    return array.reshape(-1).data


def holds_floats(array: NDArray[Any]) -> bool:
    return array.dtype is FLOAT


def is_table(thing: object, columns: int) -> bool:
    """Tell whether this is a plain C-contiguous array of float64, with so many columns."""
    if type(thing) is not np.ndarray or thing.dtype is not FLOAT:
        return False
    return thing.shape[1:] == (columns,) and thing.flags.c_contiguous


def new_times(rows: int) -> Ints:
    return np.empty(rows, np.int64)


def new_table(rows: int, columns: int, of_floats: bool) -> NDArray[Any]:
    """Make an unfilled table of floats or of counts."""
    return np.empty((rows, columns), np.float64 if of_floats else np.int64)


def rows_of(array: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    """Return a view of some rows."""
    return array[start:stop]


def as_column(table: NDArray[Any]) -> NDArray[Any]:
    """Return a view with one value in each row."""
    return table.reshape(-1, 1)


def copy_rows(source: NDArray[Any], target: NDArray[Any], row: int) -> None:
    """Copy all rows of `source` to `target`, from `row` on."""
    target[row : row + len(source)] = source


def copy_columns(
    source: NDArray[Any], first: int, count: int, target: NDArray[Any], column: int
) -> None:
    """Copy `count` columns of `source` to `target`, from `column` on."""
    target[:, column : column + count] = source[:, first : first + count]


def count_missing(array: NDArray[Any]) -> int:
    """Count the missing values in a table of counts or floats."""
    return core.missing(array)


def rint(x: float) -> float:
    """Round to a whole float, with ties to even."""
    return float(round(x)) if abs(x) < 2.0**52 else x


def nearest(x: float) -> int:
    """Round a float that fits 64 bits to an integer, with ties to even."""
    return round(x)
