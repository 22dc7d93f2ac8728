"""Signals against time, one above the other: `diff --plot` and `run --plot`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from slopeline.block import Sink
from slopeline.block.standard import Standard
from slopeline.config import Graph, Node
from slopeline.errors import SlopelineError
from slopeline.formats.tables.axis import TIME, Axis, axis_of
from slopeline.frame import SECOND, STD, Frame, by_name
from slopeline.tools.plots.canvas import MAX_LINES, PER_SECOND, drawing, first_few, legend, plain
from slopeline.tools.plots.envelope import BAND, Envelope, lone_points, without_errors

_POINTS = 8000  # several for each pixel
_SIDE_BY_SIDE = 3  # up to so many channels get axes of their own
_FEW = 150  # up to so many samples are marked one by one
_MAX_PANELS = 16
_STATES = ("position", "velocity", "acceleration", "jerk")
_KEPT = MAX_LINES * len(_STATES)  # channels of each output
_UNIT = re.compile(r"[(\[]([^()\[\]]{1,12})[)\]]\s*$")


class Trace(Sink, Standard):
    """Keeps one block's output for the plot, in bounded memory."""

    takes_late_channels = True

    envelope: Envelope | None = None
    channels: Sequence[str] = ()
    sources: Sequence[Standard] = ()

    def expect_sources(self, sources: Sequence[Standard]) -> None:
        self.sources = sources

    def process(self, frame: Frame) -> None:
        if self.envelope is None:
            names = [name.partition(".")[2] for name in frame.channels]
            self.channels = without_errors(names)
            kept = list(self.channels[:_KEPT])
            kept += [name + STD for name in kept if name + STD in names]
            self.envelope = Envelope(tuple(kept), _POINTS)
            self._names, self._kept = frame.channels, [names.index(name) for name in kept]
        values = frame.values
        if frame.channels != self._names:  # a feed has joined or left
            values = by_name(values, frame.channels, self._names, np.nan)
        values = values[:, self._kept]
        gaps = np.zeros(len(frame), bool)
        gaps[0] = bool(frame.gap)
        self.envelope.add(frame.t, values, gaps)


class Row(NamedTuple):
    """One row of axes. `order` is None where the derivative's is not known."""

    label: str
    order: int | None
    trace: Trace


def add_trace(graph: Graph, block: str) -> Trace:
    name = f"(plot {block})"  # no config can take this name
    graph.nodes[name] = Node(name, "", {}, trace := Trace(name, None), (block,), listed=False)
    return trace


def plot_signals(path: Path, title: str, rows: Sequence[Row], advice: str) -> None:
    """Plot the rows against their axis. `advice` tells how to see channels that do not fit."""
    axis = axis_of(source for row in rows for source in row.trace.sources)
    panels = [panel for row in rows for panel in _panels(row)][:_MAX_PANELS]
    if not panels:
        raise SlopelineError("--plot: there are no samples to draw. Check the input.")
    channels = first_few(list(dict.fromkeys(name for p in panels for name in p.columns)), advice)
    groups = [[name] for name in channels] if len(channels) <= _SIDE_BY_SIDE else [list(channels)]
    # Times like 1311868164.36 make unreadable ticks.
    start = min(panel.envelope.start for panel in panels)
    origin = start // SECOND * SECOND if abs(start) > 100_000 * SECOND and axis == TIME else 0
    label = f"time − {origin // SECOND} (s)" if origin else "time (s)"
    if not axis.is_time:
        label = plain(axis.name if axis.unit in axis.name else f"{axis.name} ({axis.unit})")

    with drawing(path, title, 9 if len(groups) < 3 else 11, 1 + 1.55 * len(panels)) as figure:
        grid = figure.subplots(len(panels), len(groups), sharex=True, squeeze=False)
        for column, names in zip(grid.T, groups, strict=True):
            lines = {}
            for axes, panel in zip(column, panels, strict=True):
                for name in (name for name in names if name in panel.columns):
                    place, colour = panel.columns[name], f"C{channels.index(name)}"
                    lines[name] = _draw(axes, panel, place, colour, origin, axis)
                unit = "" if panel.order is None else f"\n({_unit(names, panel.order, axis)})"
                axes.set_ylabel(plain(panel.label, 24) + unit)
                axes.margins(x=0.01)
                if axes.collections:
                    _frame_bands(axes)
            column[-1].set_xlabel(label)
            if len(names) == 1:
                column[0].set_title(plain(names[0]))
            else:
                entries = [(lines[name], plain(name, 32)) for name in names]
                legend(figure, entries, min(110 // (max(len(e[1]) for e in entries) + 7), 7))
        figure.align_ylabels()


class _Panel(NamedTuple):
    label: str
    order: int | None
    envelope: Envelope
    columns: dict[str, int]  # of the envelope, by the channel that each stands for


def _panels(row: Row) -> list[_Panel]:
    """Split a row into panels, with one for each state if the block is a tracker."""
    if (envelope := row.trace.envelope) is None:
        return []
    names = row.trace.channels
    parts = [name.rpartition(".") for name in names]
    if row.order is not None or not all(state in _STATES for _, _, state in parts):
        return [_Panel(row.label, row.order, envelope, {name: i for i, name in enumerate(names)})]
    by_state = ({p[0]: i for i, p in enumerate(parts) if p[2] == state} for state in _STATES)
    return [
        _Panel(f"{row.label}.{_STATES[order]}", order, envelope, columns)
        for order, columns in enumerate(by_state)
        if columns
    ]


def _draw(axes: Axes, panel: _Panel, column: int, colour: str, origin: int, axis: Axis) -> Line2D:
    if column >= _KEPT:
        return axes.plot([], color=colour)[0]
    envelope, stretch, gain = panel.envelope, float(axis.stretch), axis.gain("", panel.order or 0)
    if band := envelope.band(column, origin):
        x, low, high = band
        axes.fill_between(x / stretch, low * gain, high * gain, color=colour, alpha=0.3, lw=0)
    x, y = envelope.line(column, origin)
    x, y = x / stretch, y * gain
    few = len(envelope) <= _FEW
    marked = None if few else lone_points(y).tolist()
    size = 5 if few else 2
    return axes.plot(x, y, ".-", color=colour, linewidth=0.8, markevery=marked, markersize=size)[0]


def _frame_bands(axes: Axes) -> None:
    """Say what the bands are, and crop them where they would flatten the lines."""
    axes.set_title(f"band: ±{BAND} std", loc="right", fontsize="small", pad=2)
    y = np.concatenate([np.asarray(line.get_ydata()) for line in axes.lines])
    if len(y := y[np.isfinite(y)]) and (span := np.ptp(y)):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, y.min() - span), min(high, y.max() + span))


def _unit(names: Sequence[str], order: int, axis: Axis) -> str:
    """Return the derivative's unit, from names like `height (m)` if they agree."""
    units = {match[1] if (match := _UNIT.search(name)) else "unit" for name in names}
    unit = plain(units.pop()) if len(units) == 1 else "unit"
    per = plain(f"({axis.unit})" if "/" in axis.unit else axis.unit, 16)
    per_unit = (PER_SECOND[min(order, 3)] + "/s" * (order - 3)).replace("s", per)
    return (f"({unit})" if "/" in unit and order else unit) + per_unit
