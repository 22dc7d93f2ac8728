"""Exact design and analysis of taps. Nothing here does I/O."""

from slopeline.kernels.band_pass import BandPass
from slopeline.kernels.designer import MAX_SHIFT, Family, Hertz, Mode, design, specify
from slopeline.kernels.kernel import MAX_LENGTH, MAX_TUNED_LENGTH, SHORT, Kernel, chain
from slopeline.kernels.recipe import Band, Recipe

__all__ = [
    "MAX_LENGTH",
    "MAX_SHIFT",
    "MAX_TUNED_LENGTH",
    "SHORT",
    "Band",
    "BandPass",
    "Family",
    "Hertz",
    "Kernel",
    "Mode",
    "Recipe",
    "chain",
    "design",
    "specify",
]
