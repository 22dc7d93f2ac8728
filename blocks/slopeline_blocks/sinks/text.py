"""Frames as lines of text."""

import csv
import io
import re

import numpy as np

from slopeline.errors import printable
from slopeline.frame import SECOND, Floats, Frame, Report
from slopeline.wire.flat import FlatEncoder

# A name starts with its block's, but a spreadsheet that splits elsewhere could still see a formula.
_FORMULA = re.compile(r"(?<=[;,])(?=\s*\"?[=+\-@])")


class CsvText:
    """The columns are `t`, in seconds to the nanosecond, and the first frame's channels."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._columns: tuple[str, ...] = ()

    def encode(self, frame: Frame) -> bytes:
        header = ""
        if not self._columns:
            self._columns = frame.channels
            header = _header(self._columns)
        values = frame.values if frame.channels == self._columns else self._by_name(frame)
        cells = np.empty((len(frame), 3 + len(self._columns)), dtype=object)
        cells[:, 0] = np.where(frame.t < 0, "-", "")
        cells[:, 1], cells[:, 2] = np.divmod(np.abs(frame.t), SECOND)
        cells[:, 3:] = values
        line = "%s%d.%09d" + ",%r" * len(self._columns) + "\n"
        body = (line * len(frame)) % tuple(cells.ravel().tolist())
        return (header + body.replace("nan", "")).encode()

    def _by_name(self, frame: Frame) -> Floats:
        if new := set(frame.channels).difference(self._columns):
            message = f"{min(new)!r} appeared after the header was written, and is left out."
            self._report("unwritten", f"{message} A .jsonl file takes any channels.", len(frame))
        padded = np.column_stack([frame.values, np.full(len(frame), np.nan)])
        place = {name: i for i, name in enumerate(frame.channels)}
        return padded[:, [place.get(name, -1) for name in self._columns]]


class JsonLinesText:
    """The same maps that `format: json` sends, one on each line."""

    def __init__(self) -> None:
        self._encoder = FlatEncoder(as_json=True)

    def encode(self, frame: Frame) -> bytes:
        return b"\n".join(self._encoder.encode(frame)) + b"\n"


def _header(channels: tuple[str, ...]) -> str:
    names = [_FORMULA.sub("'", printable(name).replace("\n", " ")) for name in channels]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(["t", *names])
    return text.getvalue()
