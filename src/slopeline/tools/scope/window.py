"""The scope's window, and the loop that keeps it up to date."""

import copy
import os
import signal

import pyqtgraph as pg
from PySide6 import QtWidgets
from PySide6.QtCore import QMessageLogContext, Qt, QTimer, QtMsgType, qInstallMessageHandler
from PySide6.QtGui import QKeySequence, QShortcut

from slopeline.errors import printable
from slopeline.tools.plots.envelope import without_errors
from slopeline.tools.scope.feed import Feed
from slopeline.tools.scope.history import History
from slopeline.tools.scope.rows import Chooser, Lines, Rows

_REFRESH_PERIOD = 80  # ms
_BANNERS = {"waiting": "#666666", "live": "#1b7a34", "paused": "#1f5fa8", "stale": "#c62828"}


class ScopeWindow(QtWidgets.QWidget):
    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._feed = feed
        self._frozen: History | None = None
        self._drawn = 0  # samples
        self._state = ""
        self._banner = QtWidgets.QLabel(textFormat=Qt.TextFormat.PlainText)
        self._banner.setMinimumWidth(1)  # a long text must not widen the window
        self._chooser, self._rows = Chooser(), Rows(feed.history.seconds)
        self._chooser.itemChanged.connect(self._redraw_soon)
        self._chooser.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        pause = QtWidgets.QPushButton("Pause (space)")
        pause.setCheckable(True)
        pause.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # or the space bar would press it twice
        QShortcut(QKeySequence("Space"), self).activated.connect(pause.toggle)
        pause.toggled.connect(self._pause)

        splitter = QtWidgets.QSplitter()
        splitter.addWidget(self._chooser)
        splitter.addWidget(self._rows)
        splitter.setSizes([260, 840])
        grid = QtWidgets.QGridLayout(self)
        grid.addWidget(pause, 0, 0)
        grid.addWidget(self._banner, 0, 1)
        grid.addWidget(splitter, 1, 0, 1, 2)
        grid.setColumnStretch(1, 1)
        grid.setRowStretch(1, 1)
        self.resize(1100, 720)

        self._timer = QTimer(self, interval=_REFRESH_PERIOD)
        self._timer.timeout.connect(self._tick)
        self._timer.start()
        self._show_state()

    def _tick(self) -> None:
        self._feed.read()
        self._show_state()
        history = self._frozen or self._feed.history
        if history.samples != self._drawn:
            self._drawn = history.samples
            names = (name for group in history.groups for name in without_errors(group))
            self._chooser.offer(list(dict.fromkeys(names)))
            self._rows.draw(
                _lines(history, self._chooser.chosen()), self._chooser.colours.__getitem__
            )

    def _redraw_soon(self) -> None:
        self._drawn = -1

    def _pause(self, paused: bool) -> None:
        """Freeze the picture. The feed is still read, so that nothing queues up."""
        self._frozen = copy.copy(self._feed.history) if paused else None
        if self._frozen:
            self._frozen.groups, self._frozen.latest = copy.deepcopy(
                (self._frozen.groups, self._frozen.latest)
            )
        else:
            self._rows.follow()

    def _show_state(self) -> None:
        feed = self._feed
        state = "paused" if self._frozen else feed.state
        text = {
            "waiting": f"Waiting for samples from {feed.endpoint}",
            "live": f"LIVE: {feed.history.samples:,} samples",
            "paused": f"PAUSED: drag to pan, scroll to zoom. The feed is {feed.state}",
            "stale": f"STALE: no sample for {feed.silence:.0f} s",
        }[state]
        if feed.skips:
            text += f". Skipped ahead to keep up: {feed.skips}×"
        if feed.history.problem:
            text += f". Skipped a message, as {feed.history.problem}"
        self._banner.setText(printable(text))
        if state != self._state:
            self._state = state
            self._banner.setStyleSheet(
                f"background: {_BANNERS[state]}; color: white; font-weight: bold; padding: 4px"
            )
            self._rows.setBackground("#fdeaea" if state == "stale" else "white")
            self.setWindowTitle(f"{state}: {feed.endpoint} - slopeline scope")


def _lines(history: History, chosen: list[str]) -> Lines:
    if history.latest is None or history.latest.newest is None:
        return {}
    places = {
        name: (group.envelope, column)
        for group in [*history.groups.values(), history.latest]
        for column, name in enumerate(group.envelope.channels)
    }
    now, lines = history.latest.newest, {}
    for name in chosen:
        envelope, column = places[name]
        lines[name] = envelope.line(column, now), envelope.band(column, now)
    return lines


def show(feed: Feed) -> None:
    """Show the window until it is closed, or until Ctrl-C."""
    qInstallMessageHandler(_on_qt_message)
    application = QtWidgets.QApplication(["slopeline"])
    pg.setConfigOptions(foreground="#333333")
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: application.quit())
    window = ScopeWindow(feed)
    window.show()
    application.exec()


def _on_qt_message(kind: QtMsgType, context: QMessageLogContext, message: str) -> None:
    """Print Qt's messages. Exit cleanly on a fatal one, where Qt would dump core."""
    if kind == QtMsgType.QtFatalMsg:
        os.write(
            2,
            b"error: cannot open a window. The scope needs a display (over SSH: ssh -X) and Qt's "
            b"system libraries, which docs/config.md lists. `pipeline echo` needs neither.\n",
        )
        os._exit(1)
    os.write(2, f"Qt: {printable(message)}\n".encode())
