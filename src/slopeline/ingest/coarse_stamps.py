"""Noticing stamps that have been through a float32, which loses digits as it grows."""

from fractions import Fraction
from math import frexp

import numpy as np

from slopeline.frame import SECOND, Ints
from slopeline.ingest.faults import Faults

_LOOK_AT = 32  # stamps
_REST = 2048  # rows between looks


class CoarseStampMonitor:
    """`share` is the part of a step by which the stamps' rounding starts to do harm."""

    def __init__(self, tick_ns: Fraction, share: float, faults: Faults) -> None:
        self._tick = float(tick_ns)
        self._share = share
        self._faults = faults
        self._stamps: list[int] = []
        self._first_look = True

    def see(self, t: Ints) -> float:
        """Take raw timestamps, and return how many rows it can do without."""
        self._stamps += t[-_LOOK_AT:].tolist()
        if len(self._stamps) < _LOOK_AT:
            return 0
        stamps, self._stamps = self._stamps, []
        grain, self._first_look = self._is_near_floats(stamps) and self._grain(stamps), False
        if not grain:
            return _REST
        self._faults.add(
            "coarse_stamps",
            None,
            stamps[0],
            f"at {stamps[0] / SECOND:.3f} s the stamps are 32-bit floats, which step by "
            f"{grain / SECOND:.2g} s there and grow coarser. Send them as 64-bit floats, or as "
            "whole ticks with `time_unit`; or leave them out and set `rate`.",
        )
        return np.inf

    def _is_near_floats(self, stamps: list[int]) -> bool:
        """Test the last few quickly. Nearly all good timestamps fail."""
        for ticks in (stamp / self._tick for stamp in stamps[-4:]):
            mantissa = frexp(ticks)[0] * 2**24
            if abs(mantissa - round(mantissa)) > 1 / 8:
                return False
        return True

    def _grain(self, raw: list[int]) -> float:
        """Return the nanoseconds between neighbouring float32 values, if that spoils these."""
        stamps = np.array(raw, np.int64)
        ticks = stamps / self._tick
        if not 0 < abs(ticks[-1]) < 1e30:
            return 0
        unit = float(np.spacing(np.float32(abs(ticks[-1]))))
        grain, steps = unit * self._tick, np.diff(stamps)
        # Whole ticks lie on the floats' grid too, and are only as coarse as their sender meant.
        if unit == 1 or grain < max(self._share * steps.mean(), 100):
            return 0
        error = np.abs(ticks.astype(np.float32) - ticks).max()
        # Good stamps pass near a float too, but in steps that no floats could make.
        if error > unit / 64 or (np.abs(steps[steps != 0]) < grain / 4).any():
            return 0
        stands_still = self._first_look and unit > 1 and not steps.any() and error < 0.5
        sizes = np.unique(np.rint(steps / grain))
        return grain if stands_still or (np.diff(sizes) == 1).any() else 0
