"""The definition of a ROS 2 message type: a standard one, or the user's own from .msg files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slopeline.errors import SettingError, printable
from slopeline.formats.messages.cdr import BASE, NESTED

_WITH_HASHES = ("LATEST", "ROS2_KILTED", "ROS2_JAZZY", "ROS2_IRON")
_WITHOUT = ("ROS2_HUMBLE", "LATEST")
_MAX_TEXT = 1 << 20  # bytes in a .msg file


@dataclass
class RosType:
    kind: str
    """Like sensor_msgs/msg/JointState."""
    store: Any
    """The type store of rosbags, which has it and all that it uses."""

    @property
    def hash(self) -> str | None:
        """The type hash of ROS since Iron. None with a `char`, where rosbags gives another."""
        kinds = _used_by(self.kind, self.store.fielddefs)
        has_char = any("'char'" in repr(self.store.fielddefs[kind][1]) for kind in kinds)
        return None if has_char else str(self.store.hash_rihs01(self.kind))

    def differs_from(self, their_hash: str | None) -> bool:
        return bool(their_hash) and self.hash not in (None, their_hash)


def find_type(kind: str, places: Sequence[Path] = (), their_hash: str | None = None) -> RosType:
    """Find a type in the .msg files in `places`, a sourced workspace or the standard ones.

    A few standard types have changed between releases of ROS, so the peer's is looked for.
    """
    from rosbags.typesys import Stores, get_typestore

    found = []
    own = f"ROS2_{os.environ.get('ROS_DISTRO', '').upper()}"
    for release in (own, *(_WITH_HASHES if their_hash else _WITHOUT)):
        if release in Stores.__members__:
            definitions: dict[str, Any] = {}
            lacking = _gather(kind, places, get_typestore(Stores[release]).fielddefs, definitions)
            if not lacking:
                store = get_typestore(Stores.EMPTY)
                store.register(definitions)
                found.append(RosType(kind, store))
                if not found[-1].differs_from(their_hash):
                    return found[-1]
    if not found:
        problem = f"there is no definition of {lacking}. Name a folder that holds its .msg file."
        raise SettingError("msgs", printable(problem))
    return found[0]


def _gather(kind: str, places: Sequence[Path], standard: Any, found: dict[str, Any]) -> str | None:
    """Add the type and all that it uses to `found`. Returns the name of one that it lacks."""
    if kind not in found:
        if path := next(_files_for(kind, places, kind in standard), None):
            found[kind] = _read(path, kind)
        elif kind in standard:
            found[kind] = standard[kind]
        else:
            return kind
        for other in _nested(found[kind]):
            if lacking := _gather(other, places, standard, found):
                return lacking
    return None


def _files_for(kind: str, places: Sequence[Path], is_standard: bool) -> Iterator[Path]:
    package, _, name = kind.partition("/msg/")
    if not (package.isidentifier() and name.isidentifier()):
        return
    named = [
        p for place in places for p in (place, *sorted(place.rglob("*.msg"))) if p.stem == name
    ]
    named = [path for path in named if path.is_file()]
    yield from (path for path in named if path.parent.parent.name == package)
    if not is_standard:  # a Header.msg of the user's own does not stand for that of std_msgs
        yield from named
    for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
        if (path := Path(prefix, "share", package, "msg", f"{name}.msg")).is_file():
            yield path


def _read(path: Path, kind: str) -> Any:
    from rosbags.typesys import get_types_from_msg

    try:
        with path.open("rb") as file:
            text = file.read(_MAX_TEXT).decode("utf-8-sig", "replace").replace("\r", "")
        return get_types_from_msg(text, kind)[kind]
    except Exception as error:
        why = error.strerror if isinstance(error, OSError) else "it is no message definition"
        raise SettingError("msgs", f"cannot read {path}: {why}. Correct it.") from None


def _nested(definition: Any) -> Iterator[str]:
    for _, (form, detail) in definition[1]:
        form, detail = (form, detail) if form in (BASE, NESTED) else detail[0]
        if form == NESTED:
            yield detail


def _used_by(kind: str, definitions: Any) -> set[str]:
    return {kind}.union(*(_used_by(other, definitions) for other in _nested(definitions[kind])))
