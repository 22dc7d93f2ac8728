"""Converts the times, or any other axis, that a caller gives to the engine's whole ticks."""

import math
import warnings
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import ConfigError, SettingError
from slopeline.frame import SECOND, Ints
from slopeline.ingest.units import EXACT_SECONDS, LIMIT, MAX_RATE, RECENT, nanoseconds

_FINE = 1e-5  # seconds; rounding a shorter step to nanoseconds can change it by over 0.01%


def times_of(t: Any) -> NDArray[Any]:
    """Convert to an array of real numbers, datetime64 or timedelta64. Zoned dates become UTC."""
    if np.ma.is_masked(t):
        raise ConfigError("t has masked times. Leave those samples out.")
    try:
        kind = getattr(getattr(t, "dtype", None), "kind", None)
        is_pandas = kind in ("M", "m") and not isinstance(t.dtype, np.dtype)  # zoned, or Arrow's
        given = np.asarray(t, f"{kind}8[ns]" if is_pandas else None)
        if given.dtype.kind == "m" and np.datetime_data(given.dtype)[0] in ("ps", "fs", "as"):
            return np.asarray(given / np.timedelta64(1, "ns") / SECOND)
        if given.dtype.kind in "biufMm":
            return given
        if given.dtype.kind != "c":
            return _from_objects(given)
    except (TypeError, ValueError, OverflowError, AttributeError):
        pass
    raise SettingError("t", "must be real numbers, dates or durations, with none missing.")


def _from_objects(given: NDArray[Any]) -> NDArray[Any]:
    items = given.ravel().tolist()
    if not (items and isinstance(items[0], date | timedelta)):
        with suppress(ValueError):
            return given.astype(np.float64)
        with warnings.catch_warnings():  # that a zone in ISO 8601 text is converted to UTC
            warnings.simplefilter("ignore")
            return given.astype(str).astype("M8[ns]")
    for k, item in enumerate(items):
        if hasattr(item, "to_numpy"):  # pandas' own, which have nanoseconds
            items[k] = item.to_numpy()
        elif isinstance(item, datetime) and item.tzinfo:
            items[k] = item.astimezone(timezone.utc).replace(tzinfo=None)
    is_span = isinstance(given.flat[0], timedelta)
    return np.array(items, "m8" if is_span else "M8").reshape(given.shape)


def ticks_of(t: Any, t_ns: Any, rate: float | None, count: int) -> tuple[Ints, float]:
    """Return the times of a whole array in whole ticks, and the ticks in a unit of `t`.

    With all the times at hand, the tick can be as fine or as coarse as their digits need.
    """
    if t is None and t_ns is None:
        return np.arange(count, dtype=np.int64) * SECOND, SECOND * (rate or 1.0)
    given = times_of(t if t_ns is None else t_ns)
    if not given.ndim:
        raise ConfigError("t is a single number. Pass a time for each sample, or rate=1/step.")
    if given.shape != (count,):
        raise ConfigError(
            f"t has the shape {given.shape}, but x has {count} samples along the axis."
        )
    if t_ns is not None:
        return paced_nanoseconds(t, t_ns, 1), SECOND
    size = float(np.abs(1.0 * given).max(initial=0)) if given.dtype.kind in "iuf" else 0.0
    if math.isnan(size):
        raise SettingError("t", "must be finite, but holds NaN. Leave those samples out.")
    if given.dtype.kind == "M" and not (np.abs(given.astype("M8[Y]").astype(int)) < 140).all():
        given = given - given[0]  # nanoseconds since 1970 would not reach it
    if given.dtype.kind == "f" and 1e-280 < size < EXACT_SECONDS:
        numbers = given.astype(np.float64)
    elif LIMIT / SECOND <= size < math.inf and not _is_since_1970(given):
        numbers = (given - given.min()).astype(np.float64)
        size = float(numbers.max()) or 1.0
    else:
        return paced_nanoseconds(given, None, 1), SECOND
    per_second = 10.0 ** np.floor(15 - np.log10(size))
    return np.rint(numbers * per_second).astype(np.int64), per_second


def _is_since_1970(t: NDArray[Any]) -> bool:
    """Tell whether they are recent dates in ms, µs or ns, which were hardly meant as an axis."""
    low, high = int(t.min()), int(t.max())
    return any(low * tick in RECENT and high * tick in RECENT for tick in (1, 10**3, 10**6))


def pace_for(start: float, step: float) -> float:
    """Return the power of ten that stretches a stream's times so that nanoseconds resolve them."""
    if not (1e-100 < step < _FINE and math.isfinite(start)):
        return 1.0
    if step * MAX_RATE >= 1 and math.isclose(step * SECOND, round(step * SECOND), rel_tol=1e-6):
        return 1.0
    room = math.floor(9 - math.log10(abs(start) + step))
    return float(10.0 ** max(min(math.ceil(math.log10(10 * _FINE / step)), room), 0))


def paced_nanoseconds(t: Any, t_ns: Any, pace: float) -> Ints:
    """Convert `t` or `t_ns`, whichever is given, to nanoseconds of a clock that is stretched."""
    given = t if t is None or isinstance(t, float) else times_of(t)
    if pace != 1 and t_ns is None and np.asarray(given).dtype.kind not in "Mm":
        given, pace = np.asarray(given, np.float64) * pace, 1
    stamps = nanoseconds(given, t_ns if t_ns is None or type(t_ns) is int else times_of(t_ns))
    assert stamps is not None
    return stamps if pace == 1 else paced_nanoseconds(stamps / SECOND, None, pace)
