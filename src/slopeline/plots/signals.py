"""A signal above its derivatives: `diff --plot`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from slopeline.block import Sink
from slopeline.errors import SlopelineError
from slopeline.frame import SECOND, Frame
from slopeline.plots.canvas import MAX_LINES, PER_SECOND, drawing, first_few, legend, plain
from slopeline.plots.envelope import Envelope, lone_points

_POINTS = 8000  # several for each pixel
_SIDE_BY_SIDE = 3  # up to so many channels get axes of their own
_FEW = 150  # up to so many samples are marked one by one
_NAMES = ("smoothed", "1st derivative", "2nd derivative", "3rd derivative")
_UNIT = re.compile(r"[(\[]([^()\[\]]{1,12})[)\]]\s*$")


class Trace(Sink):
    """Keeps one block's output for the plot, in bounded memory."""

    envelope: Envelope | None = None
    channels: Sequence[str] = ()

    def process(self, frame: Frame) -> None:
        if self.envelope is None:
            self.channels = [name.partition(".")[2] for name in frame.channels]
            self.envelope = Envelope(tuple(self.channels[:MAX_LINES]), _POINTS)
        gaps = np.zeros(len(frame), bool)
        gaps[0] = bool(frame.gap)
        self.envelope.add(frame.t, frame.values[:, :MAX_LINES], gaps)


def plot_signals(path: Path, title: str, signal: Trace, derivatives: Mapping[int, Trace]) -> None:
    if signal.envelope is None:
        raise SlopelineError("--plot: there are no samples to draw. Check the input.")
    channels = first_few(signal.channels, "Choose others with --columns.")
    everything = range(len(channels))
    groups = [[i] for i in everything] if len(channels) <= _SIDE_BY_SIDE else [list(everything)]
    rows = [("signal", 0, signal), *((_NAMES[n], n, trace) for n, trace in derivatives.items())]
    # Times like 1311868164.36 make unreadable ticks.
    start = signal.envelope.start
    origin = start // SECOND * SECOND if abs(start) > 100_000 * SECOND else 0

    with drawing(path, title, 9 if len(groups) < 3 else 11, 1 + 1.55 * len(rows)) as figure:
        grid = figure.subplots(len(rows), len(groups), sharex=True, squeeze=False)
        for column, group in zip(grid.T, groups, strict=True):
            names = [channels[i] for i in group]
            for axes, (label, order, trace) in zip(column, rows, strict=True):
                lines = [_draw(axes, trace, i, origin) for i in group]
                axes.set_ylabel(f"{label}\n({_unit(names, order)})")
                axes.margins(x=0.01)
            column[-1].set_xlabel(f"time − {origin // SECOND} (s)" if origin else "time (s)")
            if len(group) == 1:
                column[0].set_title(plain(names[0]))
            else:
                labels = [plain(name, 32) for name in names]
                columns = min(110 // (max(map(len, labels)) + 7), 7)
                legend(figure, list(zip(lines, labels, strict=True)), columns)
        figure.align_ylabels()


def _draw(axes: Axes, trace: Trace, channel: int, origin: int) -> Line2D:
    assert trace.envelope is not None  # each sample gives a row in every block
    x, y = trace.envelope.line(channel, origin)
    few = len(trace.envelope) <= _FEW
    marked = None if few else lone_points(y).tolist()
    colour, size = f"C{channel}", 5 if few else 2
    return axes.plot(x, y, ".-", color=colour, linewidth=0.8, markevery=marked, markersize=size)[0]


def _unit(names: Sequence[str], order: int) -> str:
    """From names like `height (m)`, if they agree."""
    units = {match[1] if (match := _UNIT.search(name)) else "unit" for name in names}
    unit = plain(units.pop()) if len(units) == 1 else "unit"
    return (f"({unit})" if "/" in unit and order else unit) + PER_SECOND[order]
