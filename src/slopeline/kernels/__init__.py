"""Exact design and analysis of taps. Nothing here does I/O."""

from slopeline.kernels.designer import (
    MAX_LENGTH,
    MAX_SHIFT,
    MAX_TUNED_LENGTH,
    Band,
    Family,
    Mode,
    design,
    specify,
)
from slopeline.kernels.kernel import SHORT, Kernel, chain

__all__ = [
    "MAX_LENGTH",
    "MAX_SHIFT",
    "MAX_TUNED_LENGTH",
    "SHORT",
    "Band",
    "Family",
    "Kernel",
    "Mode",
    "chain",
    "design",
    "specify",
]
