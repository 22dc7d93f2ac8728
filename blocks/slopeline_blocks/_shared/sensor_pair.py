"""Finding a position and its second sensor among a stream's channels."""

import re

from slopeline.errors import SettingError, suggest
from slopeline.kernels.fused import STATES

_TELLING_NAMES = {1: r"gyr|velocity", 2: r"acc|(^|\.)a[xyz]?$"}


def find_pair(
    channels: tuple[str, ...], position: str | None, sensor: str | None, measures: int | None
) -> tuple[list[int], int]:
    """Return the columns of both, and which derivative the second sensor measures."""
    if sensor and measures:
        second = _column(STATES[measures], sensor, channels)
    else:
        measures, second = _second_sensor(channels)
    others = [column for column in range(len(channels)) if column != second]
    found = [_column("position", position, channels)] if position else others
    if len(found) != 1 or found == [second]:
        choices = suggest("", (channels[column] for column in others))
        raise SettingError("position", f"name the channel that has the position. {choices}")
    return [found[0], second], measures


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


def _second_sensor(channels: tuple[str, ...]) -> tuple[int, int]:
    """Return what it measures, and its column, if just one channel's name says so."""
    found = [
        (measures, column)
        for measures, pattern in _TELLING_NAMES.items()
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
