"""Exact design and analysis of taps. Nothing here does I/O."""

from slopeline.kernels.designer import MAX_LENGTH, MAX_SHIFT, MAX_TUNED_LENGTH, Family, Mode, design
from slopeline.kernels.kernel import Kernel, chain

__all__ = [
    "MAX_LENGTH",
    "MAX_SHIFT",
    "MAX_TUNED_LENGTH",
    "Family",
    "Kernel",
    "Mode",
    "chain",
    "design",
]
