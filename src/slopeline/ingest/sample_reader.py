"""Which of a message's fields is its time and in what unit, and which are channels."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from slopeline.errors import Malformed, Report, suggest
from slopeline.frame import SECOND
from slopeline.ingest.fields import (
    ABSENT,
    HEADER_STAMP,
    RESERVED,
    ChannelFields,
    Fields,
    Stamp,
    flatten,
    header_stamp,
    stamp_in,
)
from slopeline.ingest.time_names import time_rank, time_unit_in
from slopeline.ingest.units import LIMIT, RECENT, tick_of, to_nanoseconds

_FLOAT_ONLY = {float}
_NUMBERS = int, float, bool
_NANOSECOND = Decimal(1)


class SampleReader:
    """The first sample fixes the channels, unless `columns` lists them.

    The time is the field `time`; or else `t_ns`, `t` or a ROS header's stamp, in that order.
    `on_unit` is told the nanoseconds in one of its ticks.
    """

    def __init__(
        self,
        report: Report,
        columns: Sequence[str] | None = None,
        time: str | None = None,
        time_unit: str | float | None = None,
        on_unit: Callable[[Fraction], None] = lambda tick_ns: None,
    ) -> None:
        self.channels = tuple(columns or ())
        self.time_field = None if time in ("t", "t_ns") else time
        self.by_header: bool | None = None
        """Whether a header's stamp is the time. None until that is decided."""
        self._report = report
        self._on_unit = on_unit
        self._chosen = bool(columns)
        self._fields = ChannelFields(self.channels)
        self._width = -1  # how many keys an ordinary message has
        stated = tick_of(time_unit) if time_unit else time_unit_in(self.time_field or "")
        self._unit_is_known = bool(stated)
        self._set_tick(Fraction(stated or SECOND))

    @property
    def is_plain(self) -> bool:
        """Whether `t` in seconds, and each channel under its own name, are all there is to it."""
        renamed = tuple(self._fields.keys) != self.channels
        return self._tick == SECOND and not (self.time_field or self.by_header or renamed)

    def time(self, message: Mapping[str, Any]) -> int | None:
        """Return a message's time in nanoseconds, if it has one. Raises Malformed."""
        if self.time_field:
            fields = flatten(message).values
            if (value := fields.get(self.time_field)) is None:
                hint = suggest(self.time_field, fields)[:-1]
                raise Malformed(f"it has no time field {self.time_field!r}. {hint}")
        elif (value := message.get("t_ns")) is not None:
            stamp = None if type(value) is int else stamp_in(value)
            return to_nanoseconds(stamp.ns if stamp else value, _NANOSECOND)
        elif (value := message.get("t")) is None:
            if not self.by_header or (ns := header_stamp(message)) is None:
                return None
            value = Stamp(ns)
        return self.nanoseconds(value)

    def nanoseconds(self, value: Any) -> int:
        """Return the time that a value of the time field stands for."""
        if type(value) is not float and (
            stamp := value if type(value) is Stamp else stamp_in(value)
        ):
            return to_nanoseconds(stamp.ns, _NANOSECOND)
        if not self._unit_is_known:
            self._find_unit(value)
        return to_nanoseconds(value, self._tick)

    def row(self, message: Mapping[str, Any]) -> list[Any]:
        """Return each channel's number, or NaN. Raises Malformed."""
        row = list(map(message.get, self.channels))
        if len(message) == self._width and set(map(type, row)) == _FLOAT_ONLY:
            return row
        return self._unusual_row(message)

    def keep_to(self, channels: tuple[str, ...]) -> None:
        """Fix the channels, if the first samples came another way."""
        if not self.channels:
            self.channels, self._fields = channels, ChannelFields(channels)

    def likely_time(self) -> str | None:
        """Return a channel whose name says that it is a time."""
        return next((name for name in self.channels if (time_rank(name) or 9) <= 4), None)

    def _set_tick(self, tick: Fraction) -> None:
        self._on_unit(tick)
        self._tick = Decimal(tick.numerator) / tick.denominator

    def _find_unit(self, first: Any) -> None:
        """Choose seconds, unless that is out of range and another unit gives a recent date."""
        if type(first) in (int, float, Decimal) and first == first:
            ticks = (SECOND,) if -LIMIT / SECOND < first < LIMIT / SECOND else (10**6, 1000, 1)
            for tick in ticks:
                if tick == SECOND or RECENT.start // tick <= first < RECENT.stop // tick:
                    self._set_tick(Fraction(tick))
                    self._unit_is_known = True

    def _unusual_row(self, message: Mapping[str, Any]) -> list[Any]:
        """Read the first sample, or one with integers, nesting, or other fields than usual."""
        fields = flatten(message)
        self._set_aside_time(fields)
        channels, finder = self.channels, self._fields
        if not channels:
            numbered = fields.numbered().items()
            channels = tuple(name for name, v in numbered if v is None or type(v) in _NUMBERS)
            finder = ChannelFields(channels)
        row = finder.row(fields)
        if all(value is ABSENT for value in row):
            if not channels:
                raise Malformed("it has no numbers")
            hint = suggest(channels[0], fields.values).rstrip(".")
            raise Malformed(f"it has no field {channels[0]!r}. {hint}")
        self.channels, self._fields, self._width = channels, finder, len(message)
        if not self._chosen and (new := self._new_numbers(fields)):
            self._width = -1
            self._report(
                "ignored_fields",
                f"ignoring {min(new)!r}, as the first sample lacked it. Set `columns` to take it.",
            )
        return [self._number(name, value) for name, value in zip(channels, row, strict=True)]

    def _set_aside_time(self, fields: Fields) -> None:
        taken = [name for name in (*RESERVED, self.time_field) if name]
        nested = [name for name in taken if type(fields.values.get(name)) is Stamp]
        if self.by_header:
            nested.append(HEADER_STAMP.partition(".")[0])
        if nested and not self._chosen:
            prefixes = tuple(f"{name}." for name in nested)
            taken += [name for name in fields.values if name.startswith(prefixes)]
        for name in taken:
            fields.values.pop(name, None)

    def _new_numbers(self, fields: Fields) -> set[str]:
        known = {*self._fields.keys, *(() if fields.has_names else self.channels)}
        return {k for k, v in fields.values.items() if type(v) in _NUMBERS and k not in known}

    def _number(self, name: str, value: Any) -> Any:
        if type(value) not in _NUMBERS:
            if value is not None and value is not ABSENT:
                self._report("bad_values", f"{name!r} is {value!r:.40}, which counts as missing.")
            return np.nan
        return value
