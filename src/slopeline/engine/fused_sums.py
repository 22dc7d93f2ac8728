"""The two ways to run a fused kernel over one window: fixed point and float64.

A window has a row for each step, oldest first, with the position and then the second sensor.
"""

from math import nan

import numpy as np
from numpy.typing import NDArray

from slopeline import core
from slopeline.engine.native import as_column, doubles, longs
from slopeline.frame import Floats, Ints
from slopeline.kernels.fixed_point import TAP_BITS
from slopeline.kernels.fused import STATES, FusedKernel
from slopeline.kernels.fused_taps import SHIFT, Interleaved, float_weights, interleaved


class Sums:
    def of(self, window: Floats) -> list[float]:
        """Return each state's estimate."""
        raise NotImplementedError


class FixedSums(Sums):
    """Makes one exact sum for each state, rounded once. `units` are the sensors' LSB weights."""

    states: list[Interleaved]
    _taps: list[Ints]
    _scales: Floats
    _units: Floats
    _whole: NDArray[np.bool_]

    def __init__(self, kernel: FusedKernel, step: float, units: tuple[float, float]) -> None:
        self._units, self._whole = np.array(units), np.zeros(2, np.bool_)
        self.states = [interleaved(kernel, n, step, units) for n in range(len(STATES))]
        self._taps = [state.taps for state in self.states]
        self._scales = np.array([state.scale for state in self.states])

    def of(self, window: Floats) -> list[float]:
        if (counts := core.quantise(window, self._units, self._whole)) is None:
            return [nan] * len(STATES)
        column, scales, states = as_column(counts), doubles(self._scales, len(self._taps)), []
        for n in range(len(self._taps)):
            if (out := core.fir(self._taps[n], SHIFT, column)) is not None:
                states.append(longs(out, 1)[0] * scales[n])
            elif (out := core.fir(self._taps[n], TAP_BITS, column)) is not None:
                # It has overflowed, and gives up low bits for range.
                states.append(longs(out, 1)[0] * 2.0 ** (TAP_BITS - SHIFT) * scales[n])
        return states


class FloatSums(Sums):
    """Takes the newest position out first, to make an offset harmless. It may sum those `ahead`."""

    _weights: Floats

    def __init__(self, kernel: FusedKernel, step: float, ahead: bool = False) -> None:
        self._weights = float_weights(kernel, kernel.ahead if ahead else kernel.pairs, step)

    def of(self, window: Floats) -> list[float]:
        newest = window.item(-1, 0)
        position, *others = (self._weights * (window - [newest, 0]).ravel()).sum(axis=1).tolist()
        return [position + newest, *others]
