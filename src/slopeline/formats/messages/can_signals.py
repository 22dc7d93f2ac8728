"""Where a DBC file's signals lie in a CAN frame, and which of them a frame holds.

cantools reads the file. Its own decoder is not used, as that takes every signal of a frame or none:
it refuses signals that overlap, and a frame with a multiplexer page that the file lacks.
"""

from collections.abc import Callable, Sequence
from typing import Any

Page = tuple[str | None, frozenset[int]]
"""A multiplexer and its values that select some signals. With None, they are in every frame."""

_Unpack = Callable[[bytes], tuple[Any, ...]]


def page_of(signal: Any) -> Page:
    return signal.multiplexer_signal, frozenset(signal.multiplexer_ids or ())


def flaw_in(signals: Sequence[Any], length: int) -> str | None:
    """Say why these signals cannot be read from a message of so many bytes, if they cannot."""
    names = set()
    for signal in signals:
        bits = signal.length
        is_possible = bits in (16, 32, 64) if signal.is_float else bits > 0
        if not (is_possible and 0 <= _first_bit(signal, length) <= 8 * length - bits):
            return f"{signal.name} does not fit its bytes or its type"
        if signal.name in names:
            return f"{signal.name} is the name of two signals"
        names.add(signal.name)
    return None


class SignalReader:
    """Reads some signals of a message of `length` bytes, in the order given."""

    def __init__(self, signals: Sequence[Any], length: int, scaled: bool = True) -> None:
        runs: list[list[Any]] = []  # each has one byte order and no overlap, so one call reads it
        for signal in sorted(signals, key=lambda each: _first_bit(each, length)):
            run = next((run for run in runs if _can_follow(run[-1], signal, length)), None)
            if run is None:
                runs.append(run := [])
            run.append(signal)
        backward = slice(length - 1, None, -1)
        self._runs = [
            (_unpacker(run, length), slice(length) if _is_big_endian(run[0]) else backward)
            for run in runs
        ]
        unpacked = [signal.name for run in runs for signal in run]
        self._order = [unpacked.index(signal.name) for signal in signals]
        self._scales = [
            (place, _exact(signal.scale), _exact(signal.offset))
            for place, signal in enumerate(signals)
            if scaled and (signal.scale, signal.offset) != (1, 0)
        ]

    def read(self, data: bytes) -> list[Any]:
        """Return the values in a frame, which must not be too short."""
        raw: tuple[Any, ...] = ()
        for unpack, order in self._runs:
            raw += unpack(data[order])
        values = [*map(raw.__getitem__, self._order)]
        for place, scale, offset in self._scales:
            values[place] = values[place] * scale + offset
        return values


class Multiplexers:
    """Those of one message. One may itself lie on another's page."""

    def __init__(self, message: Any) -> None:
        self._found: list[tuple[str, Page, SignalReader]] = []  # each after the one that selects it
        self._known: dict[str, set[int]] = {}  # the values that have signals, or a name
        parents: list[str | None] = [None]
        for parent in parents:  # which grows
            for each in message.signals:
                if each.is_multiplexer and each.multiplexer_signal == parent:
                    reader = SignalReader([each], message.length, scaled=False)
                    self._found.append((each.name, page_of(each), reader))
                    self._known[each.name] = set(each.choices or ())
                    parents.append(each.name)
        for name, values in map(page_of, message.signals):
            self._known.get(name or "", set()).update(values)

    def read(self, data: bytes) -> dict[str | None, int]:
        """Return the raw value of each that a frame holds."""
        values: dict[str | None, int] = {}
        for name, page, reader in self._found:
            if is_selected(page, values):
                values[name] = reader.read(data)[0]
        return values

    def unknown_page(self, values: dict[str | None, int]) -> str | None:
        """Name a page that these values select, but that the DBC file lacks."""
        for name, known in self._known.items():
            if known and name in values and values[name] not in known:
                return f"{name} is {values[name]}"
        return None


def is_selected(page: Page, multiplexers: dict[str | None, int]) -> bool:
    return page[0] is None or multiplexers.get(page[0]) in page[1]


def _is_big_endian(signal: Any) -> bool:
    return bool(signal.byte_order == "big_endian")


def _first_bit(signal: Any, length: int) -> int:
    """Count the bits before a signal's highest. A little-endian one is read from the last byte."""
    start: int = signal.start
    return start ^ 7 if _is_big_endian(signal) else 8 * length - start - int(signal.length)


def _can_follow(before: Any, signal: Any, length: int) -> bool:
    end: int = _first_bit(before, length) + before.length
    return before.byte_order == signal.byte_order and end <= _first_bit(signal, length)


def _unpacker(run: list[Any], length: int) -> _Unpack:
    import bitstruct

    form, end = "", 0
    for signal in run:
        first = _first_bit(signal, length)
        kind = "f" if signal.is_float else "s" if signal.is_signed else "u"
        form += f"p{first - end}" * (first > end) + f"{kind}{signal.length}"
        end = first + signal.length
    try:
        import bitstruct.c

        unpack: _Unpack = bitstruct.c.compile(form).unpack
    except (ImportError, NotImplementedError):  # it has no C form here, or a field is too wide
        unpack = bitstruct.compile(form).unpack
    return unpack


def _exact(number: float) -> float:
    """Return a whole number as an int, so that a wide signal keeps every digit."""
    return int(number) if float(number).is_integer() else number
