"""Optional dependencies, imported only when they are used."""

from importlib.util import find_spec

from slopeline.errors import ConfigError


def require(extra: str, *modules: str) -> None:
    """Raise a ConfigError with the install command unless the extra's top-level modules exist."""
    for module in modules:
        if find_spec(module) is None:
            raise ConfigError(
                f"this needs {module}, from slopeline's `{extra}` extra. In slopeline's folder, "
                f'run: pip install ".[{extra}]"'
            )
