"""A reader's desk: a folder with the files, and the feeds, that the manual takes for granted.

Every port that the manual names is swapped for a free one, and every device for a stand-in.
"""

import itertools
import math
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import tty
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import zmq

from blocks.sources.test_bags import Bag
from can_support import DBC
from docs.manual import words
from slopeline.cli import pipeline
from slopeline.config import load
from support import PIPELINE, ROOT, cli, free_port, started, subscribed

_NEEDS_A_SHELL = re.compile(r"[|<>&;*$~`]")
_SHELL = f'set -eo pipefail; pipeline() {{ {shlex.join(PIPELINE)} "$@"; }}; '


def parse(arguments):
    """The values that the real command takes from its arguments. It raises if they are wrong."""
    name, *rest = arguments
    command = pipeline.get_command(None, name)
    assert command, f"there is no `pipeline {name}`"
    return command.make_context(name, rest).params


def uses_a_bus(graph):
    """Those multicast or need hardware, so only their own tests run them."""
    return any(node.type.startswith(("ros2_", "can_", "lsl_")) for node in graph.nodes.values())


class Desk(ExitStack):
    """It works in the current folder. Leaving it ends all that it has started."""

    def __init__(self):
        super().__init__()
        self._ports = defaultdict(free_port)

    def local(self, text):
        def swap(match):
            port = int(match[1])
            return f"127.0.0.1:{port if port in self._ports.values() else self._ports[port]}"

        return re.sub(r"127\.0\.0\.1:(\d+)", swap, text).replace("/dev/tty", f"{Path.cwd()}/tty")

    def save(self, name, text):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(self.local(text))
        return Path(name)

    def furnish(self):
        for name in "configs/robot.yaml", "configs/auto.yaml", "configs/pose.yaml":
            self.save(name, (ROOT / name).read_text())
        self.save("two_hosts.yaml", (ROOT / "examples/systemd/two_hosts.yaml").read_text())
        self.save("drive.dbc", DBC.read_text())
        self.save(
            "bus.log", "".join(f"({n}.0) can0 009#{n:02X}00803F00000000\n" for n in range(30))
        )
        t = np.arange(600) / 100
        angle = np.sin(5 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
        table = "t,elbow\n" + "".join(f"{a:.2f},{b:.5f}\n" for a, b in zip(t, angle, strict=True))
        for name in "arm.csv", "recording.csv", "logs/mon/arm.csv", "logs/tue/arm.csv":
            self.save(name, table)
        self.save("tensile.csv", table.replace("t,elbow", "Stroke (mm),Force (N)"))
        rows = zip(t, angle, 0.3 - 25 * np.sin(5 * t), strict=True)
        self.save("rig.csv", "t,x,ax\n" + "".join(f"{a:.2f},{b:.5f},{c:.5f}\n" for a, b, c in rows))
        x, slow = np.sin(5 * t) + np.sin(2 * t), np.sin(2 * t)
        rows = zip(t, x, 25 * x - 21 * slow, strict=True)
        self.save(
            "joint.csv", "t,x,u\n" + "".join(f"{a:.2f},{b:.3f},{c:.3f}\n" for a, b, c in rows)
        )
        self.save("joint-kernel.yaml", (ROOT / "tests/data/kernel_v3_fused.yaml").read_text())
        self.save("read_sensor", "#!/bin/sh\nseq 300\n").chmod(0o755)

    def add_bags(self):
        """run.bag has an arm's joints, and run.mcap a vehicle's odometry."""
        with Bag(Path.cwd(), "bag") as bag:
            for i in range(30):
                bag.joints(i, elbow=i)
        bag.path.rename("run.bag")
        with Bag(Path.cwd(), "mcap") as bag:
            still, unknown = bag.make("geometry_msgs/Vector3", 0, 0, 0), np.zeros(36)
            twist = bag.make("geometry_msgs/Twist", still, still)
            twist = bag.make("geometry_msgs/TwistWithCovariance", twist, unknown)
            level = bag.make("geometry_msgs/Quaternion", 0, 0, 0, 1)
            for i in range(30):
                pose = bag.make(
                    "geometry_msgs/Pose", bag.make("geometry_msgs/Point", i, 0, 0), level
                )
                pose = bag.make("geometry_msgs/PoseWithCovariance", pose, unknown)
                bag.write("/odom", i, bag.make("nav_msgs/Odometry", bag.header(i), "", pose, twist))
        next(bag.path.glob("*.mcap")).rename("run.mcap")

    def start(self, command):
        """Leave a `pipeline` or `python` command running."""
        name, *arguments = words(self.local(command))
        program = {"pipeline": PIPELINE, "python": [sys.executable]}[name]
        return self.enter_context(started(*arguments, program=program))

    def finish(self, command):
        """Run a shell command to its end, which must be a good one."""
        name, *arguments = words(self.local(command))
        if name == "pipeline" and not _NEEDS_A_SHELL.search(command):
            return cli(*arguments)
        script = _SHELL + self.local(command)
        done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, timeout=90)
        assert done.returncode == 0, f"{command}\n{done.stderr}"
        return done

    def run(self, command):
        """Run a command to its end; or, if it is a live run, to its first result and a Ctrl-C."""
        name, *arguments = words(self.local(command))
        if name == "pipeline" and arguments[0] == "run":
            flags = parse(arguments)
            graph = load(flags["config"], flags["sources"], flags["assignments"])
            if uses_a_bus(graph):
                return
            if any(s.live or getattr(s.settings, "realtime", False) for s in graph.sources):
                self._run_live(command, graph)
            else:
                self.finish(command)
        else:
            self.finish(command)

    def _run_live(self, command, graph):
        (sink,) = (node for node in graph.nodes.values() if node.type == "zmq_sink")
        with self.feeding(graph), subscribed(sink.settings["bind"]) as receive:
            process, sample = self.start(command), {}
            with suppress(zmq.Again):
                sample = receive()
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=30)
        assert (process.returncode, "t_ns" in sample) == (0, True), f"{command}\n{said}"

    @contextmanager
    def feeding(self, graph):
        """Stand in for the device behind each live source."""
        with ExitStack() as stack:
            for node in graph.nodes.values():
                if device := _DEVICES.get(node.type):
                    stack.enter_context(device(node.block.settings))
            yield


