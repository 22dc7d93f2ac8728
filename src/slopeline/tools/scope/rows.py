"""The plots, a row for each block, and the tree that chooses their channels."""

import html
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QPixmap
from PySide6.QtWidgets import QTreeWidget, QTreeWidgetItem

from slopeline.errors import printable
from slopeline.frame import Floats
from slopeline.tools.plots.envelope import lone_points

Lines = dict[str, tuple[tuple[Floats, Floats], tuple[Floats, Floats, Floats] | None]]
"""By channel: its line, and its band if it has one."""

_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf")
_BAND_ALPHA = "38"  # in hex
_FIRST_ROWS = 6  # shown until the user chooses


def _split(name: str) -> tuple[str, str]:
    block, dot, channel = name.partition(".")
    return (block, channel) if dot else ("values", name)


class Chooser(QTreeWidget):
    """A tick box for each block and channel. It is the legend too."""

    def __init__(self) -> None:
        super().__init__()
        self.setHeaderHidden(True)
        self.setSelectionMode(QTreeWidget.SelectionMode.NoSelection)
        self.colours: dict[str, str] = {}
        self._items: dict[str, QTreeWidgetItem] = {}
        self._blocks: dict[str, QTreeWidgetItem] = {}

    def chosen(self) -> list[str]:
        return [n for n, item in self._items.items() if item.checkState(0) == Qt.CheckState.Checked]

    def offer(self, names: list[str]) -> None:
        """List these channels. Those that were listed before keep their ticks."""
        if names == list(self._items):
            return
        ticks = dict.fromkeys(self._items, False) | dict.fromkeys(self.chosen(), True)
        self._items, self._blocks, self.colours = {}, {}, {}
        self.blockSignals(True)
        self.clear()
        for name in names:
            self._add(name, ticks.get(name))
        self.expandAll()
        self.blockSignals(False)

    def _add(self, name: str, ticked: bool | None) -> None:
        block, channel = _split(name)
        if block not in self._blocks:
            parent = self._blocks[block] = QTreeWidgetItem(self, [printable(block)])
            parent.setFlags(parent.flags() | Qt.ItemFlag.ItemIsAutoTristate)
        place = self._blocks[block].childCount()
        if ticked is None:
            ticked = place < len(_COLOURS) and len(self._blocks) <= _FIRST_ROWS
        self.colours[name] = _COLOURS[place % len(_COLOURS)]
        swatch = QPixmap(12, 4)
        swatch.fill(QColor(self.colours[name]))
        item = self._items[name] = QTreeWidgetItem(self._blocks[block], [printable(channel)])
        item.setIcon(0, swatch)
        item.setCheckState(0, Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)


class Rows(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._seconds = seconds
        self._plots: dict[str, pg.PlotItem] = {}
        self._curves: dict[str, tuple[pg.PlotCurveItem, pg.ScatterPlotItem, pg.PlotCurveItem]] = {}

    def draw(self, lines: Lines, colour_of: Callable[[str], str]) -> None:
        if list(lines) != list(self._curves):
            self._arrange({name: colour_of(name) for name in lines})
        for name, ((x, y), band) in lines.items():
            curve, dots, bars = self._curves[name]
            if band:  # a bar for each bin, as Qt is slow to fill a jagged outline
                ends = np.column_stack(band)[np.isfinite(band[1])]
                bars.setData(ends[:, 0].repeat(2), ends[:, 1:].ravel(), connect="pairs")
            curve.setData(x, y, connect="finite")
            if (lone := lone_points(y)).any() or len(dots.data):
                dots.setData(x[lone], y[lone])

    def follow(self) -> None:
        """Undo any zoom."""
        for plot in self._plots.values():
            plot.setXRange(-self._seconds, 0, padding=0)
            plot.enableAutoRange(y=True)

    def _arrange(self, colours: dict[str, str]) -> None:
        self.ci.clear()
        self._plots, self._curves = {}, {}
        for name, colour in colours.items():
            block = _split(name)[0]
            if block not in self._plots:
                self._plots[block] = self._new_row(block)
            self._curves[name] = (
                pg.PlotCurveItem(np.empty(0), pen=colour),
                pg.ScatterPlotItem(size=3, pen=None, brush=colour),
                pg.PlotCurveItem(np.empty(0), pen=colour + _BAND_ALPHA),
            )
            for item in self._curves[name]:
                self._plots[block].addItem(item)
        for plot in list(self._plots.values())[-1:]:
            plot.setLabel("bottom", "time from the newest sample (s)")
        self.follow()

    def _new_row(self, block: str) -> pg.PlotItem:
        plot = self.ci.addPlot(row=len(self._plots), col=0, enableMenu=False)
        for side in "left", "bottom":  # or ticks would be in thousands, with only a hint of it
            plot.getAxis(side).enableAutoSIPrefix(False)
        plot.getAxis("left").setWidth(70)
        plot.setLabel("left", html.escape(printable(block)[:40]))
        plot.showGrid(x=True, y=True, alpha=0.15)
        plot.hideButtons()
        plot.sigXRangeChanged.connect(self._align)
        return plot

    def _align(self, _: object, seconds: tuple[float, float]) -> None:
        """Give all rows one time range. pyqtgraph's own link shifts it during layout."""
        for plot in self._plots.values():
            if not np.allclose(plot.viewRange()[0], seconds, rtol=1e-9, atol=0):
                plot.setXRange(*seconds, padding=0)
