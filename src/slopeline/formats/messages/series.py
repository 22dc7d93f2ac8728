"""Teleplot's series, in which each channel brings its own times."""

from collections.abc import Sequence

from slopeline.errors import Malformed, suggest
from slopeline.formats.messages.lines import Series
from slopeline.formats.messages.signals import Sample, Signal

_MOST = 256  # channels, each of which is filtered by itself


class SeriesDecoder:
    def __init__(self, columns: Sequence[str]) -> None:
        self.names = tuple(columns)
        self.signals: list[Signal] = []
        self._columns = columns
        self._places: dict[str, Signal | None] = {}  # None for one that is not wanted

    def samples(self, message: Series) -> list[Sample]:
        if message.name not in self._places:
            self._add(message.name)
        if (signal := self._places[message.name]) is None:
            return []
        return [(signal, t, (value,), None) for t, value in message.points]

    def lacks(self) -> str | None:
        for name in (name for name in self._columns if name not in self._places):
            return f"no {name!r} has come yet. {suggest(name, self._places)}"
        return None

    def _add(self, name: str) -> None:
        if len(self._places) >= _MOST and name not in self._columns:
            raise Malformed(f"the feed has more than {_MOST} series")
        if not self._columns:
            self.names += (name,)
        self._places[name] = signal = (self.names.index(name),) if name in self.names else None
        if signal:
            self.signals = [*self.signals, signal]
