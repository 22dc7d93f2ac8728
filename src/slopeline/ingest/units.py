"""Times as callers give them, turned into nanoseconds."""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from slopeline.errors import Malformed, SettingError, suggest
from slopeline.frame import SECOND, Ints

LIMIT = 2**62  # nanoseconds either side of 0, so that any step fits 64 bits
MAX_RATE = 1e8  # Hz
EXACT_SECONDS = 1e6  # below this a float64 holds every nanosecond
RECENT = range(10**9 * SECOND, 2_500_000_000 * SECOND)  # the years 2001 to 2049, since 1970
TIME_UNITS = {"s": SECOND, "ms": 10**6, "us": 1000, "µs": 1000, "ns": 1}


@dataclass(frozen=True)
class TickCounter:
    """The counter behind the timestamps: nanoseconds a tick, and its width if the user knows it."""

    ns: Fraction = Fraction(SECOND)
    bits: int | None = None

    def wrap(self, stamp: int, last: int, usual: float, wrapped: int) -> int:
        """Return the nanoseconds to add if this backward step is the counter wrapping, else 0.

        Both timestamps include what has been added for earlier wraps, which is `wrapped`.
        """
        step = stamp - last
        if self.bits:
            period = round(self.ns * 2**self.bits)
            return period if period // 2 < -step < period and stamp + period < LIMIT else 0
        # Unless the width is known, only a wrap that leaves an ordinary step is believed.
        periods = [round(self.ns * 2**bits) for bits in (16, 24, 31, 32)]
        if self.ns == SECOND:  # micros() or millis(), sent as seconds
            periods = [1000 << 32, 1_000_000 << 32]
        periods = [each for each in periods if abs(last - wrapped) <= each]
        period = next((each for each in periods if abs(step + each - usual) < usual / 2), 0)
        return period if stamp + period < LIMIT else 0


def tick_of(time_unit: object) -> Fraction:
    """Return the nanoseconds in a `time_unit`, which is a name or a number of seconds."""
    text = str(time_unit).strip().replace("\N{GREEK SMALL LETTER MU}", "µ")
    if text in TIME_UNITS:
        return Fraction(TIME_UNITS[text])
    with suppress(ValueError):
        if 1e-18 <= float(text) <= 1e9:
            return Fraction(str(float(text))) * SECOND
    cure = f"{suggest(text, TIME_UNITS)} Or give the seconds in one tick."
    raise SettingError("time_unit", f"{text!r:.40} is not a unit. {cure}")


def nanoseconds(t: ArrayLike | None, t_ns: ArrayLike | None) -> Ints | None:
    """Convert `t` (seconds, datetime64 or timedelta64) or `t_ns`, whichever is given."""
    if t_ns is not None:
        if t is not None:
            raise SettingError("t_ns", "takes the place of t. Give one of the two.")
        given = np.array(t_ns, ndmin=1)
        if given.size and given.dtype.kind not in "iu":
            raise SettingError("t_ns", "must be integers. Pass seconds as t.")
        return given.astype(np.int64)
    if t is None:
        return None
    if isinstance(t, float) and abs(t) < LIMIT / SECOND:  # as below, but quick for one
        second, rest = divmod(float(t), 1.0)
        is_micro = abs(t) > EXACT_SECONDS and second + round(rest * 1e6) / 1e6 == t
        ns = round(rest * 1e6) * 1000 if is_micro else round(rest * SECOND)
        return np.array([int(second) * SECOND + ns], np.int64)
    given = np.array(t, ndmin=1)
    if given.dtype.kind in "Mm":
        if np.isnat(given).any():
            raise SettingError("t", "holds NaT. Leave those samples out.")
        return given.astype(f"{given.dtype.kind}8[ns]").astype(np.int64)
    seconds = given.astype(np.float64)
    if not (np.abs(seconds) < LIMIT / SECOND).all():
        raise SettingError("t", "must be finite seconds, within ±4.6e9. Pass nanoseconds as t_ns.")
    whole = np.floor(seconds)
    part = seconds - whole
    # An epoch time is off by up to 120 ns in a float64. A round microsecond is what was meant.
    micro = np.rint(part * 1e6)
    is_round = (np.abs(seconds) > EXACT_SECONDS) & (whole + micro / 1e6 == seconds)
    fraction = np.where(is_round, micro * 1000, np.rint(part * SECOND))
    result: Ints = whole.astype(np.int64) * SECOND + fraction.astype(np.int64)
    return result


def to_nanoseconds(value: object, tick_ns: Decimal) -> int:
    """Convert a message's timestamp, whose tick is so many nanoseconds. Raises Malformed."""
    if type(value) is float and -EXACT_SECONDS < value < EXACT_SECONDS and tick_ns == SECOND:
        return round(value * SECOND)
    if type(value) is int and tick_ns == 1 and abs(value) < LIMIT:
        return value
    if not isinstance(value, int | float | Decimal) or isinstance(value, bool):
        raise Malformed("its time is not a number")
    # A float's shortest digits are what the sender meant; its binary value is further off.
    exact = Decimal(str(value) if isinstance(value, float) else value)
    if not (exact.is_finite() and exact.copy_abs() < LIMIT / tick_ns):
        raise Malformed("its time is out of range; if `t` is not in seconds, set `time_unit`")
    return round(exact * tick_ns)


def on_grid(index: Ints, rate: float) -> Ints:
    """Return the times of the samples with these numbers, when sample 0 is at time 0."""
    times: Ints = np.rint(index * (SECOND / rate)).astype(np.int64)
    return times
