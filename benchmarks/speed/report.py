"""The targets, and the Markdown that sets the figures against them."""

import operator
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import zmq

from slopeline import core

from .kernels import SHAPES, label
from .live import CONFIGS
from .systems import OURS, gnuradio

_SIGNS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge}
_GNURADIO = ("gnuradio", "gnuradio-split")
_PACKAGES = (
    "slopeline",
    "numpy",
    "scipy",
    "pandas",
    "pyzmq",
    "msgpack",
    "ezmsg",
    "ezmsg-sigproc",
    "dora-rs",
)


class Target(NamedTuple):
    title: str
    measure: str
    figure: str
    """The figure's name, whose last word is its unit."""
    peers: tuple[str, ...] = ()
    """The ratio is to the best of these. With none, the limit is on our own figure."""
    sign: str = ""
    limit: float = 0
    base: str = ""
    """Another figure of our own, in place of a peer's."""


def _alone():
    for taps, rows in SHAPES:
        title = f"`Filter.feed` on floats, {taps} taps, {rows:,} row{'s' * (rows > 1)}"
        yield Target(title, "alone", label(taps, rows), ("lfilter",), "≥", 8 if rows == 1 else 5)


_FEEDS = {
    "latency": "msgpack, `rate`",
    "json": "JSON, `rate`",
    "stamped": "msgpack, epoch stamps",
    "json-stamped": "JSON, epoch stamps",
}
TARGETS = (
    Target("The README's command, median", "readme", "µs", ("relay",), "≤", 1.2),
    Target("The README's command, p99", "readme", "p99 µs", ("relay",), "≤", 1.5),
    Target("robot.yaml on `auto`, median", "auto", "µs", (f"{OURS}-fixed",), "≤", 1.2),
    Target("robot.yaml on `auto`, p99", "auto", "p99 µs", (f"{OURS}-fixed",), "≤", 1.2),
    *(
        Target(f"{config.title}, {which}", measure, figure, ("relay",), "≤", limit)
        for measure, config in CONFIGS.items()
        for which, figure, limit in (("median", "µs", 1.25), ("p99", "p99 µs", 1.6))
    ),
    Target("`pose_fusion`, median from the IMU's message", "pose", "µs", ("relay",), "≤", 1.4),
    *(
        Target(f"Two filters, median: {feed}", measure, "µs", ("relay",), "≤", 1.2)
        for measure, feed in _FEEDS.items()
    ),
    *(
        Target("Two filters, median", "latency", "µs", peers, "<", 1)
        for peers in (_GNURADIO, ("ezmsg",), ("dora",))
    ),
    Target("Two filters, p99", "latency", "p99 µs", _GNURADIO, "<", 1),
    *(
        Target(f"Median latency from {name}", bus, "µs", ("bare",), "≤", 1.2)
        for bus, name in {"ros2": "ROS 2", "can": "CAN", "lsl": "LSL"}.items()
    ),
    Target("Median latency in one process", "inside", "µs", ("ezmsg",), "≤", 0.25),
    Target("One-sample messages: msgpack", "messages", "k/s", ("relay",), "≥", 0.6),
    Target("One-sample messages: JSON", "json-messages", "k/s", ("relay",), "≥", 0.6),
    Target("One-sample messages: msgpack", "messages", "k/s", ("ezmsg", "ezmsg-batched"), "≥", 1),
    Target("Channel-samples in chunks of 1,024", "chunks", "M/s", _GNURADIO, "≥", 1.1),
    Target("Channel-samples in chunks of 1,024", "chunks", "M/s", ("relay",), "≥", 0.75),
    Target("Chunks, with the same bytes to move", "same-bytes", "M/s", _GNURADIO, "≥", 1.1),
    *_alone(),
    Target("`Chain.step` through three blocks", "chain", "µs", ("lfilter",), "<", 1),
    Target("Irregular stamps, 1,024 rows", "irregular", "M/s", ("lfilter",), "≥", 0.5),
    Target("`pipeline diff`, time", "diff", "s", ("pandas",), "≤", 1),
    Target("`pipeline diff`, memory", "diff", "MB", (), "<", 150),
    Target("NumPy core: `pipeline diff`", "uncompiled", "diff s", (), "≤", 5, "compiled diff s"),
    Target("NumPy core: latency at 1 kHz, with no loss", "uncompiled", "robot.yaml µs"),
    Target("Start to first output", "start", "s", ("ezmsg-stock",), "≤", 0.5),
    Target("Memory at 1 kHz", "latency", "MB", (), "≤", 70),
    Target("Memory, chunks flat out", "chunks", "MB", (), "≤", 70),
    *(
        Target(f"Ten times the {thing}", "scaling", f"{thing} µs", (), "≤", 11, base="base µs")
        for thing in ("channels", "taps", "blocks")
    ),
)


