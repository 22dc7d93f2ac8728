"""Reads the columns of a recording, each with its own timing, for `pipeline tune`."""

import csv
import sys
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slopeline.engine import commands_at, held_at
from slopeline.errors import SettingError, log
from slopeline.formats.tables import Chunk, Reader, Request, open_table
from slopeline.frame import SECOND, Floats, Ints
from slopeline.tools.reports.progress import showing_progress
from slopeline.tuning import Timing

SECOND_SENSORS = "acceleration", "velocity", "command"  # the flags that name one

_MAX_ROWS = 2_000_000
_MAX_CELLS = 20_000_000


class Column(NamedTuple):
    values: Floats
    timing: Timing
    rate: float | None  # if the samples are evenly spaced


class Sensors(NamedTuple):
    names: tuple[str, str]
    position: Column
    second: Floats
    measures: int


def read_columns(file: str, flags: dict[str, Any]) -> tuple[dict[str, Column], Floats | None]:
    """Return the columns to tune, and the reference interpolated to the times of the first."""
    wanted, reference = _wanted(flags), flags["reference"]
    if reference is not None:
        if wanted is None or len(wanted) != 1:
            raise SettingError("reference", "belongs to one column. Name that one with --columns.")
        wanted.append(reference)
    columns, times = _read(file, wanted, flags, 1 if reference is None else 2)
    if reference is None:
        return columns, None
    truth = columns.pop(list(columns)[1]).values
    if times[0] is not times[1]:
        own, other = times[0] - times[0][0], times[1] - times[0][0]
        truth = np.interp(own, other, truth, left=np.nan, right=np.nan)
    return columns, truth


def read_sensors(file: str, flags: dict[str, Any]) -> Sensors:
    """Read the position, and resample the second sensor to it as a `fusion` block would."""
    key, *others = (key for key in SECOND_SENSORS if flags[key] is not None)
    if others:
        raise SettingError(others[0], "only one second sensor can be fused. Remove one flag.")
    wanted = _wanted(flags)
    if wanted is None or len(wanted) != 1 or wanted == [flags[key]]:
        raise SettingError(key, "is fused with one other column. Name that one with --columns.")
    try:
        columns, times = _read(file, [*wanted, flags[key]], flags, 2)
    except SettingError as error:
        is_its_own = error.key == "columns" and f"column {flags[key]!r}" in error.problem
        raise SettingError(key if is_its_own else error.key, error.problem) from None
    (name, position), (other, second) = columns.items()
    values = second.values
    if times[0] is not times[1] and key == "command":
        values = commands_at(times[1], values, times[0])
    elif times[0] is not times[1]:
        values = held_at(times[1], values, SECOND / second.timing.rate, times[0])
    return Sensors((name, other), position, values, 1 if key == "velocity" else 2)


def _wanted(flags: dict[str, Any]) -> list[str] | None:
    if flags["columns"] is None:
        return None
    return [name.strip() for name in next(csv.reader([flags["columns"].replace("\n", " ")]), [])]


def _read(
    file: str, wanted: list[str] | None, flags: dict[str, Any], fewest: int
) -> tuple[dict[str, Column], dict[int, Ints]]:
    """Return the columns by name, and their timestamps (ns) by column index."""
    faults: dict[str, str] = {}  # the first of each kind

    def report(kind: str, message: str) -> None:
        faults.setdefault(kind, message)

    source = sys.stdin.buffer if file == "-" else Path(file)
    settings = {key: flags[key] for key in ("time", "time_unit", "rate", "topic")}
    settings |= {key: flags[key] for key in ("delimiter", "header_row", "skip_rows")}
    settings["dbc"] = flags["dbc"] and Path(flags["dbc"])
    opened: list[Reader] = []
    with (
        showing_progress(lambda: opened[0].progress if opened else None)
        if file != "-"
        else nullcontext(),
        open_table(source, Request(columns=wanted, report=report, **settings)) as table,
    ):
        opened.append(table)
        signals = _chunks_by_signal(table)
    for choice in table.choices:
        log.info(choice)
    for fault in filter(None, faults.values()):
        log.warning(fault)

    rate, columns, times = flags["rate"] or table.rate, {}, {}
    for signal, chunks in signals.items():
        values = np.concatenate([chunk.values.astype(np.float64) for chunk in chunks])
        stamps = [chunk.t for chunk in chunks if chunk.t is not None]
        t = np.concatenate(stamps) if stamps else np.arange(len(values), dtype=np.int64)
        timing = (
            Timing.from_stamps(t, fixed_rate=bool(rate))
            if stamps
            else Timing.uniform(len(t), rate or 0)
        )
        if timing.dropped:
            log.warning(
                f"rows that repeat a stamp or step back are left out: {timing.dropped}. "
                "If samples only arrive in bursts, give --rate."
            )
        for k, own in zip(signal, values.T, strict=True):
            columns[table.names[k]], times[k] = Column(own, timing, rate), t
    if len(columns) < fewest:
        raise SettingError("path", "it has no rows for these columns. Check the file.")
    return {name: columns[name] for name in table.names if name in columns}, times


def _chunks_by_signal(table: Reader) -> dict[tuple[int, ...], list[Chunk]]:
    signals, rows, cells = defaultdict(list), 0, 0
    for chunk in table:
        if len(chunk.values):
            signals[chunk.signal or tuple(range(len(table.names)))].append(chunk)
            rows, cells = rows + len(chunk.values), cells + chunk.values.size
        if rows > _MAX_ROWS or cells > _MAX_CELLS:
            log.warning(f"only the first {rows:,} rows are used.")
            break
    return signals
