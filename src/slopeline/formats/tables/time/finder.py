"""Finds the time column and its unit, or says which setting would tell."""

import re
from fractions import Fraction
from statistics import median_low

from slopeline.errors import SettingError
from slopeline.formats.tables.axis import TIME, Axis
from slopeline.formats.tables.cells import quoted
from slopeline.formats.tables.layout import Layout
from slopeline.formats.tables.reader import Request
from slopeline.formats.tables.time.candidates import header_stamp, likeliest, named, no_time
from slopeline.formats.tables.time.dates import HHMMSS
from slopeline.formats.tables.time.rate_checks import (
    is_far_slower,
    is_rounded,
    tick_by_count,
    unit_by_rate,
    usual_unit,
)
from slopeline.formats.tables.time.resolution import OLD_STRETCH, check_resolution, stretch_advice
from slopeline.formats.tables.time.stamp_column import (
    StampColumn,
    column_pair,
    counter_clock,
    epoch_unit,
)
from slopeline.formats.tables.time.stamps import TimeColumn
from slopeline.formats.tables.time.stated import StatedRate, stated_rate
from slopeline.frame import SECOND
from slopeline.ingest.time_names import (
    is_bare_unit,
    states_a_unit,
    time_rank,
    time_unit_in,
)
from slopeline.ingest.units import MAX_RATE

_UNIT_NAMES: dict[Fraction | int, str] = {
    1: "nanoseconds",
    10**3: "microseconds",
    10**6: "milliseconds",
    SECOND: "seconds",
    60 * SECOND: "minutes",
    3600 * SECOND: "hours",
}
_SPREADSHEET_DAYS = range(36_892, 54_789)  # the years 2001 to 2049
_ROUND_SECONDS = 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600
_UNIT_SETTING = re.compile(r"\W*time(?:stamp)?[ _]?units?\W+(\w+)\W*", re.I)