@contextmanager
def repeating(send):
    """Call `send` with the time of one sample after another, in the background."""
    stop = threading.Event()

    def loop():
        for n in itertools.takewhile(lambda _: not stop.wait(0.002), itertools.count()):
            send(n / 1000)

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def bound(kind, endpoint):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        socket.bind(endpoint)
        yield socket


@contextmanager
def publishing(endpoint):
    with (
        bound(zmq.PUB, endpoint) as socket,
        repeating(lambda t: socket.send_json({"t": t, "elbow": round(2000 * t)})),
    ):
        yield


@contextmanager
def _flowgraph(settings):
    def send(t):
        with suppress(zmq.Again):  # a plain send would wait for ever once the reader has gone
            socket.send(np.full(8, t, np.float32).tobytes(), zmq.NOBLOCK)

    with bound(zmq.PUSH, settings.connect) as socket, repeating(send):
        yield


@contextmanager
def _serial_device(settings):
    def send(t):
        with suppress(BlockingIOError):
            os.write(device, b"%.5f\r\n" % math.sin(t))

    device, port = os.openpty()
    tty.setraw(port)
    os.set_blocking(device, False)
    os.symlink(os.ttyname(port), settings.port)
    try:
        with repeating(send):
            yield
    finally:
        os.unlink(settings.port)
        os.close(port)
        os.close(device)


_DEVICES = {
    "zmq_source": lambda settings: publishing(settings.connect),
    "gnuradio_source": _flowgraph,
    "serial_source": _serial_device,
}
