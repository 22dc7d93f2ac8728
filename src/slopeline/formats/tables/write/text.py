"""Encodes frames as CSV or JSON Lines."""

import csv
import io
import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.errors import Report, printable
from slopeline.formats.messages.flat import flat_encoder
from slopeline.formats.tables.axis import TIME
from slopeline.formats.tables.write import decimals
from slopeline.frame import SECOND, Floats, Frame, Ints, by_name

# A spreadsheet could see a formula at the start of a name, or wherever else it splits the line.
_FORMULA = re.compile(r"(?<![^;,])(?=\s*\"?[=+\-@])")
_FEWEST_FOR_BULK = 512  # values; below this, setting up NumPy costs more than it saves
_BULK = 8192  # values at once, so that the work stays in the cache


class FixedColumns:
    """Maps each frame onto the first frame's channels, for a format with one header."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self.names: tuple[str, ...] = ()
        self.axis = TIME

    def values(self, frame: Frame) -> Floats:
        self.names = self.names or frame.channels
        if frame.channels == self.names:
            return frame.values
        if new := set(frame.channels).difference(self.names):
            message = f"{min(new)!r} appeared after the header was written, and is left out."
            self._report("unwritten", f"{message} A .jsonl file takes any channels.", len(frame))
        return by_name(frame.values, frame.channels, self.names, np.nan)


class CsvText:
    """Encodes the columns `t` (seconds, to the nanosecond) and the first frame's channels."""

    def __init__(self, report: Report, delimiter: str = ",") -> None:
        self.columns = FixedColumns(report)
        self._delimiter = delimiter
        self._incomplete = False  # whether the header was written before every feed had started

    def widen(self, frame: Frame) -> tuple[bytes, bytes] | None:
        """If a late feed adds channels, return a new header and the padding for old lines."""
        if not (self._incomplete and self.columns.names):
            return None
        self._incomplete, known = frame.stream.incomplete, set(self.columns.names)
        if not (new := [name for name in frame.channels if name not in known]):
            return None
        self.columns.names += tuple(new)
        return self._header(self.columns.names), self._delimiter.encode() * len(new)

    def encode(self, frame: Frame) -> bytes:
        header = b""
        if not self.columns.names:
            header = self._header(frame.channels)
            self._incomplete = frame.stream.incomplete
        values = self.columns.values(frame)
        if self.columns.axis.stretch == 1:
            encode = _many_lines if values.size >= _FEWEST_FOR_BULK else _few_lines
            lines = encode(frame.t, values)
        else:
            lines = _many_lines(self.columns.axis.positions(frame.t), values)
        return header + (lines if self._delimiter == "," else lines.replace(b",", b"\t"))

    def _header(self, channels: tuple[str, ...]) -> bytes:
        names = (printable(name).replace("\n", " ") for name in (self.columns.axis.name, *channels))
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\n")
        writer.writerow(_FORMULA.sub("'", name) for name in names)
        return text.getvalue().encode()


class JsonLinesText:
    """Encodes the maps that `format: json` sends, one on each line."""

    def __init__(self, report: Report) -> None:
        self.columns = FixedColumns(report)
        self._encoder = flat_encoder(as_json=True)

    def encode(self, frame: Frame) -> bytes:
        if (axis := self.columns.axis) == TIME:
            return b"\n".join(self._encoder.encode(frame)) + b"\n"
        rows = np.column_stack([axis.positions(frame.t), frame.values])
        names, cells = (
            (axis.name, *frame.channels),
            np.where(np.isfinite(rows), rows, np.array(None)),
        )
        maps = (dict(zip(names, row, strict=True)) for row in cells.tolist())
        return "".join(json.dumps(each) + "\n" for each in maps).encode()


def _few_lines(t: Ints, values: Floats) -> bytes:
    cells = np.empty((len(t), 3 + values.shape[1]), dtype=object)
    cells[:, 0] = np.where(t < 0, "-", "")
    cells[:, 1], cells[:, 2] = np.divmod(np.abs(t), SECOND)
    cells[:, 3:] = values
    line: str = "%s%d.%09d" + ",%r" * values.shape[1] + "\n"
    return ((line * len(t)) % tuple(cells.ravel().tolist())).replace("nan", "").encode()


def _many_lines(t: NDArray[Any], values: Floats) -> bytes:
    """Return the same bytes as `_few_lines`, faster for many values. `t` may be floats too."""
    parts, most = [], _BULK // values.shape[1] + 1
    for row in range(0, len(t), most):
        times = (decimals.floats if t.dtype.kind == "f" else decimals.seconds)(t[row : row + most])
        cells = np.empty((len(times), 1 + values.shape[1], times.shape[1] + 1), np.uint8)
        numbers = decimals.floats(values[row : row + most].ravel())
        cells[:, 0, :-1], cells[:, 1:, :-1] = times, numbers.reshape(len(times), -1, times.shape[1])
        cells[:, :-1, -1], cells[:, -1, -1] = b",\n"
        parts.append(cells.tobytes().translate(None, b"\0"))
    return b"".join(parts)
