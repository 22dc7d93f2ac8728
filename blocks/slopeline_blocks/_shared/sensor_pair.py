"""Finding a position and its second sensor among a stream's channels."""

import re
from collections.abc import Sequence

from slopeline.errors import SettingError, suggest

_TELLING_NAMES = {"velocity": r"gyr|velocity", "acceleration": r"acc|(^|\.)a[xyz]?$"}


def find_pair(
    channels: tuple[str, ...], position: str | None, sensor: str | None, kind: str | None
) -> tuple[list[int], str]:
    """Return the columns of both, and the second sensor's kind: the setting that names it."""
    kind, second = find_sensor(channels, sensor, kind)
    others = [column for column in range(len(channels)) if column != second]
    found = [_column("position", position, channels)] if position else others
    if len(found) != 1 or found == [second]:
        choices = suggest("", (channels[column] for column in others))
        raise SettingError("position", f"name the channel that has the position. {choices}")
    return [found[0], second], kind


def find_sensor(channels: tuple[str, ...], name: str | None, kind: str | None) -> tuple[str, int]:
    """Return the second sensor's kind and its column."""
    return (kind, _column(kind, name, channels)) if name and kind else _second_sensor(channels)


def awaited(
    channels: tuple[str, ...], names: Sequence[str | None], inputs: Sequence[str]
) -> tuple[str, ...]:
    """Return the full names that are expected of the inputs which have no channels yet."""
    absent = [each for each in inputs if not any(c.startswith(f"{each}.") for c in channels)]
    lacking = [n for n in names if n and not any(f".{c}".endswith(f".{n}") for c in channels)]
    return tuple(
        name if name.startswith(tuple(f"{each}." for each in absent)) else f"{absent[0]}.{name}"
        for name in lacking
        if absent
    )


def _column(key: str, name: str, channels: tuple[str, ...]) -> int:
    """Find a channel. After a join, its name need not have its input's in front."""
    if name in channels:
        return channels.index(name)
    found = [each for each in channels if each.endswith(f".{name}")]
    if len(found) > 1:
        raise SettingError(key, f"{name!r} may be {found[0]!r} or {found[1]!r}. Name it in full.")
    if not found:
        raise SettingError(key, f"the input has no channel {name!r}. {suggest(name, channels)}")
    return channels.index(found[0])


def _second_sensor(channels: tuple[str, ...]) -> tuple[str, int]:
    """Return what it measures, and its column, if just one channel's name says so."""
    found = [
        (kind, column)
        for kind, pattern in _TELLING_NAMES.items()
        for column, name in enumerate(channels)
        if re.search(pattern, name, re.IGNORECASE)
    ]
    if len(found) != 1:
        raise SettingError(
            "acceleration",
            f"name the accelerometer's channel here, or a gyro's as `velocity`. "
            f"{suggest('', channels)}",
        )
    return found[0]
