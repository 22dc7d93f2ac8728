"""Optional dependencies, imported only when they are used."""

import sys
from importlib import metadata
from importlib.util import find_spec

from slopeline import system
from slopeline.errors import ConfigError


def require(extra: str, *modules: str) -> None:
    """Raise a ConfigError with the install command unless the extra's top-level modules exist."""
    for module in modules:
        if find_spec(module) is None:
            raise ConfigError(
                f"this needs {module}, from slopeline's `{extra}` extra. "
                f"Run: {_install_command(extra)}"
            )


def _install_command(extra: str) -> str:
    """Return a command that names this Python, so that it works in any kind of install."""
    marked = (line.partition(";") for line in metadata.requires("slopeline") or ())
    packages = [name.strip() for name, _, marker in marked if f'extra == "{extra}"' in marker]
    if not system.has_cyclone_wheel():
        packages = [name for name in packages if not name.startswith("cyclonedds")]
    return system.command_line([sys.executable, "-m", "pip", "install", *packages])