def machine():
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": cpu[1] if cpu else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "load at the start": round(os.getloadavg()[0], 2),
        "system": platform.platform(),
        "python": platform.python_version(),
        "core": core.NAME,
        "BLAS threads": os.environ.get("OPENBLAS_NUM_THREADS"),
        **{name: metadata.version(name) for name in _PACKAGES},
        "libzmq": zmq.zmq_version(),
        "gnuradio": gnuradio()[1] if gnuradio() else "absent",
    }


def processor_ticks():
    """All ticks so far, and those that a hypervisor gave to someone else."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return np.array([sum(ticks), ticks[-1]])


def judge(results):
    """A row for each target. `results[measure][system]` has each round's figures, None if void."""
    return [
        _row(target, name, results[target.measure])
        for target in TARGETS
        for name in results.get(target.measure, ())
        if name.split()[0] == OURS
    ]


def _row(target, name, rounds):
    def series(system, figure=target.figure):
        return [figures and figures[figure] for figures in rounds[system]]

    def shown(values):
        return f"{_number(median(values))} {target.figure.split()[-1]}"

    ratio = bool(target.peers or target.base)
    limit = f"{target.sign} {target.limit:.3g} {'×' if ratio else target.figure.split()[-1]}"
    title = target.title + (f", with `{name.split(maxsplit=1)[1]}`" if " " in name else "")
    row = dict.fromkeys(("Measure", "Ours", "Peer", "Ratio (range)", "Target", "Result"), "")
    row |= {"Measure": title, "Target": limit if target.sign else ""}
    others = {peer: series(peer) for peer in target.peers if peer in rounds}
    others |= {target.base.rpartition(" ")[0]: series(name, target.base)} if target.base else {}
    judged = ours = series(name)
    if any(None in values for values in [ours, *others.values()]):
        return row | {"Result": "**VOID**"}
    row["Ours"] = shown(ours)
    if others:
        best = (max if target.sign == "≥" else min)(others, key=lambda peer: median(others[peer]))
        judged = [mine / theirs for mine, theirs in zip(ours, others[best], strict=True)]
        row |= {"Peer": f"{best}: {shown(others[best])}", "Ratio (range)": _spread(judged)}
    elif ratio:
        return row | {"Result": "peer not run"}
    if target.sign:
        row["Result"] = "met" if _SIGNS[target.sign](median(judged), target.limit) else "missed"
        absent = [peer for peer in target.peers if peer not in rounds]
        row["Result"] += f" (without {', '.join(absent)})" if absent else ""
    return row


def figures(results):
    """A row for each measure and system, with the median and range of each figure."""
    rows = []
    for measure, systems in results.items():
        for name, rounds in systems.items():
            valid = [found for found in rounds if found]
            cells = [f"{_spread([r[key] for r in valid])} {key}" for key in (valid or [()])[0]]
            cells += ["**VOID**"] * (None in rounds)
            rows.append({"Measure": measure, "System": name, "Median (range)": "; ".join(cells)})
    return rows


def table(rows):
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)] if rows else []
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _spread(values):
    if len(values) == 1:
        return _number(values[0])
    return f"{_number(median(values))} ({_number(min(values))}–{_number(max(values))})"


def _number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
