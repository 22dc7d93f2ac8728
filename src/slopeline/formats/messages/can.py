"""Decodes CAN frames into samples with a DBC file. Each message has its own timing."""

import logging
import re
from collections.abc import Callable, Sequence
from math import inf, nan
from pathlib import Path
from typing import Any

from slopeline.errors import Malformed, SettingError, log, printable, suggest
from slopeline.extras import require
from slopeline.formats.messages import j1939
from slopeline.formats.messages.can_signals import (
    Multiplexers,
    Page,
    SignalReader,
    flaw_in,
    is_selected,
    page_of,
)
from slopeline.formats.messages.signals import LostSample, Sample, Signal
from slopeline.frame import MAX_CHANNELS
from slopeline.ingest.units import LIMIT

_MAX_DBC = 16 << 20  # bytes
_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # that a frame can have
_NO_VALUE = re.compile(r"sna|n/?a|(signal.?)?(not.?|un)available|invalid|error", re.I)
_LISTED = 12  # ids

Id = tuple[int, bool]  # the number, and whether it is an extended one


class _Group:
    """The signals of a message that always come together: all, unless it is multiplexed."""

    def __init__(self, page: Page) -> None:
        self.page = page
        self.layouts: list[Any] = []
        self.signal: Signal = ()  # until it has been seen, as are the rest
        self.reader = SignalReader((), 0)
        self.limits: list[tuple[int, float, float, list[float]]] = []


