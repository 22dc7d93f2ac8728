"""The names of a message's values, be it live, pushed, a line of a file or from a bag.

Nested maps and lists get dotted names. A list beside a list `name` of the same length, as in a ROS
JointState, goes by those names, since its order may change from one message to the next.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slopeline.errors import Malformed
from slopeline.frame import MAX_CHANNELS, SECOND

RESERVED = ("t", "t_ns", "seq")
HEADER_STAMP = "header.stamp"
MAX_DEPTH = 16
MAX_NAME = 1024  # characters; every value under a name repeats it
ABSENT = object()
"""Stands for a field that a message lacks."""

_STAMP_PARTS = (("sec", "nanosec"), ("secs", "nsecs"), ("sec", "nsec"))  # ROS 2, ROS 1, Foxglove


@dataclass(frozen=True)
class Stamp:
    """A time that came as whole seconds and nanoseconds."""

    ns: int


@dataclass
class Fields:
    values: dict[str, Any] = field(default_factory=dict)
    """By name, like `position.elbow`. A `Stamp` comes before its two parts."""
    by_place: dict[str, str] = field(default_factory=dict)
    """For each of those that went by a `name` list, its name from `position.0`."""
    has_names: bool = False

    def without_stamp_parts(self) -> dict[str, Any]:
        stamps = {name for name, value in self.values.items() if type(value) is Stamp}
        if not stamps:
            return self.values
        return {k: v for k, v in self.values.items() if k.rpartition(".")[0] not in stamps}

    def numbered(self) -> dict[str, Any]:
        """Return the values under their names by place, as a live feed's channels have them."""
        places = {name: place for place, name in self.by_place.items()}
        return {places.get(name, name): value for name, value in self.values.items()}


def flatten(
    message: Mapping[Any, Any],
    *,
    tidy: Callable[[str], str] = lambda name: name.encode(errors="replace").decode(),
    depth: int = MAX_DEPTH,
    most: float = MAX_CHANNELS + len(RESERVED),
) -> Fields:
    """Raises Malformed past `depth` levels or `most` values. `tidy` is applied to each key."""
    walk = _Walk(Fields(), tidy, depth, most)
    walk.add_map("", "", message, depth)
    return walk.fields


@dataclass
class _Walk:
    fields: Fields
    tidy: Callable[[str], str]
    depth: int
    most: float

    def add(self, name: str, place: str, value: Any, names: Sequence[str], left: int) -> None:
        if len(name) > MAX_NAME:
            raise Malformed(f"it has a name of more than {MAX_NAME:,} characters")
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            if (stamp := stamp_in(value)) is not None:
                self.fields.values[name] = stamp
            self.add_map(f"{name}.", f"{place}.", value, left - 1)
        elif isinstance(value, list | tuple):
            if left <= 1:
                raise Malformed(f"it is nested more than {self.depth} deep")
            named = len(names) == len(value)
            for k, item in enumerate(value):
                self.add(f"{name}.{names[k] if named else k}", f"{place}.{k}", item, (), left - 1)
        else:
            self.fields.values[name] = value
            if place != name:
                self.fields.by_place[place] = name
            if len(self.fields.values) > self.most:
                raise Malformed(f"it has more than {MAX_CHANNELS:,} fields")

    def add_map(self, prefix: str, place: str, branch: Mapping[Any, Any], left: int) -> None:
        if not left:
            raise Malformed(f"it is nested more than {self.depth} deep")
        names: list[str] = []
        if isinstance(listed := branch.get("name"), list | tuple | np.ndarray) and len(listed):
            self.fields.has_names = True
            if all(isinstance(name, str) for name in listed) and len(set(listed)) == len(listed):
                names = list(map(self.tidy, listed))
        for key, value in branch.items():
            if not (names and key == "name"):
                text = key.decode(errors="replace") if isinstance(key, bytes) else str(key)
                text = self.tidy(text)
                self.add(prefix + text, place + text, value, names, left)


def stamp_in(value: Any) -> Stamp | None:
    """Return the time in a map of seconds and nanoseconds. A file's numbers are still text."""
    if isinstance(value, dict) and len(value) == 2:
        for keys in _STAMP_PARTS:
            seconds, part = (_whole(value.get(key)) for key in keys)
            if seconds is not None and part is not None and 0 <= part < SECOND:
                return Stamp(seconds * SECOND + part)
    return None


def header_stamp(message: Mapping[Any, Any]) -> int | None:
    """Return the nanoseconds in a ROS header. A sender that never sets it leaves 0."""
    header = message.get("header")
    stamp = stamp_in(header.get("stamp")) if isinstance(header, dict) else None
    return None if stamp is None else stamp.ns


def _whole(number: Any) -> int | None:
    if isinstance(number, str):
        return int(number) if number.isascii() and number.isdigit() and len(number) < 20 else None
    is_whole = type(number) is int or (type(number) is float and number.is_integer())
    return int(number) if is_whole or isinstance(number, np.integer) else None


class ChannelFields:
    """Finds each channel's value in one message after another.

    A channel may name a joint as `position.elbow` or `elbow`, or by its place as `position.0`. It
    then keeps to the joint that first stood there.
    """

    def __init__(self, channels: Sequence[str]) -> None:
        self.keys = list(channels)
        """The name of each channel's field."""
        self._unsettled = list(range(len(channels)))
        self._by_place: dict[str, str] = {}  # as of the latest message that had names

    def row(self, fields: Fields) -> list[Any]:
        values = fields.values
        if fields.has_names:
            self._by_place = fields.by_place
            self._unsettled = [k for k in self._unsettled if not self._settle(k, fields)]
        elif self._by_place:  # a sender that gives the names only now and then
            values = {self._by_place.get(place, place): v for place, v in values.items()}
        return [values.get(key, ABSENT) for key in self.keys]

    def _settle(self, channel: int, fields: Fields) -> bool:
        name = self.keys[channel]
        for key in name, fields.by_place.get(name), f"position.{name}":
            if key in fields.values:
                self.keys[channel] = key
                return True
        return False
