"""`--source` URLs, whose query gives settings: serial:///dev/ttyUSB0?baud=115200&rate=1000."""

from typing import Any
from urllib.parse import unquote, urlsplit

from slopeline.errors import ConfigError

_LISTS = ("columns", "fields")


def split(url: str) -> tuple[str, dict[str, Any]]:
    """Return what follows the scheme, and the settings. `+` and `#` are kept, for MQTT."""
    place, _, query = url.partition("://")[2].partition("?")
    settings: dict[str, Any] = {}
    for pair in filter(None, query.split("&")):
        key, equals, value = pair.partition("=")
        if not equals or key in settings:
            raise ConfigError(f"{url}: give {key!r} one value, as in ?rate=1000&columns=x,y.")
        settings[key] = list(map(unquote, value.split(","))) if key in _LISTS else unquote(value)
    return unquote(place), settings


def host_and_port(address: str) -> dict[str, Any]:
    """Parse HOST:PORT, either of which may be left out, into settings."""
    if "@" in address:
        raise ConfigError("--source: a URL takes no login. Set `username` and `password_env`.")
    try:
        parts = urlsplit(f"//{address}")
        found = {"host": parts.hostname, "port": parts.port}
    except ValueError:
        raise ConfigError(f"--source: {address!r} is no address. Write HOST:PORT.") from None
    return {key: value for key, value in found.items() if value is not None}
