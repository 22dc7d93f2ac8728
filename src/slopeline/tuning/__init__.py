"""Fit a kernel to a recording, with no ground truth. Internal, and free of I/O.

`timing` puts the samples on a grid, `spectrum` tells motion from noise, and `centered` makes the
best offline estimate of the derivative. `problem` and `search` fit causal taps to that estimate,
and `exact` rounds them to integers. `tuner` runs these steps in turn.
"""

from slopeline.tuning.timing import Clock, Timing
from slopeline.tuning.tuner import MAX_LAG, Tuning, tune

__all__ = ["MAX_LAG", "Clock", "Timing", "Tuning", "tune"]