class _Message:
    """A message of the DBC file, and the groups of its signals that are wanted."""

    def __init__(self, layout: Any, groups: list[_Group], is_j1939: bool) -> None:
        self.layout, self.groups, self.is_j1939 = layout, groups, is_j1939
        self.name: str = layout.name
        self.length: int = layout.length
        self.longest: int = next((n for n in _LENGTHS if n >= layout.length), 64)
        """The bytes in a frame that holds it, with padding."""
        self.followed: int | None = None
        """For J1939, an id of the one sender whose frames are taken."""
        self.refusal: str | None = None
        """What was wrong with the latest frame that it could not read."""
        multiplexers = [each for each in layout.signals if each.is_multiplexer]
        own = (flaw_in(each, self.length) for each in [multiplexers, *(g.layouts for g in groups)])
        self._flaw = next(filter(None, own), None)
        self._multiplexers = Multiplexers(layout) if multiplexers and not self._flaw else None

    @property
    def signals(self) -> list[Signal]:
        return [group.signal for group in self.groups]

    def is_listed(self, frame_id: int) -> bool:
        """Tell whether an id has the very addresses that the DBC file gives."""
        return j1939.addresses(frame_id) == j1939.addresses(self.layout.frame_id)

    def groups_in(self, data: bytes) -> tuple[list[_Group], str | None]:
        """Return those that a frame holds, and any page of it that the DBC file lacks."""
        if self._flaw or len(data) < self.length:
            why = self._flaw or f"it has {len(data)} bytes, not {self.length}"
            self.refusal = f"no {self.name}: {why}"
            raise LostSample(f"it is {self.refusal}. Check the DBC file", self.signals)
        if not self._multiplexers:
            return self.groups, None
        values = self._multiplexers.read(data)
        groups = [group for group in self.groups if is_selected(group.page, values)]
        return groups, self._multiplexers.unknown_page(values)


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
        self._messages: dict[Id, _Message] = {}
        self._other_ids: set[int] = set()
        offered, database = [], _load(dbc)
        j1939_ids = _j1939_ids(database)
        self._parameter_groups = j1939.ParameterGroups(sorted(j1939_ids))
        for message in database.messages:
            groups: dict[Page, _Group] = {}
            for each in message.signals:
                offered.append(name := f"{message.name}.{each.name}")
                if name in columns or not columns:
                    groups.setdefault(page := page_of(each), _Group(page)).layouts.append(each)
            if groups:
                key = message.frame_id, message.is_extended_frame
                is_j1939 = message.is_extended_frame and message.frame_id in j1939_ids
                self._messages[key] = _Message(message, list(groups.values()), is_j1939)
        if not offered:
            raise SettingError("dbc", f"{dbc} describes no signals. Check the file.")
        for name in (name for name in columns if name not in offered):
            problem = f"{dbc} has no signal {name!r}. {suggest(name, offered)}"
            raise SettingError("columns", printable(problem))

    def pages(self, frame: Any) -> tuple[Any, ...]:
        """Return the name of a frame's message, and its pages. Raises Malformed."""
        if not (known := self._look_up(frame)):
            return ()
        return known.name, *(group.page for group in known.groups_in(bytes(frame.data))[0])

    def is_by_pgn(self, frame: Any) -> bool:
        """Tell whether a frame is a J1939 message with other addresses than the DBC file's."""
        known = self._look_up(frame)
        return bool(known and not known.is_listed(frame.arbitration_id))

    def samples(self, frame: Any) -> list[Sample]:
        if not (known := self._look_up(frame)):
            return []
        if known.is_j1939 and not self._follows(known, frame.arbitration_id):
            return []
        groups, unknown_page = known.groups_in(data := bytes(frame.data))
        if unknown_page:
            what = f"{known.name} has a page that the DBC file lacks: {unknown_page}."
            self._report("unknown_pages", f"{what} To read its signals, add them to the file.")
        if len(data) > known.longest:
            what = f"{known.name} has {len(data)} bytes, not {known.length}."
            self._report("doubtful_length", f"{what} If that is no padding, the DBC file is wrong.")
        # As a float, a date is no finer than a microsecond.
        stamp = round(frame.timestamp * 1e6) * 1000 if abs(frame.timestamp) < LIMIT else LIMIT
        samples: list[Sample] = []
        for group in groups:
            signal = group.signal or self._add(known, group)
            values = group.reader.read(data)
            for place, low, high, codes in group.limits:
                if not low <= values[place] <= high or values[place] in codes:
                    what = f"{self.names[signal[place]]!r} is {values[place]:g}"
                    why = "which the DBC file rules out, and counts as missing."
                    self._report("out_of_range", f"{what}, {why}")
                    values[place] = nan
            samples.append((signal, stamp, values, None))
        return samples

    def _follows(self, message: _Message, frame_id: int) -> bool:
        """Keep a J1939 message to one sender: the DBC file's, or else the first that is heard."""
        if (followed := message.followed) is None:
            followed = message.followed = frame_id
            if not message.is_listed(frame_id):
                log.info(
                    "%s is matched by its PGN, %s.", printable(message.name), j1939.route(frame_id)
                )
        if j1939.addresses(frame_id) == j1939.addresses(followed):
            return True
        if message.is_listed(followed):
            return False
        ours, theirs = j1939.route(followed), j1939.route(frame_id)
        if message.is_listed(frame_id):
            message.followed = frame_id
            why = f"{message.name} now comes {theirs}, as in the DBC file. So far it was {ours}"
            raise LostSample(why, message.signals, breaks=True)
        self._report(
            "other_senders",
            f"{message.name} is read {ours}, and left out {theirs}. To choose, or to read both, "
            "give each a message with its own address in the DBC file.",
        )
        return False

    def _look_up(self, frame: Any) -> _Message | None:
        if frame.is_error_frame:
            raise Malformed("it is an error frame. Check the bit rate and the bus's termination")
        known = self._messages.get((frame.arbitration_id, frame.is_extended_id))
        if not known and frame.is_extended_id:
            listed = self._parameter_groups.match(frame.arbitration_id)
            known = None if listed is None else self._messages.get((listed, True))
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
        if refusal := next(filter(None, (each.refusal for each in self._messages.values())), None):
            others += f" One with a known id is {refusal}."
        return f"no frame {what}.{others} Check the DBC file, and the device's node id."

    def has_fd_messages(self) -> bool:
        """Tell whether a wanted message is a CAN FD one."""
        return any(each.layout.is_fd for each in self._messages.values())

    def _add(self, message: _Message, group: _Group) -> Signal:
        names = [f"{message.name}.{each.name}" for each in group.layouts]
        if not self._columns:
            if len(self.names) + len(names) > MAX_CHANNELS or set(names) & set(self.names):
                why = f"there is no room for {names[0]!r}. Choose some `columns`"
                raise LostSample(why, message.signals)
            self.names += tuple(names)
        layouts = dict(zip(map(self.names.index, names), group.layouts, strict=True))
        group.signal = tuple(sorted(layouts))
        ordered = [layouts[channel] for channel in group.signal]
        group.reader = SignalReader(ordered, message.length)
        group.limits = [(k, *own) for k, own in enumerate(map(_limits_of, ordered)) if own]
        self.signals = [*self.signals, group.signal]
        return group.signal


def _limits_of(signal: Any) -> tuple[float, float, list[float]] | None:
    """Return a signal's range and its codes for "no value", if it has either."""
    named = (signal.choices or {}).items()
    codes = [raw * signal.scale + signal.offset for raw, n in named if _NO_VALUE.fullmatch(str(n))]
    low, high, slack = signal.minimum or 0, signal.maximum or 0, abs(signal.scale) / 2
    if low < high:
        return low - slack, high + slack, codes
    return (-inf, inf, codes) if codes else None


def _j1939_ids(database: Any) -> set[int]:
    """Return the ids that are J1939's, by their `VFrameFormat` or the file's `ProtocolType`."""
    stated = database.dbc.attributes.get("ProtocolType")
    defined = database.dbc.attribute_definitions.get("ProtocolType")
    protocol = stated.value if stated else defined and defined.default_value
    is_all = protocol == "J1939" and "VFrameFormat" not in database.dbc.attribute_definitions
    extended = (message for message in database.messages if message.is_extended_frame)
    return {message.frame_id for message in extended if is_all or message.protocol == "j1939"}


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
