"""The channels of a ROS topic, and which of them each message is a sample of.

Several nodes may publish their own joints on one topic, and each transform has its own frame and
stamp. Channels that always come together are one signal.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from slopeline.errors import Malformed, SettingError, printable, suggest
from slopeline.formats.messages import ros
from slopeline.formats.messages.signals import Sample, Signal
from slopeline.frame import MAX_CHANNELS
from slopeline.ingest.fields import ABSENT, ChannelFields, Fields, flatten, header_stamp

_MOST_FORMS = 4096


class _Piece(NamedTuple):
    """A message, or one of its transforms."""

    frame: str | None
    parent: str
    content: Any
    stamp: int


class RosChannels:
    """Maps messages to channels. Call `learn` on some, then `settle`, and then `samples`."""

    def __init__(self, kind: str, definitions: ros.Definitions, columns: Sequence[str]) -> None:
        self.names: tuple[str, ...] = ()
        self.signals: list[Signal] = []
        self.has_stamps = False
        self.varies = kind in (ros.JOINT_STATE, *ros.TRANSFORMS)
        """Whether a later message may bring other channels than the first."""
        self._kind, self._definitions, self._columns = kind, definitions, tuple(columns)
        self._forms: dict[Hashable, tuple[_Piece, list[str]]] = {}  # an example, and its names
        self._places: dict[str, str] = {}  # the frame that first stood at each place in the list
        self._finders: dict[str | None, list[tuple[Signal, ChannelFields]]] = {}
        self._absent: list[str] = []
        self._lengths: set[tuple[int, ...]] = set()  # of the lists in the messages so far

    @property
    def forms(self) -> int:
        """How many sets of joints, or frames, it has seen."""
        return len(self._forms)

    @property
    def offered(self) -> list[str]:
        return list(dict.fromkeys(name for _, names in self._forms.values() for name in names))

    def separate_publishers(self) -> int:
        """Count the sets of joints that share none with each other. Other types count as one."""
        groups: list[set[str]] = []
        for piece, _ in self._forms.values() if self._kind == ros.JOINT_STATE else ():
            joints = set(piece.content.name)
            merged = joints.union(*(group for group in groups if group & joints))
            groups = [*(group for group in groups if not group & joints), merged]
        return max(len(groups), 1)

    def learn(self, message: Any) -> None:
        """Raises Malformed."""
        for place, piece in enumerate(self._pieces(message)):
            self.has_stamps |= bool(piece.stamp)
            form: Hashable = piece.frame
            if piece.frame is not None:
                self._places.setdefault(f"transforms.{place}.transform", piece.frame)
            elif self._kind == ros.JOINT_STATE:
                lists = message.position, message.velocity, message.effort
                form = frozenset(message.name), *map(len, lists)
            elif (form := _lengths_in(message)) in self._lengths:
                return
            elif len(self._lengths) < _MOST_FORMS:
                self._lengths.add(form)
            if form not in self._forms and len(self._forms) < _MOST_FORMS:
                find = ros.all_names if self._columns else ros.usual_names
                names = find(self._kind, self._fields(piece, ()))
                if names and (self.varies or not set(names) <= set(self.offered)):
                    self._forms[form] = piece, names

    def settle(self, topic: str) -> None:
        """Fix the channels from what is learnt so far. It can be repeated. Raises SettingError."""
        if not 0 < len(names := self._columns or tuple(self.offered)) <= MAX_CHANNELS:
            problem = f"{topic!r} must give 1 to {MAX_CHANNELS} numbers. Name some, or a `topic`."
            raise SettingError("columns", problem)
        self.names, self.signals, self._finders = names, [], {}
        keys = ChannelFields([self._by_frame(name) for name in names])
        homes: list[list[int]] = [[] for _ in names]  # the forms that have each channel
        pieces = [piece for piece, _ in self._forms.values()]
        for form, piece in enumerate(pieces):
            for channel, value in enumerate(keys.row(self._fields(piece, names))):
                homes[channel] += [form] * isinstance(value, int | float)
        together: dict[tuple[int, ...], list[int]] = {}
        for channel, forms in enumerate(homes):
            together.setdefault(tuple(forms), []).append(channel)
        self._absent = [names[channel] for channel in together.pop((), [])]
        for shared, channels in together.items():
            self.signals.append(signal := tuple(channels))
            finder = ChannelFields([keys.keys[channel] for channel in channels])
            self._finders.setdefault(pieces[shared[0]].frame, []).append((signal, finder))

    def lacks(self, topic: str) -> str | None:
        """Return an error message if one of the `columns` was in none of the messages."""
        if not self._absent:
            return None
        name = self._absent[0]
        return printable(f"{topic} has no number {name!r}. {suggest(name, self.offered)}")

    def samples(self, message: Any) -> list[Sample]:
        """Raises Malformed."""
        found: list[Sample] = []
        for piece in self._pieces(message):
            if finders := self._finders.get(piece.frame):
                fields = self._fields(piece, self.names)
                for signal, finder in finders:
                    row = finder.row(fields)
                    if not all(value is ABSENT for value in row):
                        values = [v if isinstance(v, int | float) else np.nan for v in row]
                        found.append((signal, piece.stamp, values, piece.parent))
        return found

    def _pieces(self, message: Any) -> Iterator[_Piece]:
        if message is None:
            raise Malformed("it is not of its topic's type, or the bag lacks that type")
        if self._kind not in ros.TRANSFORMS:
            frame = getattr(getattr(message, "header", None), "frame_id", "")
            yield _Piece(
                None, frame if isinstance(frame, str) else "", message, self._stamp(message)
            )
            return
        for each in message.transforms:
            frames = each.child_frame_id.lstrip("/"), each.header.frame_id.lstrip("/")
            yield _Piece(*frames, each.transform, self._stamp(each))

    def _stamp(self, message: Any) -> int:
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        if not hasattr(stamp, "__msgtype__"):
            return 0
        return header_stamp({"header": {"stamp": ros.as_map(stamp, self._definitions)}}) or 0

    def _fields(self, piece: _Piece, columns: Sequence[str]) -> Fields:
        if piece.frame is not None:
            return flatten({piece.frame: ros.as_map(piece.content, self._definitions)})
        return flatten(ros.as_map(piece.content, self._definitions, columns), most=np.inf)

    def _by_frame(self, name: str) -> str:
        """Replace an index in the list of transforms by the frame that first stood there."""
        place = ".".join(name.split(".")[:3])
        return self._places[place] + name.removeprefix(place) if place in self._places else name


def _lengths_in(value: Any) -> tuple[int, ...]:
    """Return the lengths of a message's lists, capped at the most channels."""
    if hasattr(value, "__msgtype__"):
        return tuple(n for field in vars(value).values() for n in _lengths_in(field))
    if isinstance(value, list | np.ndarray):
        return min(len(value), MAX_CHANNELS + 1), *(_lengths_in(value[0]) if len(value) else ())
    return ()
