"""Ten minutes of trouble: python benchmarks/soak.py [--seconds 600] [--one-process]. Linux only.

A 1 kHz feed of 32 channels crosses four processes, with malformed messages mixed in. Meanwhile
workers are killed and frozen, and the consumer stalls. It fails unless every sample is delivered or
counted as lost, every delivered value is right, and memory stays flat. With `--one-process` the
filters are causal, as in a control loop.
"""

import argparse
import itertools
import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from os import kill
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
import zmq

RATE, CHANNELS = 1000, 32
MALFORMED = 100_000  # in ten minutes
MAX_GROWTH = 5.0  # MB
NAMES = [f"c{i}" for i in range(CHANNELS)]

CONFIG = """
blocks:
  feed: {type: zmq_source, connect: "ipc://FOLDER/feed", rate: 1000, process: sensor}
  position: {type: smoother, input: feed, mode: centered, length: 5, process: smoothing}
  velocity: {type: differentiator, input: position, mode: centered, length: 5, process: slopes}
  control: {type: zmq_sink, input: velocity, socket: push, bind: "ipc://FOLDER/control"}
"""
# The same two kernels, from Holoborodko's tables.
TAPS = np.convolve([1, 4, 6, 4, 1], [-1, -2, 0, 2, 1]) / (16 * 8) * RATE
ONE_PROCESS = """
blocks:
  feed: {type: zmq_source, connect: "ipc://FOLDER/feed", rate: 1000}
  position: {type: smoother, input: feed, length: 7}
  velocity: {type: differentiator, input: position, length: 7}
  control: {type: zmq_sink, input: velocity, socket: push, bind: "ipc://FOLDER/control"}
"""
CAUSAL_TAPS = np.convolve([-5, -18, -15, 20, 45, 30, 7], [5, 8, -11, -24, -1, 16, 7]) / 2048 * RATE


class Layout(NamedTuple):
    config: str
    taps: np.ndarray  # oldest sample first
    offsets: np.ndarray  # of those samples
    troubles: tuple[str, ...]


LAYOUTS = {
    False: Layout(
        CONFIG,
        TAPS,
        np.arange(-4, 5),
        ("kill slopes", "stall consumer", "kill sensor", "freeze smoothing"),
    ),
    True: Layout(ONE_PROCESS, CAUSAL_TAPS, np.arange(-12, 1), ("stall consumer", "freeze main")),
}

JUNK = [
    b"",
    b"\xc1\xff\x00",
    b'{"t": 1.5, "c0": ',
    b"[1, 2, 3]",
    b"[" * 5000,
    msgpack.packb({"t": "noon", "c0": 1.0}),
    msgpack.packb({"t_ns": 1, "nothing": "here"}),
    msgpack.packb({"t_ns": 1, "c0": 1.0})[:-3],
    msgpack.packb({"slopeline": 1, "channels": ["c0"], "seq": 0, "t_ns": b"1", "data": b""}),
]


def position(n):
    """Rough enough that a window across a hole, or a value at the wrong time, would show."""
    n, channel = np.asarray(n)[..., None], np.arange(CHANNELS)
    return np.sin(n * (channel + 1) / RATE) + (n * n * 7919 + channel * n) % 1009 / 1e6


