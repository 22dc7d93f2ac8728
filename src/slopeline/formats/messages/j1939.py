"""Matches J1939 frames to a DBC file's messages by their parameter group number (PGN).

A 29-bit id is a priority, the PGN and the sender's address. If the PGN's PDU format is below 240,
its last byte is the receiver's address instead.
"""

from collections.abc import Iterable

_NULL_ADDRESS = 0xFE  # which a DBC file writes for any node
_FIRST_BROADCAST = 240  # PDU format
_PROPRIETARY = 0xEF, 0xFF  # PDU formats whose layout each maker chooses


class ParameterGroups:
    """Indexes the ids of a DBC file's J1939 messages by PGN."""

    def __init__(self, ids: Iterable[int]) -> None:
        self._ids: dict[int, list[int]] = {}
        for each in ids:
            self._ids.setdefault(_pgn(each), []).append(each)

    def match(self, frame_id: int) -> int | None:
        """Return the DBC's id for a frame: that of its addresses, of any node, or the only one."""
        if not (listed := self._ids.get(_pgn(frame_id))):
            return None
        if fitting := [each for each in listed if _admits(each, frame_id)]:
            return min(fitting, key=lambda each: addresses(each).count(_NULL_ADDRESS))
        is_standard = _pdu_format(frame_id) not in _PROPRIETARY
        return listed[0] if len(listed) == 1 and is_standard else None


def addresses(frame_id: int) -> tuple[int, ...]:
    """Return the sender's address, and then the receiver's if the id has one."""
    sender, receiver = frame_id & 0xFF, frame_id >> 8 & 0xFF
    return (sender,) if _pdu_format(frame_id) >= _FIRST_BROADCAST else (sender, receiver)


def route(frame_id: int) -> str:
    """Spell out an id's addresses, like `from 0x03 to 0x00`."""
    return "from " + " to ".join(f"0x{address:02X}" for address in addresses(frame_id))


def _admits(listed: int, frame_id: int) -> bool:
    pairs = zip(addresses(listed), addresses(frame_id), strict=True)
    return all(own in (theirs, _NULL_ADDRESS) for own, theirs in pairs)


def _pdu_format(frame_id: int) -> int:
    return frame_id >> 16 & 0xFF


def _pgn(frame_id: int) -> int:
    return frame_id >> 8 & (0x3FFFF if _pdu_format(frame_id) >= _FIRST_BROADCAST else 0x3FF00)
