"""Velocity, acceleration and jerk from a noisy live sensor.

The names in `__all__` are the public Python API. Each is imported when it is first used, so that
the command line and the worker processes start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slopeline.api.chain import Chain
    from slopeline.api.filter import Filter
    from slopeline.api.image import gradient
    from slopeline.api.offline import differentiate, smooth
    from slopeline.block import Block, Sink, Source
    from slopeline.errors import ConfigError, SettingError, SlopelineError
    from slopeline.frame import Frame, Gap
    from slopeline.kernels import Kernel, design
    from slopeline.runtime.pipeline import Pipeline

__version__ = "0.1.0"

__all__ = [
    "Block",
    "Chain",
    "ConfigError",
    "Filter",
    "Frame",
    "Gap",
    "Kernel",
    "Pipeline",
    "SettingError",
    "Sink",
    "SlopelineError",
    "Source",
    "design",
    "differentiate",
    "gradient",
    "smooth",
]

_HOMES = {
    "block": ("Block", "Sink", "Source"),
    "errors": ("ConfigError", "SettingError", "SlopelineError"),
    "frame": ("Frame", "Gap"),
    "kernels": ("Kernel", "design"),
    "api.chain": ("Chain",),
    "api.image": ("gradient",),
    "api.offline": ("differentiate", "smooth"),
    "runtime.pipeline": ("Pipeline",),
    "api.filter": ("Filter",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"slopeline.{home}"), name)
        raise AttributeError(f"module 'slopeline' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
