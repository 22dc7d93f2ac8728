"""Converts LabVIEW's .lvm, line for line, to a plain table with one header and a time column."""

import re
from collections.abc import Iterable, Iterator

from slopeline.errors import SlopelineError
from slopeline.formats.tables.time.dates import read_date
from slopeline.formats.tables.time.segments import Segments

FIRST_WORDS = "LabVIEW Measurement"
REMARKS = "Comment"  # the last column

_FIRST_KEY = re.compile(r"(?:Writer_Version|Separator|X_Columns|X_Value)([,;\t])")
_HEADER_LINE = re.compile(r"\*|(?!NaN\b|Inf\b)[A-Za-z]")


class LabView:
    """Converts lines. A segment may have its own header, and times given by X0 and Delta_X."""

    def __init__(self, file: str) -> None:
        self.delimiter = "\t"
        self._file = file
        self._count = 0  # lines
        self._settings: dict[str, list[str]] = {}
        self._names: list[str] = []
        self._special = False
        self._clocks: list[tuple[float, float]] = []  # start and period: per channel, or one
        self._row = 0  # within the segment
        self._began: int | None = None  # the first segment's date and time
        self._segments = Segments(0)

    def translate(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            self._count += 1
            line = line.replace('"', "")
            if self._special or not self._names or _HEADER_LINE.match(line):
                yield self._header_line(line)
            elif not line.strip(",; \t"):
                yield ""
            else:
                line = line.replace(",", ".") if self.delimiter != "," else line
                yield self._with_times(line) if self._clocks else line

    def _header_line(self, line: str) -> str:
        if not self._names and (match := _FIRST_KEY.match(line)):
            self.delimiter = match[1]
        key, *cells = (cell.strip() for cell in line.split(self.delimiter))
        if key in ("***Start_Special***", "***End_Special***"):
            self._special = "Start" in key
        if self._special or key != "X_Value":
            if not self._special and len(self._settings) < 100:
                self._settings[key] = cells
            return ""
        names = list(filter(None, cells))
        if self._settings.get("X_Columns", [])[:1] == ["No"]:
            self._start_clocks()
        if not self._names:
            self._names = names
            if len(self._clocks) > 1:
                clocked = (f"X_Value{self.delimiter}{name}" for name in cells[: len(self._clocks)])
                return self.delimiter.join(clocked)
            return line
        if names != self._names:
            raise self._error("a segment has other channels than the first. Split the file there.")
        return ""

    def _start_clocks(self) -> None:
        steps, starts = self._numbers("Delta_X"), self._numbers("X0")
        if not steps or not all(1e-15 <= step < 1e9 for step in steps):
            raise self._error("there are no times, and no Delta_X. Save it with X columns.")
        clocks = list(zip(starts + [0.0] * len(steps), steps, strict=False))
        stamp = " ".join((self._settings.get(key) or [""])[0] for key in ("Date", "Time"))
        began = read_date(stamp, "mdy")
        if not self._names:
            self._began = began
        elif clocks[0][0] <= self._clocks[0][0] and began and self._began:  # X0 starts afresh
            # The channels may differ in length, but the fastest has a value in each row.
            last_step = min(step for _, step in self._clocks)
            shift = self._segments.place((began - self._began) / 1e9, self._row, last_step)
            clocks = [(start + shift, step) for start, step in clocks]
        if len(set(clocks)) == 1 and len(self._clocks) <= 1:
            clocks = clocks[:1]
        if self._names and len(clocks) != len(self._clocks):
            raise self._error("a segment has other steps than the first. Split the file there.")
        self._clocks, self._row = clocks, 0

    def _numbers(self, key: str) -> list[float]:
        try:
            return [float(cell.replace(",", ".")) for cell in self._settings.get(key, ()) if cell]
        except ValueError:
            raise self._error(f"{key} above it is not a number. Mend it.") from None

    def _with_times(self, line: str) -> str:
        times = [f"{start + self._row * step:.{_decimals(step)}f}" for start, step in self._clocks]
        self._row += 1
        rest = line.removeprefix(self.delimiter)
        if len(times) == 1:
            return f"{times[0]}{self.delimiter}{rest}"
        cells = rest.split(self.delimiter) + [""] * len(times)
        pairs = ((t if cell else "", cell) for t, cell in zip(times, cells, strict=False))
        return self.delimiter.join(map(self.delimiter.join, pairs))

    def _error(self, problem: str) -> SlopelineError:
        return SlopelineError(f"{self._file}, line {self._count}: {problem}")


def _decimals(step: float) -> int:
    return 9 if step > 1e-4 else 21  # nanoseconds would round a short sample period
