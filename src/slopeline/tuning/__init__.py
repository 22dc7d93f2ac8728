"""Fits filters to a recording, with no ground truth. Only `refitter` does any I/O.

`timing` and `regrid` put the samples on a uniform grid. `density` and `spectrum` separate motion
from noise, and `centered` designs the Wiener smoother that serves as the target. `outliers` removes
glitches first. Offline, `auto` applies a `blend` of such smoothers, with ends from `extension`.

`tuner` fits causal taps to the target with `problem` and `search`, within a loop's margins and a
cap on the gain, and `exact` rounds them. `online` does so while a filter runs. `fused_tuner` does
it for two sensors, with `agreement`, `fused_target` and `fused_fit`.
"""

from slopeline.tuning.timing import ClockVerdict, Timing
from slopeline.tuning.tuner import MAX_LAG, Tuning, tune

__all__ = ["MAX_LAG", "ClockVerdict", "Timing", "Tuning", "tune"]
