"""Applies the attributes of netCDF's CF conventions: scale, offset, missing values and time."""

import math
import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.formats.tables.arrays.leaf import LazyArray, Metadata, as_text
from slopeline.formats.tables.arrays.table import with_missing
from slopeline.frame import SECOND
from slopeline.ingest.time_names import time_unit_in

Attributes = Mapping[str, NDArray[Any]]

_DAY = 86_400 * SECOND
_SINCE = re.compile(r"\s*(\w+) +since +(?:(\d{1,4})-(\d\d?)-(\d\d?))?", re.I)


def unpacked(array: Any, attributes: Attributes, fill: Any = None) -> tuple[Any, Metadata]:
    """Return an array of physical values, with NaN for a missing one, and its unit.

    `fill` is the stored value of an element that was never written, if that is no reading.
    """
    unit = text_of(attributes, "units") or text_of(attributes, "unit")
    if array.dtype.kind not in "iuf":
        return array, Metadata(unit)
    stored = array.dtype.newbyteorder("=")
    is_unsigned = stored.kind == "i" and text_of(attributes, "_Unsigned").lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
    tick, origin = _time_unit(unit)
    scale = number_of(attributes, "scale_factor", 1)
    offset = number_of(attributes, "add_offset", 0)

    def listed(key: str) -> NDArray[Any]:
        """Return an attribute's numbers, with the sign and precision of the stored values."""
        values = np.ravel(attributes.get(key, ()))
        if values.dtype.kind not in "iuf":
            return np.empty(0)
        with np.errstate(over="ignore"):
            fits = dtype.kind == "f" or (is_unsigned and values.dtype.kind == "i")
            return values.astype(dtype) if fits else values

    marks = [*listed("_FillValue"), *listed("missing_value")]
    marks += [] if fill is None else [np.asarray(fill, stored).astype(dtype)[()]]
    ends = listed("valid_range")
    lows, highs = (
        (ends[:1], ends[1:]) if len(ends) == 2 else map(listed, ("valid_min", "valid_max"))
    )
    is_packed = (scale, offset) != (1, 0)
    if not (marks or len(lows) or len(highs) or is_packed or is_unsigned or origin):
        return array, Metadata(unit, tick)

    def get(index: tuple[slice, ...]) -> NDArray[Any]:
        raw = np.asarray(array[index]).astype(dtype)
        values = raw.astype(np.float64) * scale + offset if is_packed else raw
        missing = np.zeros(raw.shape, np.bool_)
        for mark in marks:
            missing |= raw == mark
        for beyond, limits in (np.less, lows), (np.greater, highs):
            # Limits are in stored units, but some writers give those of packed integers as floats.
            is_physical = dtype.kind != "f" and limits.dtype.kind == "f"
            missing |= beyond(values if is_physical else raw, limits[0]) if len(limits) else False
        return with_missing(values.astype(np.float64) + origin if origin else values, missing)

    return LazyArray(dtype, array.shape, get), Metadata(unit, tick)


def text_of(attributes: Attributes, key: str) -> str:
    return as_text(attributes[key]) if key in attributes and attributes[key].size == 1 else ""


def number_of(attributes: Attributes, key: str, default: float) -> float:
    """Return a finite number by its shortest digits, so that a float32's 0.01 stays 0.01."""
    if key not in attributes or attributes[key].size != 1:
        return default
    value = attributes[key].ravel()[0]
    try:
        number = float(value if isinstance(value, bytes) else str(value))
    except ValueError:
        return default
    return number if math.isfinite(number) else default


def _time_unit(unit: str) -> tuple[int, float]:
    """Parse a unit like "days since 1950-01-01" to ns, and an offset in that unit. Else 0, 0.

    Times count from their own origin, or from 1970 if 64 bits of nanoseconds cannot reach that.
    """
    if not (match := _SINCE.match(unit)):
        return 0, 0
    tick = _DAY if match[1].lower() in ("d", "day", "days") else time_unit_in(match[1]) or 0
    if not (tick and match[2]) or int(match[2]) >= 1900:
        return tick, 0
    origin = date(max(int(match[2]), 1), max(int(match[3]), 1), max(int(match[4]), 1))
    return tick, (origin - date(1970, 1, 1)).days * _DAY / tick
