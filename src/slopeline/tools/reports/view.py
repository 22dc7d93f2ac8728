"""Shows a run's status: a live table on a terminal, and plain lines anywhere else.

Neither may delay a sample. So a thread does the writing, which can block, and a process of its own
draws the table, which takes milliseconds.
"""

import asyncio
import contextlib
import json
import logging
import os
import subprocess
import threading
from collections.abc import Iterator
from queue import Full, Queue
from typing import Any

from slopeline.block import Sink
from slopeline.errors import log, printable
from slopeline.runtime.runner import Runner
from slopeline.system import processes
from slopeline.tools.reports.columns import percent, span

_MAX_VALUES = 8  # in a plain line
_EXIT_TIMEOUT = 5.0  # seconds to wait for the dashboard, which may not have started yet


class View(logging.Handler):
    """Prints the status, and also the log's messages, so that they keep their order."""

    def __init__(self, runner: Runner, fd: int, as_table: bool, style: logging.Handler) -> None:
        super().__init__()
        self._runner = runner
        self._policies = runner.graph.policies()
        self._outputs = runner.graph.outputs
        self._fd = fd
        self._as_table = as_table
        self._style = style
        self._lines: Queue[str | None] = Queue(1000)
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        self._say(self._style.format(record))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(0.2 if self._as_table else 1.0)
            self.show()

    def show(self, ended: bool = False) -> None:
        status, graph = self._status(), self._runner.graph
        if self._as_table:
            simulated = any(source.simulated for source in graph.sources)
            notes = {"simulated": simulated, "alarms": _alarms(status), "ended": ended}
            self._put(json.dumps(status | notes))
            return
        stale = {name for name, feed in status["feeds"].items() if feed["state"] == "stale"}
        for name in self._outputs:
            if latest := status["blocks"].get(name, {}).get("latest"):
                old = not stale.isdisjoint(graph.upstream(name))
                text = "stale" if old else _values(latest)
                if bandwidths := status["blocks"][name].get("bandwidth_hz"):
                    text += f" (bandwidth {span(bandwidths.values())} Hz)"
                self._put(f"{status['seconds']:.1f} s  {name}: {text}")
        self._put(f"{status['seconds']:.1f} s  {self._totals(status)}")

    def finish(self) -> None:
        if self._runner.started.is_set():
            if self._as_table:
                self.show(ended=True)
            else:
                status = self._status()
                self._put(f"ended after {status['seconds']:.1f} s: {self._totals(status)}")
        self._put(None)
        self._writer.join(0.3)

    def _status(self) -> dict[str, Any]:
        """Return the status, without latency for lossless sinks and those that a flag added."""
        status = self._runner.status()
        for name, block in status["blocks"].items():
            if self._policies[name].lossless or not self._runner.graph.nodes[name].type:
                block.pop("latency_us", None)
        return status

    def _totals(self, status: dict[str, Any]) -> str:
        blocks = status["blocks"]
        samples = sum(feed["samples"] for feed in status["feeds"].values())
        parts = [f"{samples} samples", f"{status['lost']} lost", *_alarms(status)]
        shares = {name: blocks.get(name, {}).get("missing_share") for name in self._outputs}
        if known := [f"{name} {percent(s)}" for name, s in shares.items() if s is not None]:
            parts.append(f"missing ({', '.join(known)})")
        parts += [f"{b['progress']:.0%} of {name}" for name, b in blocks.items() if "progress" in b]
        parts += [
            f"{block['latency_us']['median']:.0f} us to {name}"
            for name, block in blocks.items()
            if "latency_us" in block
        ]
        return ", ".join(parts)

    def _say(self, text: str) -> None:
        self._put(json.dumps(text) if self._as_table else text)

    def _put(self, line: str | None) -> None:
        with contextlib.suppress(Full):
            self._lines.put_nowait(line)

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while (line := self._lines.get()) is not None:
                data = line.encode(errors="replace") + b"\n"
                while data:
                    data = data[os.write(self._fd, data) :]


@contextlib.contextmanager
def open_view(runner: Runner) -> Iterator[View]:
    prints_data = any(
        isinstance(node.block, Sink) and str(path) == "-" for node, _, path in runner.graph.paths
    )
    terminal = os.isatty(1) and os.isatty(2) and os.environ.get("TERM") != "dumb"
    table = None
    if terminal and not prints_data:
        table = processes.start("slopeline.tools.reports.dashboard", stdin=subprocess.PIPE)
    handlers = log.handlers
    fd = table.stdin.fileno() if table and table.stdin else 2
    view = View(runner, fd, table is not None, style=handlers[0])
    log.handlers = [view]
    try:
        yield view
    finally:
        log.handlers = handlers
        view.finish()
        if table and table.stdin:
            table.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                table.wait(_EXIT_TIMEOUT)
            table.kill()
            table.wait()


def _alarms(status: dict[str, Any]) -> list[str]:
    parts = [*status["feeds"].items(), *status["processes"].items()]
    bad = ("stale", "restarting", "unresponsive")
    return [f"{name} is {part['state'].upper()}" for name, part in parts if part["state"] in bad]


def _values(latest: dict[str, float]) -> str:
    shown = list(latest.items())[:_MAX_VALUES]
    text = " ".join(f"{name}={value:.5g}" for name, value in shown)
    return printable(text).replace("\n", " ") + " ..." * (len(latest) > _MAX_VALUES)
