"""Converts the flags of `diff` from an axis's unit to the pipeline's, and its messages back."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import numpy as np

from slopeline.errors import SettingError, SlopelineError, log
from slopeline.formats.tables.axis import Axis, stretch_for
from slopeline.frame import SECOND
from slopeline.ingest.units import MAX_RATE

_FREQUENCIES = "rate", "bandwidth", "notch", "crossover", "resonance"
_DURATIONS = "max_gap", "loop_delay", "lead"


def first_stretch(flags: dict[str, Any]) -> Fraction:
    """Return the stretch to try first: none, unless a frequency is beyond the pipeline's limit."""
    given = np.hstack([0, *(flags[key] or 0 for key in ("rate", "bandwidth", "notch"))])
    if (top := float(given.max())) <= MAX_RATE:
        return Fraction(1)
    return stretch_for([SECOND / Fraction(str(top))], Fraction(0), is_even=True)


def stretched(flags: dict[str, Any], stretch: Fraction | None) -> dict[str, Any]:
    """Return the flags with their frequencies and durations in the pipeline's seconds."""
    size = abs(stretch or Fraction(1))
    factors = dict.fromkeys(_FREQUENCIES, 1 / size) | dict.fromkeys(_DURATIONS, size)
    return {key: _scaled(value, factors.get(key, Fraction(1))) for key, value in flags.items()}


def _scaled(value: Any, factor: Fraction) -> Any:
    if isinstance(value, list):
        return [_scaled(each, factor) for each in value]
    return value * factor.numerator / factor.denominator if isinstance(value, float) else value


@contextmanager
def in_units_of(axis: Callable[[], Axis]) -> Iterator[None]:
    """Reword the log and any error, which speak of seconds and hertz, in the axis's unit."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = axis().reworded(record.getMessage()), None
        return True

    log.addFilter(reword)
    try:
        yield
    except SettingError as error:
        raise SettingError(error.key, axis().reworded(error.problem)) from None
    except SlopelineError as error:
        error.args = (axis().reworded(str(error)),)
        raise
    finally:
        log.removeFilter(reword)
