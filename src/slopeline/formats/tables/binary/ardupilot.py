"""Reads ArduPilot's DataFlash log (.bin), in the units that pymavlink gives.

pymavlink interprets the formats. The messages are found here, because its own index stops at
a message of an unknown type, and can hang on a damaged format.
"""

import io
import struct
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.extras import require
from slopeline.formats.tables.arrays.groups import Group, read_groups
from slopeline.formats.tables.arrays.table import Columns
from slopeline.formats.tables.reader import Reader, Request, reading

_KIND = "an ArduPilot log"
_START = b"\xa3\x95"  # of each message; its type's number follows
_FMT = 0x80  # the type that defines the others
_PADDING = 528  # bytes; a log from a flash chip ends in up to so many that mean nothing
_NOT_SAMPLES = ("FMT", "FMTU", "UNIT", "MULT", "PARM", "FILE", "MSG", "VER")
# Before TimeUS, a GPS message had the time since boot in T.
_TICKS = {"TimeUS": 10**3, "T": 10**6, "TimeMS": 10**6}


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("ardupilot", "pymavlink")
    with reading(file, _KIND), path.open("rb") as stream:
        log = _Log(opened.enter_context(mmap(stream.fileno(), 0, access=ACCESS_READ)))
        groups = [group for form in log.offsets for group in log.groups(form)]
    if log.skipped:
        request.report("damaged", f"skipped {log.skipped:,} damaged bytes of {file}.")
    if log.is_cut_off:
        request.report("skipped_rows", f"{file} is cut off, so its last samples are lost.")
    return read_groups(groups, file, _KIND, "message", request)


class _Log:
    def __init__(self, content: mmap) -> None:
        from pymavlink.DFReader import DFFormat

        self._content = content
        self._formats = {
            _FMT: DFFormat(_FMT, "FMT", 89, "BBnNZ", "Type,Length,Name,Format,Columns")
        }
        self.offsets: dict[Any, array[int]] = defaultdict(lambda: array("q"))  # by format
        self.skipped = 0  # bytes
        self.is_cut_off = False
        with redirect_stdout(io.StringIO()):
            self._index()
        units = {chr(unit.Id): unit.Label for unit in self._messages("UNIT")}
        scales = {chr(each.Id): float(f"{each.Mult:.7g}") for each in self._messages("MULT")}
        for about in self._messages("FMTU"):
            with suppress(LookupError, AttributeError):
                self._formats[about.FmtType].set_unit_ids(about.UnitIds, units)
                self._formats[about.FmtType].set_mult_ids(about.MultIds, scales)

    def groups(self, form: Any) -> Iterator[Group]:
        """Yield the messages of one format, with a group for each instance of its sensor."""
        codes = dict(zip(form.columns, form.format, strict=False))
        stamps = [name for name in _TICKS if name != "T" or form.name.startswith("GPS")]
        time = next((name for name in stamps if codes.get(name, "f") in "IQiq"), None)
        if form.name in _NOT_SAMPLES or time is None:
            return
        instance = form.instance_field
        if not instance and form.units is None:  # as its FMTU message was lost
            instance = next((n for n in ("I", "Inst", "Instance") if codes.get(n) == "B"), None)
        offsets = np.frombuffer(self.offsets[form], np.int64)
        names = [n for n, code in codes.items() if code not in "anNZ" and n not in (time, instance)]
        parts = {form.name: offsets}
        if instance:
            labels = self._column(form, instance, offsets)
            if labels.dtype.kind == "S":
                labels = np.array(
                    [x.partition(b"\0")[0].decode("latin-1") for x in labels.tolist()]
                )
            parts = {f"{form.name}[{k}]": offsets[labels == k] for k in np.unique(labels)[:256]}
        for topic, own in parts.items():
            yield self._group(form, topic, [time, *names], own)

    def _group(self, form: Any, topic: str, names: list[str], offsets: NDArray[np.int64]) -> Group:
        def columns(rows: slice, wanted: Sequence[int]) -> Columns:
            return [self._column(form, names[k], offsets[rows]) for k in wanted]

        units = ["", *map(form.get_unit, names[1:])]
        return Group(topic, names, len(offsets), columns, _TICKS[names[0]], units, f"{topic}.")

    def _column(self, form: Any, name: str, offsets: NDArray[np.int64]) -> NDArray[Any]:
        from pymavlink.DFReader import FORMAT_TO_STRUCT

        codes = [FORMAT_TO_STRUCT[code][0] for code in form.format[: form.colhash[name] + 1]]
        start, code = 3 + struct.calcsize("<" + "".join(codes[:-1])), codes[-1]
        dtype = np.dtype(f"S{code[:-1]}" if code.endswith("s") else f"<{code}")
        # This views the log as a value at each byte, and copies those of the messages.
        count = len(self._content) - dtype.itemsize + 1
        values = np.ndarray(count, dtype, self._content, strides=1)[offsets + start]
        scale = form.msg_mults[form.colhash[name]]
        return values / round(1 / scale) if scale else values

    def _messages(self, name: str) -> Iterator[Any]:
        for form in [form for form in self.offsets if form.name == name]:
            yield from (self._message(form, offset) for offset in self.offsets[form])

    def _message(self, form: Any, offset: int) -> Any:
        from pymavlink.DFReader import DFMessage

        elements = struct.unpack_from(form.msg_struct, self._content, offset + 3)
        return DFMessage(form, list(elements), True, None)

    def _index(self) -> None:
        """Find each message. One that no other follows at once may be damaged, and is skipped."""
        content, formats, at, size = self._content, self._formats, 0, len(self._content)
        while at + 3 <= size:
            form = formats.get(content[at + 2])
            end = at + form.len if form else size + 1
            if form and (content[end : end + 2] == _START or self._is_last(end)):
                self.offsets[form].append(at)
                if form.type == _FMT:
                    self._define(self._message(form, at))
                if content[end : end + 2] != _START:
                    self.skipped += (size - end) * (size - end >= _PADDING)
                    return
            elif (end := content.find(_START, at + 1)) < 0:
                end, self.is_cut_off = size, True
            else:
                self.skipped += end - at
            at = end

    def _is_last(self, end: int) -> bool:
        """Tell whether a message that ends there is whole, and no other follows it."""
        return end <= len(self._content) and self._content.find(_START, end) < 0

    def _define(self, about: Any) -> None:
        from pymavlink.DFReader import DFFormat

        with suppress(Exception):  # the messages of a damaged format then count as skipped
            form = DFFormat(about.Type, about.Name, about.Length, about.Format, about.Columns)
            known = self._formats.get(form.type)
            is_new = form.type != _FMT and str(form) != str(known)
            if is_new and struct.calcsize(form.msg_struct) + 3 == form.len:
                self._formats[form.type] = form
