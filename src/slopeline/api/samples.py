"""Takes a caller's samples: an array, or a table or series of pandas, polars or xarray.

None of those libraries is imported. Their objects are known by their attributes.
"""

import math
import warnings
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import ConfigError, SettingError, printable, suggest
from slopeline.ingest.input_stage import as_rows

_TABLE_AXES = {"index": 0, "rows": 0, "columns": 1}
_FEW_SAMPLES = 16


def check_positive(**settings: Any) -> None:
    for key, value in settings.items():
        try:
            is_positive = value is None or bool(0 < value < math.inf)
        except (TypeError, ValueError):
            is_positive = False
        if not is_positive:
            raise SettingError(key, f"must be a positive number, not {value!r}.")


def numbers_of(x: Any) -> NDArray[Any]:
    """Return a copy in float64, with NaN for a missing value, unless an integer would round."""
    if type(x) is np.ndarray and x.dtype.kind == "f":
        return as_rows(x, ndmin=1)
    if _is_table(x):
        return _stacked(_columns(x), len(x))
    try:
        if hasattr(x, "isna") and np.asarray(x).dtype == object:  # pandas' NA is no number
            x = np.where(x.isna(), np.nan, np.asarray(x))
        values = as_rows(x, ndmin=1)
        if values.dtype != object:
            return values
        floats = values.astype(np.float64)
    except ConfigError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise ConfigError("values must be real numbers, in rows of equal length.") from None
    is_large = any(isinstance(v, Integral) and abs(int(v)) > 2**53 for v in values.flat)
    return values if is_large else floats


def samples_and_times(
    x: Any, t: Any, t_ns: Any, axis: int | str | None, needs_times: bool
) -> tuple[NDArray[Any], Any, int]:
    """Return the samples, their times and the number of their axis, with any names looked up.

    If it `needs_times` and has none, an index of dates gives them.
    """
    columns = _columns(x) if _is_table(x) else None
    labels, dimensions = _labels(x), list(getattr(x, "dims", ()))
    axes = (
        {name: k for k, name in enumerate(dimensions)} if dimensions else dict.fromkeys(labels, 0)
    )
    axes |= _TABLE_AXES if columns is not None else {"index": 0} if labels else {}
    if isinstance(axis, str) and needs_times and t is None and t_ns is None:
        is_named = axis in labels or axis in dict(columns or ())
        t, axis = (axis, axes.get(axis)) if is_named and axis != "index" else (None, axis)
    if isinstance(t, str):
        known = labels | dict(columns or ())
        if t not in known:
            hint = suggest(t, known) if known else "Pass the times themselves."
            raise SettingError("t", printable(f"x has no column {t!r}. {hint}"))
        columns = columns and [column for column in columns if column[0] != t]
        t = known[t]
    elif needs_times and t is None and t_ns is None and axis not in (1, "columns"):
        dates = [own for own in labels.values() if getattr(own.dtype, "kind", "") in ("M", "m")]
        t = dates[0] if len(dates) == 1 else None
    if axis is None:
        axis = next((name for name in dimensions if name in getattr(t, "dims", ())), None)
    values = numbers_of(x) if columns is None else _stacked(columns, len(x))
    if isinstance(axis, str):
        if axis not in axes:
            hint = suggest(axis, map(str, axes)) if axes else "Give its number."
            raise SettingError("axis", printable(f"x has no axis {axis!r}. {hint}"))
        return values, t, axes[axis]
    if axis is None:
        return values, t, _usual_axis(values, t if t_ns is None else t_ns, columns is not None)
    if not isinstance(axis, Integral) or not -values.ndim <= axis < values.ndim:
        raise SettingError("axis", f"x has the shape {values.shape}, and so no axis {axis!r}.")
    return values, t, int(axis)


def _usual_axis(values: NDArray[Any], t: Any, is_table: bool) -> int:
    """Return a table's rows or an array's last axis, and object if the other looks meant."""
    first, last = values.shape[0], values.shape[-1]
    count = len(t) if hasattr(t, "__len__") and getattr(t, "ndim", True) else None
    if is_table:
        return 1 if count == last != first else 0
    if count == first != last:
        raise ConfigError(
            f"t has {count} times, but x has the shape {values.shape}, and its last axis is taken "
            "for time. If each row is a sample, pass axis=0."
        )
    if (count is None or first == last) and _looks_transposed(values):
        warnings.warn(
            f"x has the shape {values.shape}, and its last axis is taken for time. If each row is "
            "a sample, pass axis=0; if not, pass axis=-1.",
            RuntimeWarning,
            stacklevel=4,
        )
    return -1


def _looks_transposed(values: NDArray[Any]) -> bool:
    """Tell whether the last axis is far too short for time, or far rougher than a longer first."""
    first, last = values.shape[0], values.shape[-1]
    if values.ndim < 2 or first < max(last, 4) or not values.size:
        return False
    if last < 4 or (last <= _FEW_SAMPLES and first > 4 * last):
        return True
    corner = values.reshape(first, -1, last)[:200, 0, :200].astype(np.float64)
    with np.errstate(all="ignore"):
        bends = [np.nan_to_num(np.abs(np.diff(corner, 2, k)), posinf=0).mean() for k in (0, 1)]
        # Equal channels, or a signal with smooth offsets, are smooth along the first axis too.
        steps = [np.nan_to_num(np.abs(np.diff(corner, 1, k)), posinf=0).mean() for k in (0, 1)]
    return bool(4 * bends[0] < bends[1] and 0 < steps[0] < steps[1] < 2 * bends[1])


def _is_table(x: Any) -> bool:
    return hasattr(x, "columns") and len(getattr(x, "shape", ())) == 2


def _columns(table: Any) -> list[tuple[str, Any]]:
    if hasattr(table, "iloc"):  # pandas, whose names may repeat
        return [(str(name), column) for name, column in table.items()]
    return [(name, table[name]) for name in getattr(table, "column_names", None) or table.columns]


def _labels(x: Any) -> dict[str, Any]:
    """Return the levels of pandas' index, or xarray's coordinates, by name."""
    if hasattr(x, "coords"):
        return {str(name): own for name, own in x.coords.items() if own.ndim == 1}
    if not hasattr(x, "iloc"):
        return {}
    names = enumerate(x.index.names)
    return {
        "index" if name is None else str(name): x.index.get_level_values(k) for k, name in names
    }


def _stacked(columns: list[tuple[str, Any]], rows: int) -> NDArray[Any]:
    arrays = []
    for name, column in columns:
        try:
            arrays.append(numbers_of(column).reshape(rows))
        except ValueError:
            problem = f"column {name!r} does not hold numbers. Leave it out"
            raise ConfigError(
                printable(f"{problem}, or if it is the time, pass t={name!r}.")
            ) from None
    if len({array.dtype for array in arrays}) > 1:  # as some integers are too large for floats
        floats = [array.astype(np.float64) for array in arrays]
        is_whole = all((np.abs(own) < 2.0**63).all() and (own % 1 == 0).all() for own in floats)
        # Among fractions, counts would round away a small signal.
        arrays = [array.astype(np.int64) for array in arrays] if is_whole else floats
    return np.stack(arrays, axis=1) if arrays else np.empty((rows, 0))