class TimeFinder:
    """Sets `clock` to the time column, or to None if a sample rate replaces it.

    `even_rate` is the file's stated rate in Hz, if the samples should be spaced by it.
    """

    def __init__(self, layout: Layout, file: str, request: Request, merged: bool) -> None:
        self._layout, self._file, self._merged = layout, file, merged
        self._stretch = abs(request.stretch or Fraction(1))
        self._can_stretch = request.stretch is not None
        self._tick = request.tick
        self.rate = request.rate and float(Fraction(str(request.rate)) * self._stretch)
        self.axis = TIME
        self._column: StampColumn | None = None  # the last that was examined
        self.clock: TimeColumn | None = None
        self.even_rate: float | None = None
        self.not_channels: set[int] = set()
        self.warnings: list[str] = []
        self.choice = f"There is no time column, so rows are taken at {self._hz(self.rate or 0)}."
        stated = stated_rate(layout.settings)
        self._is_named = request.time is not None
        if request.axis is not None:
            self._use_axis(named(layout, file, "axis", request.axis))
        elif request.time is not None:
            self._use_column(named(layout, file, "time", request.time), sure=True)
        else:
            found = likeliest(layout, file, self.rate, bool(stated), merged)
            if not merged and (stamp := header_stamp(layout, found)):
                self.not_channels |= {found[0].index} if found and found[1] else set()
                found = stamp, True
            if stated and not (self.rate or self._tick):
                self._use_column_or_rate(stated, found)
            elif found:
                self._use_column(*found)
        if self.clock is None and not self.even_rate:
            coarse = self._coarse_time()
            if not self.rate:
                raise self._too_coarse(coarse) if coarse else no_time(layout, file)
            self.not_channels |= {coarse.index} if coarse else set()
            if stated:
                self._check_rate(stated, self.rate)
        self._check_resolution(request.stretch, stated)

    def _check_resolution(self, stretch: Fraction | None, stated: StatedRate | None) -> None:
        rate, tick, column = self.rate or self.even_rate, Fraction(1), None
        if self.clock and self.clock.tick_ns:  # dates are whole nanoseconds
            tick, column = self.clock.tick_ns, self._column
            if not column or column.index != self.clock.column:
                column = StampColumn(self._layout, self.clock.column)
        if stated and tick == stated.step and stated.rate > MAX_RATE:  # it counts samples
            rate = rate or stated.rate
        check_resolution(column, tick, rate, self.axis, stretch, self._file)

    def _hz(self, rate: float) -> str:
        """Spell a rate per second of the pipeline, as all its messages do."""
        return f"{float(rate / self._stretch):g} Hz"

    def _use_axis(self, column: StampColumn) -> None:
        if column.dates:
            raise SettingError("axis", f"{quoted(column.name)} holds dates. Name it with `time`.")
        self.axis = Axis(column.name, column.unit_text or column.name)
        self.clock = TimeColumn(column.index, Fraction(SECOND), column.marks)
        self.not_channels.add(column.index)
        self.choice = (
            f"The axis is column {quoted(column.name)}, so derivatives are per {self.axis.unit}."
        )

    def _use_column_or_rate(
        self, stated: StatedRate, found: tuple[StampColumn, bool] | None
    ) -> None:
        """Choose between a time column and a stated rate. A column of a known unit wins."""
        column, sure = found or (None, False)
        if column and not sure and not self._layout.header[column.index]:
            # A count from 0 or 1 is an index. Any other that steps by the period is a clock.
            unit = usual_unit(column, stated.step, 1.02) if column.positive_steps else None
            if unit and unit < SECOND and not (column.counts_rows and column.values[0] <= 1):
                self._tick = Fraction(unit)
            else:
                column = self._if_it_fits(column, stated)
        # Whole ticks of a fast counter may be written like 100.0, and so pass for seconds.
        is_count = column and column.is_whole and not states_a_unit(column.name + column.unit)
        if column and not (is_count and not column.dates and is_far_slower(column, stated)):
            try:
                self._use_column(column, sure)
            except SettingError as error:
                if error.key != "time_unit":
                    raise
            if self.clock:
                tick = self.clock.tick_ns
                # In a merged log, the rate is that of the rows, and of no signal for certain.
                least = stated.step / 1000 if self._merged else 1
                if tick and not self.clock.part and is_rounded(column, tick, stated, least):
                    self.even_rate = stated.rate
                    self.choice += (
                        f" It is rounded, so samples are taken at {self._hz(stated.rate)}."
                    )
                return
        self.clock = counter_clock(self._layout, stated)
        if column and column.positive_steps:
            self.not_channels.add(column.index)
            self.clock = self.clock or self._by_stated_rate(column, stated)
        self.not_channels |= {part.column for part in self.clock.parts} if self.clock else set()
        is_even = stated.rate / self._stretch <= MAX_RATE or not self.clock
        self.even_rate = stated.rate if is_even else None
        self.choice = f"Samples are taken at {self._hz(stated.rate)}, by its {quoted(stated.key)}"
        counted = self.clock and quoted(self._layout.names[self.clock.column])
        self.choice += f", and counted by column {counted}." if counted else "."

    def _if_it_fits(self, column: StampColumn, stated: StatedRate) -> StampColumn | None:
        """Accept a nameless first column as the time if its steps match the stated rate."""
        off = abs(median_low(column.positive_steps or [Fraction(0)]) * SECOND / stated.step - 1)
        if off >= 0.25:
            return None
        if off > 0.02 and not is_rounded(column, Fraction(SECOND), stated, 0):
            self.warnings.append(
                f"its first column is taken for the time, but steps {float(off):.0%} off its "
                f"{quoted(stated.key)}. If it is the time, name it with `time` (--time). If it "
                "is a channel, add a header."
            )
        return column

    def _by_stated_rate(self, column: StampColumn, stated: StatedRate) -> TimeColumn:
        """Infer a column's unit from the stated rate: a standard unit, or one sample period."""
        tick = stated.step if column.counts_rows else usual_unit(column, stated.step, 1.1)
        if not tick:
            hint = f" No usual unit agrees with its {quoted(stated.key)}, {self._hz(stated.rate)}."
            raise self._ambiguous(column, hint)
        return TimeColumn(column.index, Fraction(tick), column.marks)

    def _check_rate(self, stated: StatedRate, rate: float) -> None:
        """Warn if `rate`, which overrides the file's stated rate, differs from it."""
        if stated.rate > MAX_RATE and abs(stated.rate / OLD_STRETCH / rate - 1) <= 1e-3:
            count = counter_clock(self._layout, stated)
            self.not_channels |= {part.column for part in count.parts} if count else set()
        elif abs(stated.rate / rate - 1) > 1e-3:
            self.warnings.append(
                f"its {quoted(stated.key)} means {self._hz(stated.rate)}, but `rate` is "
                f"{self._hz(rate)}. Leave `rate` (--rate) out, unless the file is wrong."
            )

    def _coarse_time(self) -> StampColumn | None:
        """Return the first column if it is a time with too few digits to tell its rows apart."""
        column = StampColumn(self._layout, 0)
        is_time = is_bare_unit(column.unit) and column.positive_steps and min(column.steps) == 0
        return column if is_time and not column.is_increasing else None

    def _too_coarse(self, column: StampColumn) -> SettingError:
        rises = [k for k, step in enumerate(column.steps) if step]
        first, last = (rises[0], rises[-1]) if len(rises) > 1 else (0, len(column.steps))
        span = (column.values[last] - column.values[first]) * (column.stated_unit or SECOND)
        rate = float(f"{float((last - first) * SECOND / (span or 1)):.3g}")
        cure = f"Set `rate` (--rate) to {rate:g}."
        if rate > MAX_RATE and not self._can_stretch:
            cure = stretch_advice("rate", rate / OLD_STRETCH)
        return SettingError(
            "rate",
            f"the times in column {quoted(column.name)} of {self._file} have too few digits, and "
            f"repeat. They suggest about {self._hz(rate)}; check that against the instrument. "
            f"{cure}",
        )

    def _use_column(self, column: StampColumn, sure: bool) -> None:
        name, self._column = quoted(column.name), column
        if parts := column_pair(self._layout, column.index):
            self._use_two_columns(*parts)
        elif self._is_other_quantity(column):
            self._use_axis(column)
        elif len(column.steps) > 2 and max(column.steps) <= 0 > min(column.steps) and sure:
            raise SettingError(
                "time",
                f"the time runs backward in column {name} of {self._file}. Sort the rows with "
                "the oldest first, or name another column with `time` (--time).",
            )
        elif column.dates:
            self.clock = TimeColumn(column.index, None, order=self._date_order(column))
            self.choice = f"Time is column {name}, as dates or times of day."
            if not self.clock.order:
                self.warnings.append(
                    f"the day and month in {quoted(column.cells[0])} are ambiguous, so only the "
                    "time of day is used. For whole dates, save them as ISO 8601."
                )
        elif column.is_hhmmss and not (self._tick or column.stated_unit):
            self.clock = TimeColumn(column.index, None, order=HHMMSS)
            self.choice = f"Time is column {name}, as hhmmss."
        elif found := self._unit(column, sure):
            tick, reason = found
            unit = _UNIT_NAMES.get(tick) or f"ticks of {float(tick / SECOND):g} s"
            self.clock = TimeColumn(column.index, Fraction(tick), column.marks)
            self.choice = f"Time is column {name}, in {unit}{reason}."
            if column.values and abs(median_low(column.values)) * tick >= 2**63:
                raise SettingError(
                    "time_unit",
                    f"in {unit}, column {name} of {self._file} is beyond the limit of 292 years "
                    "from zero. Set `time_unit` (--time-unit) to the unit that it really has.",
                )
        elif self.rate and not sure:
            return
        elif self.rate and column.counts_rows:
            self.choice = (
                f"Column {name} only counts rows, so they are taken at {self._hz(self.rate)}."
            )
        else:
            raise self._ambiguous(column)
        self.not_channels.add(column.index)
        if column.name == "t_ns" and "t" in self._layout.names:
            self.not_channels.add(self._layout.names.index("t"))

    def _is_other_quantity(self, column: StampColumn) -> bool:
        """Tell whether the column that `time` names has a unit such as mm, and no time's name."""
        if not self._is_named or self._tick or self.rate or column.dates or epoch_unit(column):
            return False
        unit, is_fixed = column.unit_text, column.index in self._layout.ticks
        is_time = time_rank(column.name) is not None or column.stated_unit or states_a_unit(unit)
        return bool(unit) and not (is_time or is_fixed or self._unit_in_preamble())

    def _use_two_columns(self, column: StampColumn, other: StampColumn) -> None:
        self.not_channels |= {column.index, other.index}
        self.choice = f"Time is the sum of columns {quoted(column.name)} and {quoted(other.name)}."
        if not other.dates:
            part = TimeColumn(other.index, Fraction(time_unit_in(other.name) or 1), other.marks)
            tick, order = (
                (None, self._date_order(column)) if column.dates else (Fraction(SECOND), "")
            )
            self.clock = TimeColumn(column.index, tick, column.marks, order, part)
        elif not other.date_order and _day_changes_at_gaps(column, other):
            self.clock = TimeColumn(column.index, None)
            self.choice = (
                f"Time is column {quoted(column.name)}, as times of day. The date "
                f"{quoted(other.cells[0])} is ambiguous, and is not used."
            )
        else:
            part = TimeColumn(other.index, None, order=self._date_order(other))
            self.clock = TimeColumn(column.index, None, part=part)

    def _unit(self, column: StampColumn, sure: bool) -> tuple[Fraction | int, str] | None:
        """Return the tick in nanoseconds, and the reason for it as text for the user."""
        if self._tick:
            return self._tick, ""
        if fixed := self._layout.ticks.get(column.index):
            return fixed, ""
        stated = column.stated_unit or self._unit_in_preamble()
        if stated and (sure or not self.rate):
            return stated, ""
        if self.rate and column.positive_steps:
            if tick := unit_by_rate(column, self.rate, sure):
                return tick, ", judging by the rate"
            if not sure or (column.counts_rows and not epoch_unit(column)):
                return None
        if epoch := epoch_unit(column):
            return epoch, " since 1970"
        if self.rate and (tick := tick_by_count(self._layout, column, self.rate)):
            return tick, ", judging by the rate"
        if states_a_unit(column.name) or column.unit.strip("-[]() "):
            return None
        if _may_be_days(column):
            raise self._ambiguous(column, " For a spreadsheet's dates, that is 86400.")
        doubt = "; if that is wrong, set `time_unit` (--time-unit)"
        if self._is_named and time_rank(column.name) is None and not column.is_whole:
            return SECOND, "; if it is no time, name it with `axis` (--axis)"
        if not column.is_whole:
            return SECOND, doubt if column.positive_steps and median_low(
                column.positive_steps
            ) > 1 else ""
        # Seconds by convention, but only for a count from the start. Any other whole numbers are
        # as likely to be a microcontroller's milliseconds.
        by_ones = 1 in column.positive_steps and column.name.lower() in ("t", "time")
        if (by_ones or column.has_decimals) and abs(column.values[0]) <= 100:
            return SECOND, doubt
        return None

    def _unit_in_preamble(self) -> int | None:
        """Return the unit, in ns, from a line of the preamble such as "Time unit: ms"."""
        settings = filter(None, (_UNIT_SETTING.fullmatch(s[:80]) for s in self._layout.preamble))
        return next((time_unit_in(setting[1]) for setting in settings), None)

    def _ambiguous(self, column: StampColumn, hint: str = "") -> SettingError:
        first = ", ".join(number[:30] for number in column.numbers[:3])
        other = "" if self.rate else ", or give the samples a second with `rate` (--rate)"
        if time_rank(column.name) is None:
            hint += " If it is no time, name it with `axis` (--axis)."
        return SettingError(
            "time_unit",
            f"the unit of column {quoted(column.name)} in {self._file} is ambiguous: it starts "
            f"{first}. Set `time_unit` (--time-unit) to s, ms, us, ns or the seconds in one "
            f"tick{other}.{hint}",
        )

    def _date_order(self, column: StampColumn) -> str:
        if not (order := column.date_order) and not column.is_within_a_day:
            raise SettingError(
                "time",
                f"{quoted(column.cells[0])} in column {quoted(column.name)} of {self._file} is "
                "ambiguous or not a real time. Save the stamps as ISO 8601, such as "
                "2024-01-31T12:00:00.5, or name another column with `time` (--time).",
            )
        return order or ""


def _day_changes_at_gaps(time: StampColumn, day: StampColumn) -> bool:
    """Tell whether the date changes only where the time of day steps back, at a gap."""
    changes = zip(time.steps, day.cells, day.cells[1:], strict=False)
    return all(step < 0 for step, before, after in changes if before != after)


def _may_be_days(column: StampColumn) -> bool:
    """Tell whether the values may be a spreadsheet's serial dates, at a plausible sample period."""
    if not column.positive_steps or int(column.values[0]) not in _SPREADSHEET_DAYS:
        return False
    seconds = median_low(column.positive_steps) * 86_400
    return seconds < 1.5 or any(abs(seconds / step - 1) < 0.01 for step in _ROUND_SECONDS)
