"""Setting up an input stage from a source's settings, and taking in a caller's numbers."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slopeline.engine import (
    Clock,
    Derivatives,
    InputStage,
    JitterMonitor,
    Quantiser,
    ResolutionMonitor,
    StampedClock,
    StreamMonitor,
    UniformClock,
)
from slopeline.errors import ConfigError, Report
from slopeline.frame import FLOAT
from slopeline.ingest.arrival import arrival_patience
from slopeline.ingest.coarse_stamps import CoarseStampMonitor
from slopeline.ingest.faults import Faults
from slopeline.ingest.sensor_monitor import SensorMonitor
from slopeline.ingest.units import TickCounter


def input_stage(
    channels: tuple[str, ...],
    report: Report,
    *,
    rate: float | None = None,
    max_gap: float | None = None,
    resolution: float | None = None,
    fixed: bool = True,
    ticks: TickCounter | None = None,
    arrival_stamps: bool = False,
    derivatives: Derivatives = (),
    faults: Faults | None = None,
    sensor: SensorMonitor | None = None,
    jump: float = inf,
) -> InputStage:
    """Make the stage for one set of channels. The sources' settings describe the arguments."""
    faults, ticks = faults or Faults(report), ticks or TickCounter()
    quantiser = Quantiser(resolution, report) if fixed else None
    monitors: list[StreamMonitor] = []
    if quantiser:
        monitors.append(ResolutionMonitor(quantiser.resolution, report, derivatives))
    clock: Clock
    if rate:
        patience = arrival_patience(rate, max_gap) if arrival_stamps else 0.0
        clock = UniformClock(channels, rate, patience, max_gap, ticks.wrap, report, faults.add)
    else:
        clock = StampedClock(channels, max_gap, ticks.wrap, report)
        monitors.append(JitterMonitor(faults.add))
    clock.jump = inf if arrival_stamps else jump
    if sensor:
        sensor.clock = clock
    coarse = CoarseStampMonitor(ticks.ns, 0.4 if rate else 0.02, faults)
    check = coarse.see if sensor and not arrival_stamps else None
    return InputStage(clock, sensor.finder if sensor else None, monitors, quantiser, check, report)


def as_rows(values: Any, ndmin: int) -> NDArray[Any]:
    """Return a private copy, in float64 unless that would lose an integer's digits."""
    rows = np.array(values, ndmin=ndmin, order="C")
    if hasattr(values, "recordmask"):  # a masked array
        return np.where(np.ma.getmaskarray(values), np.nan, rows)
    if rows.dtype is FLOAT:
        return rows
    kind = rows.dtype.kind
    if kind not in "biufO":
        raise ConfigError(f"values must be real numbers, not {rows.dtype}.")
    if kind == "O":
        rows[np.equal(rows, np.array(None))] = np.nan
    elif kind == "f" or not rows.size or -(2**53) < int(rows.min()) <= int(rows.max()) < 2**53:
        return rows.astype(np.float64, copy=False)
    return rows


def exact_rows(rows: Sequence[Sequence[Any]]) -> NDArray[Any]:
    """Return a table of Python's numbers: in float64, or as they are if an integer is too large."""
    is_large = any(type(value) is int and abs(value) >= 2**53 for row in rows for value in row)
    return as_rows(np.array(rows, object) if is_large else rows, ndmin=2)
