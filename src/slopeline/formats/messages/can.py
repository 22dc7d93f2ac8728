"""Decodes CAN frames into samples with a DBC file. Each message has its own timing."""

import logging
import re
from collections.abc import Callable, Sequence
from math import inf, nan
from pathlib import Path
from typing import Any

from slopeline.errors import Malformed, SettingError, printable, suggest
from slopeline.extras import require
from slopeline.formats.messages.signals import Sample, Signal
from slopeline.frame import MAX_CHANNELS
from slopeline.ingest.units import LIMIT

_MAX_DBC = 16 << 20  # bytes
_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # that a frame can have
_NO_VALUE = re.compile(r"sna|n/?a|(signal.?)?(not.?|un)available|invalid|error", re.I)
_LISTED = 12  # ids

Id = tuple[int, bool]  # the number, and whether it is an extended one


class _Group:
    """The signals of a message that always come together: all, unless it is multiplexed."""

    def __init__(self) -> None:
        self.keys: list[str] = []
        self.limits: list[tuple[str, float, float, list[float]]] = []
        """For each signal with limits: its name, its range, and its codes for "no value"."""
        self.signal: Signal = ()  # until it has been seen

    def add(self, signal: Any) -> None:
        self.keys.append(signal.name)
        named = (signal.choices or {}).items()
        codes = [
            raw * signal.scale + signal.offset for raw, n in named if _NO_VALUE.fullmatch(str(n))
        ]
        low, high, slack = signal.minimum or 0, signal.maximum or 0, abs(signal.scale) / 2
        if low < high or codes:
            low, high = (low - slack, high + slack) if low < high else (-inf, inf)
            self.limits.append((signal.name, low, high, codes))


class CanDecoder:
    """Channels are called `<message>.<signal>`. Without `columns`, each is added when it is seen.

    It takes python-can's messages.
    """

    def __init__(
        self, dbc: Path, columns: Sequence[str], report: Callable[[str, str], None]
    ) -> None:
        self.names = tuple(columns)
        self.signals: list[Signal] = []
        self._dbc, self._columns, self._report = dbc, columns, report
        self._messages: dict[Id, tuple[Any, list[_Group]]] = {}
        self._other_ids: set[int] = set()
        offered = []
        for message in _load(dbc).messages:
            groups: dict[tuple[Any, ...], _Group] = {}
            for each in message.signals:
                offered.append(name := f"{message.name}.{each.name}")
                if name in columns or not columns:
                    page = each.multiplexer_signal, *(each.multiplexer_ids or ())
                    groups.setdefault(page, _Group()).add(each)
            if groups:
                key = message.frame_id, message.is_extended_frame
                self._messages[key] = message, list(groups.values())
        if not offered:
            raise SettingError("dbc", f"{dbc} describes no signals. Check the file.")
        for name in (name for name in columns if name not in offered):
            problem = f"{dbc} has no signal {name!r}. {suggest(name, offered)}"
            raise SettingError("columns", printable(problem))

    def pages(self, frame: Any) -> tuple[str, ...]:
        """Return names that identify which signals a frame holds. Raises Malformed."""
        known = self._look_up(frame)
        if known and (known[0].is_multiplexed() or len(frame.data) < known[0].length):
            return tuple(_decoded(known[0], frame))
        return (known[0].name,) if known else ()

    def samples(self, frame: Any) -> list[Sample]:
        if not (known := self._look_up(frame)):
            return []
        message, groups = known
        values = _decoded(message, frame)
        if len(frame.data) > next((n for n in _LENGTHS if n >= message.length), 64):
            what = f"{message.name} has {len(frame.data)} bytes, not {message.length}."
            self._report("doubtful_length", f"{what} If that is no padding, the DBC file is wrong.")
        for group in groups:
            for key, low, high, codes in group.limits:
                if key in values and not (low <= values[key] <= high and values[key] not in codes):
                    what = (
                        f"'{message.name}.{key}' is {values[key]:g}, which the DBC file rules out"
                    )
                    self._report("out_of_range", f"{what}, and counts as missing.")
                    values[key] = nan
        # As a float, a date is no finer than a microsecond.
        stamp = round(frame.timestamp * 1e6) * 1000 if abs(frame.timestamp) < LIMIT else LIMIT
        return [
            Sample(g.signal or self._add(message.name, g), stamp, [values[key] for key in g.keys])
            for g in groups
            if g.keys[0] in values
        ]

    def _look_up(self, frame: Any) -> tuple[Any, list[_Group]] | None:
        if frame.is_error_frame:
            raise Malformed("it is an error frame. Check the bit rate and the bus's termination")
        known = self._messages.get((frame.arbitration_id, frame.is_extended_id))
        if not known and len(self._other_ids) <= _LISTED:
            self._other_ids.add(frame.arbitration_id)
        return None if frame.is_remote_frame else known

    def lacks(self) -> str | None:
        seen = {self.names[channel] for signal in self.signals for channel in signal}
        absent = [name for name in self._columns if name not in seen]
        if seen and not absent:
            return None
        what = f"holds {absent[0]!r}" if absent else f"is in {self._dbc}"
        ids = [f"0x{number:03X}" for number in sorted(self._other_ids)[:_LISTED]]
        others = f" Others have the ids {', '.join(ids)}." if ids else ""
        return f"no frame {what}.{others} Check the DBC file, and the device's node id."

    def _add(self, message: str, group: _Group) -> Signal:
        names = [f"{message}.{key}" for key in group.keys]
        if not self._columns:
            if len(self.names) + len(names) > MAX_CHANNELS or set(names) & set(self.names):
                raise Malformed(f"there is no room for {names[0]!r}. Choose some `columns`")
            self.names += tuple(names)
        places = sorted(zip(map(self.names.index, names), group.keys, strict=True))
        group.signal, group.keys = tuple(p for p, _ in places), [key for _, key in places]
        self.signals = [*self.signals, group.signal]
        return group.signal


def _decoded(message: Any, frame: Any) -> Any:
    try:
        return message.decode_simple(bytes(frame.data), decode_choices=False)
    except Exception as error:
        raise Malformed(f"it is no {message.name}: {error}. Check the DBC file") from None


def _load(dbc: Path) -> Any:
    require("can", "can", "cantools")
    import cantools

    for library in "can", "cantools":  # we report their relevant warnings ourselves
        logging.getLogger(library).addHandler(logging.NullHandler())
    try:
        with dbc.open("rb") as file:
            raw = file.read(_MAX_DBC + 1)
    except OSError as error:
        raise SettingError("dbc", f"cannot read {dbc}: {error.strerror}. Check the path.") from None
    if len(raw) > _MAX_DBC:
        raise SettingError("dbc", f"{dbc} is over the limit of {_MAX_DBC >> 20} MiB. Trim it.")
    is_utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    try:
        return cantools.database.load_string(text, "dbc", strict=False)
    except Exception as error:
        why = printable(" ".join(str(error).split())[:200])
        raise SettingError("dbc", f"{dbc} is no DBC file: {why}. Correct it.") from None
