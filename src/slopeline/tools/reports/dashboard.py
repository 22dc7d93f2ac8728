"""The program that draws the live table. It reads JSON lines: a status, or a message to print."""

import json
import math
import signal
import sys
from collections import deque
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from slopeline.errors import printable
from slopeline.tools.reports.columns import percent, span

Status = dict[str, Any]

_COLUMN_WIDTH = 13
_CORES = {"c": "C", "numpy": "NumPy"}


def render(now: Status, before: Status, console: Console) -> RenderableType:
    state = Text(f"{now['seconds']:.1f} s on the {_CORES[now['core']]} core. ", style="dim")
    if now["simulated"]:
        state.append("SIMULATED data. ", style="bold yellow not dim")
    for alarm in now["alarms"]:
        state.append(f"{alarm}. ", style="bold red not dim")
    state.append("Ended." if now["ended"] else "Ctrl-C stops.")
    reading = {name: block for name, block in now["blocks"].items() if "progress" in block}
    top = _progress(reading) if reading else _values(now, console)
    return Group(top, _counters(now, before), state)


def _progress(blocks: dict[str, Status]) -> Table:
    grid = Table.grid(padding=(0, 1))
    for name, block in blocks.items():
        done = block["progress"]
        grid.add_row(Text(name), ProgressBar(total=1, completed=done, width=40), f"{done:.0%}")
    return grid


def _values(status: Status, console: Console) -> RenderableType:
    """Build a row for each channel and a column for each block, as far as they fit."""
    latest = {name: b["latest"] for name, b in status["blocks"].items() if "latest" in b}
    if not latest:
        return Text("Waiting for the first sample.")
    names = list(latest)[-max(console.width // _COLUMN_WIDTH - 1, 1) :]
    channels = list(dict.fromkeys(channel for name in names for channel in latest[name]))
    room = max(console.height - len(status["blocks"]) - 11, 1)
    table = _table("channel", names)
    for channel in channels[:room]:
        label = Text(printable(channel).replace("\n", " "))
        table.add_row(label, *(_number(latest[name].get(channel)) for name in names))
    if len(channels) > room:
        table.add_row(f"and {len(channels) - room} more")
    return table


def _counters(now: Status, before: Status) -> Table:
    tunes = any("bandwidth_hz" in block for block in now["blocks"].values())
    titles = ["samples", "rate (Hz)", "latency (µs)", "lost", "missing"]
    table = _table("block", titles + ["bandwidth (Hz)"] * tunes)
    for name, block in now["blocks"].items():
        earlier = before["blocks"][name]
        seconds = block.get("at", 0) - earlier.get("at", 0)
        rate = (block["samples"] - earlier["samples"]) / seconds if seconds > 0 else None
        latency = block.get("latency_us")
        table.add_row(
            Text(name),
            f"{block['samples']:,}",
            "" if rate is None or "at" not in earlier or now["ended"] else f"{rate:,.0f}",
            f"{latency['median']:,.0f}" if latency else "",
            Text(f"{block['lost']:,}", style="bold red" if block["lost"] else ""),
            percent(block["missing_share"]) if "missing_share" in block else "",
            *[span(block.get("bandwidth_hz", {}).values())] * tunes,
        )
    return table


def _table(first: str, others: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column(first, no_wrap=True, max_width=28)
    for name in others:
        table.add_column(Text(name), justify="right", min_width=7, no_wrap=True)
    return table


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "" if value is None else "missing"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends with its input, and restores the cursor
    console = Console(stderr=True)
    recent: deque[Status] = deque(maxlen=10)
    with Live(console=console, auto_refresh=False) as live:
        for line in sys.stdin:
            message = json.loads(line) if line.endswith("\n") else ""
            if isinstance(message, str):
                console.print(
                    Text(message, style="yellow" if message.startswith("warning") else "")
                )
            else:
                recent.append(message)
                live.update(render(message, recent[0], console), refresh=True)


if __name__ == "__main__":
    main()
