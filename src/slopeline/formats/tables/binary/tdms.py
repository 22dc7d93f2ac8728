"""Streams National Instruments' TDMS."""

import logging
from collections import defaultdict
from contextlib import ExitStack
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from slopeline.extras import require
from slopeline.formats.tables.arrays.table import Arrays, ArrayTable, sliced
from slopeline.formats.tables.reader import Reader, Request, choose_topic, reading
from slopeline.formats.tables.time.segments import Segments
from slopeline.ingest.time_names import time_rank

_KIND = "TDMS"
_LEAD_IN = 28  # bytes
_YEAR = 365 * 86_400  # seconds


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("formats", "nptdms")
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.CRITICAL)
    with reading(file, _KIND):
        source = opened.enter_context(TdmsFile.open(opened.enter_context(path.open("rb"))))
        tables = {name: own for group in source.groups() for name, own in _tables(group).items()}
        channels = tables[choose_topic(request.topic, tables, file, "group")]
        if _is_cut_off(path):
            request.report("skipped_rows", f"{file} is cut off, so its last samples are lost.")
        step, _ = _timing(channels[0])
        start, starts = _starts(path, channels[0].path) if step else (0, {})
        resumes = _resumes(starts, step)
    rows = min(map(len, channels))
    if any(len(channel) > rows and not _is_time(channel) for channel in channels):
        request.report("skipped_rows", f"{file}: only {rows:,} rows have all their channels.")
    arrays = Arrays(
        [channel.name for channel in channels],
        rows,
        sliced(rows, lambda part, wanted: [channels[k][part] for k in wanted]),
        [("increment", f"{step!r} s"), ("start", f"{start!r} s")] if step else [],
        {channel.name: str(channel.properties.get("unit_string", "")) for channel in channels},
        resumes=resumes,
    )
    return ArrayTable(arrays, file, _KIND, request)


def _tables(group: Any) -> dict[str, list[Any]]:
    """Split a group into tables of channels that have the same timing."""
    alike = defaultdict(list)
    filled = list(filter(len, group.channels()))
    times = [len(channel) for channel in filled if _is_time(channel)]
    for channel in filled:
        timing, rows = _timing(channel), len(channel)
        if rows not in times:  # a log may stop between a time and its values
            rows = next((count for count in times if abs(count - rows) == 1), rows)
        alike[timing if timing[0] else rows].append(channel)
    if len(alike) == 1:
        return {group.name: next(iter(alike.values()))}
    return {f"{group.name}/{channels[0].name}": channels for channels in alike.values()}


def _is_time(channel: Any) -> bool:
    return channel.dtype.kind == "M" or time_rank(channel.name) in range(4)


def _timing(channel: Any) -> tuple[float, float]:
    """Return the sample period and start in s. LabVIEW gives a non-waveform a period of 1."""
    about = channel.properties
    step = float(about.get("wf_increment", 0))
    began = about.get("wf_start_time")
    is_default = step == 1 and (began is None or began < np.datetime64("1970"))
    if is_default or about.get("wf_xunit_string", "s") not in ("s", "", "sec", "Seconds"):
        return 0, 0
    return step, float(about.get("wf_start_offset", 0))


def _starts(path: Path, channel: str) -> tuple[float, dict[int, float]]:
    """Return the first start offset, and each new start time (s from the first) by its row.

    The library keeps only a property's last value, so this hooks into its segment reader.
    """
    from nptdms.reader import TdmsReader

    starts: dict[int, Fraction] = {}
    about: dict[str, Any] = {}
    offsets: dict[int, float] = {}

    def listen(*arguments: Any, **named: Any) -> Any:
        segment, properties = read_segment(*arguments, **named)
        about.update((properties or {}).get(channel, ()))
        start = Fraction(offset := float(about.get("wf_start_offset", 0)))
        if hasattr(began := about.get("wf_start_time", 0), "second_fractions"):
            start += int(began.seconds) + Fraction(int(began.second_fractions), 2**64)
        if start != next(reversed(starts.values()), None):
            known = reader.object_metadata.get(channel)
            row = known.num_values if known else 0
            starts[row], offsets[row] = start, offset
        return segment, properties

    with path.open("rb") as stream:
        reader = TdmsReader(stream)
        read_segment, reader._read_segment_metadata = reader._read_segment_metadata, listen
        reader.read_metadata()
    # A start that is first given after some samples is that of the whole channel.
    if len(starts) > 1 and starts[0] == 0 and list(starts.values())[1] > _YEAR:
        starts[0] = starts.pop(list(starts)[1])
    return offsets.get(0, 0), {row: float(start - starts[0]) for row, start in starts.items()}


def _resumes(starts: dict[int, float], step: float) -> list[tuple[int, float]]:
    segments, resumes, due = Segments(0), [], 0.0
    for (before, _), (row, noted) in pairwise(starts.items()):
        due += (row - before) * step
        if (placed := segments.place(noted, row - before, step)) != due:
            resumes.append((row, placed / step))
        due = placed
    return resumes


def _is_cut_off(path: Path) -> bool:
    """Tell whether the segments' lengths miss the file's size. The library skips a partial one."""
    size, end = path.stat().st_size, 0
    with path.open("rb") as stream:
        while end < size and len(lead_in := stream.read(_LEAD_IN)) == _LEAD_IN:
            end += _LEAD_IN + int.from_bytes(lead_in[12:20], "big" if lead_in[4] & 64 else "little")
            stream.seek(min(end, size))
    return end != size