class Consumer(threading.Thread):
    """Checks each sample as it comes, unless told to stall."""

    def __init__(self, context, endpoint, layout):
        super().__init__(daemon=True)
        self.layout = layout
        self.counts = Counter()
        self.stall_until = 0.0
        self.finishing = False
        self._socket = context.socket(zmq.PULL)
        self._socket.rcvhwm = 100
        self._socket.connect(endpoint)
        self._last = -1

    def run(self):
        while (waiting := self._socket.poll(500)) or not self.finishing:
            time.sleep(max(self.stall_until - time.monotonic(), 0))
            if waiting:
                self._check(msgpack.unpackb(self._socket.recv_multipart()[1]))

    def _check(self, sample):
        n, off_grid = divmod(sample["t_ns"], 10**9 // RATE)
        values = np.array([sample[f"velocity.{name}"] for name in NAMES])
        error = np.abs(values - self.layout.taps @ position(n + self.layout.offsets))
        self.counts["delivered"] += 1
        self.counts["missing"] += bool(np.isnan(values).any())
        self.counts["wrong"] += bool(off_grid or n <= self._last or (error > 1e-6).any())
        self._last = n


def feed(socket, seconds, counts):
    began, samples = time.monotonic(), round(seconds * RATE)
    junk = itertools.cycle(JUNK)
    for n in range(samples):
        time.sleep(max(began + n / RATE - time.monotonic(), 0))
        sample = dict(zip(NAMES, position(n).tolist(), strict=True))
        socket.send(msgpack.packb({"t_ns": n * 10**9 // RATE, "seq": n, **sample}))
        counts["sent"] += 1
        if counts["malformed"] < (n + 1) * MALFORMED // (600 * RATE):
            socket.send(next(junk))
            counts["malformed"] += 1


def processes(runner):
    """The id of each process, by name."""
    children = Path(f"/proc/{runner.pid}/task/{runner.pid}/children").read_text().split()
    names = (Path(f"/proc/{pid}/cmdline").read_text().split("\0")[-2] for pid in children)
    return {"main": runner.pid, **dict(zip(names, map(int, children), strict=True))}


def memory(runner):
    """The resident megabytes of each process."""
    statuses = {name: Path(f"/proc/{pid}/status") for name, pid in processes(runner).items()}
    return {
        name: int(path.read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e6
        for name, path in statuses.items()
    }


def make_trouble(kind, runner, consumer):
    verb, _, name = kind.partition(" ")
    if verb == "stall":
        consumer.stall_until = time.monotonic() + 3
    elif verb == "kill":
        kill(processes(runner)[name], signal.SIGKILL)
    else:
        pid = processes(runner)[name]
        kill(pid, signal.SIGSTOP)
        time.sleep(2)
        kill(pid, signal.SIGCONT)


def torment(runner, consumer, seconds):
    """Returns the count of each trouble, and the memory after a tenth of the time."""
    began, troubles, early = time.monotonic(), Counter(), None
    kinds = itertools.cycle(consumer.layout.troubles)
    every = 10 if seconds >= 60 else 5
    for moment in range(every, int(seconds) - every + 1, every):
        time.sleep(max(began + moment - time.monotonic(), 0))
        if early is None and moment >= seconds / 10:
            early = memory(runner)
        make_trouble(kind := next(kinds), runner, consumer)
        troubles[kind] += 1
    return troubles, early


def soak(folder, seconds, layout):
    config, stats = folder / "soak.yaml", folder / "stats.json"
    config.write_text(layout.config.replace("FOLDER", str(folder)))
    context, counts = zmq.Context(), Counter()
    publisher = context.socket(zmq.XPUB)
    publisher.rcvtimeo = 60_000
    publisher.bind(f"ipc://{folder}/feed")
    consumer = Consumer(context, f"ipc://{folder}/control", layout)
    consumer.start()
    command = [sys.executable, "-m", "slopeline", "run", config, "--stats", stats]
    with (folder / "log").open("w") as log, subprocess.Popen(command, stderr=log) as runner:
        try:
            publisher.recv()  # the subscription
            while "taking samples" not in (folder / "log").read_text() and runner.poll() is None:
                time.sleep(0.05)
            feeder = threading.Thread(target=feed, args=(publisher, seconds, counts), daemon=True)
            feeder.start()
            troubles, early = torment(runner, consumer, seconds)
            feeder.join()
            time.sleep(1)
            late = memory(runner)
        finally:
            runner.send_signal(signal.SIGINT)
    consumer.finishing = True
    consumer.join()
    context.destroy(0)
    if runner.returncode:
        sys.exit((folder / "log").read_text())
    return report(counts + consumer.counts, troubles, json.loads(stats.read_text()), early, late)


def report(counts, troubles, stats, early, late):
    unaccounted = counts["sent"] - counts["delivered"] - stats["lost"]
    growth = sum(max(late[name] - early[name], 0) for name in late)
    print("troubles:", ", ".join(f"{kind} {times} times" for kind, times in troubles.items()))
    print(f"malformed: {counts['malformed']} sent, {stats['blocks']['feed']['malformed']} counted")
    print(f"samples: {counts['sent']} sent, {counts['delivered']} delivered, {stats['lost']} lost")
    print(f"unaccounted for: {unaccounted}; wrong: {counts['wrong']}")
    print(f"delivered as missing, while the filters warmed up: {counts['missing']}")
    print(
        "memory, MB:", ", ".join(f"{name} {early[name]:.1f} to {late[name]:.1f}" for name in late)
    )
    print(f"growth: {growth:.2f} MB")
    useful = counts["delivered"] - counts["missing"] > counts["sent"] / 2
    return useful and not unaccounted and not counts["wrong"] and growth < MAX_GROWTH


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="at least 10")
    parser.add_argument("--one-process", action="store_true")
    options = parser.parse_args()
    length, chosen = max(options.seconds, 10), LAYOUTS[options.one_process]
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if soak(Path(scratch), length, chosen) else "FAILED")
