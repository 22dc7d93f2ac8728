"""Fit a filter to a recording, with no ground truth. Internal, and free of I/O.

`timing` and `regrid` put the samples on a grid. `density` and `spectrum` tell motion from noise,
and `centered` makes the best offline estimate of the derivative.

`auto` gives that estimate, with ends from `extension`. `tuner` goes on from it: `problem` and
`search` fit causal taps, within a loop's demand and a cap on the gain, and `exact` rounds them.

`fused_tuner` does the same for two sensors, through `agreement`, `fused_target` and `fused_fit`.
"""

from slopeline.tuning.timing import Clock, Timing
from slopeline.tuning.tuner import MAX_LAG, Tuning, tune

__all__ = ["MAX_LAG", "Clock", "Timing", "Tuning", "tune"]
