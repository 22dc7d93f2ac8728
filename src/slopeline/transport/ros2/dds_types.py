"""ROS types as Cyclone DDS wants them: described in full, though their messages stay bytes."""

from typing import Any

from cyclonedds.idl import make_idl_struct, types

from slopeline.formats.messages.cdr import ARRAY, BASE, NESTED
from slopeline.formats.messages.ros_types import RosType

_BASES = {"bool": bool, "char": types.uint8}


def dds_name(kind: str) -> str:
    package, _, name = kind.rpartition("/")
    return f"{package.replace('/', '::')}::dds_::{name}_"


def ros_name(dds_type: str) -> str:
    return dds_type.replace("::dds_::", "/").replace("::", "/").removesuffix("_")


def raw_type(type: RosType) -> Any:
    """Make the class for a topic. An instance holds one serialised message as `raw`."""
    made: dict[str, Any] = {}

    def describe(form: int, detail: Any) -> Any:
        if form == NESTED:
            if detail not in made:
                fields = {key: describe(*field) for key, field in type.store.fielddefs[detail][1]}
                made[detail] = make_idl_struct(detail.rpartition("/")[2], dds_name(detail), fields)
            return made[detail]
        item, bound = detail
        if form == BASE and item == "string":
            return types.bounded_str[bound] if bound else str
        if form == BASE:
            return _BASES.get(item) or getattr(types, item)
        if form == ARRAY:
            return types.array[describe(*item), bound]
        return types.sequence[describe(*item), bound] if bound else types.sequence[describe(*item)]

    def holding(raw: bytes) -> Any:
        message = object.__new__(kind)
        message.raw = raw
        return message

    kind = describe(NESTED, type.kind)
    kind.deserialize = kind.deserialize_key = staticmethod(holding)
    kind.serialize = lambda message, **_: message.raw
    return kind
