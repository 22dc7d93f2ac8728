"""What many tests need: the real command, free ports, and whole runs of a config."""

import asyncio
import csv
import itertools
import socket
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from decimal import Decimal
from importlib import import_module
from pathlib import Path

import msgpack
import numpy as np
import yaml
import zmq

import command_support as in_process
from slopeline import Pipeline

tomllib = import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")

ROOT = Path(__file__).parents[1]
ROBOT = ROOT / "configs" / "robot.yaml"
PIPELINE = [sys.executable, "-m", "slopeline"]
PATIENT = "--set", "control.max_wait=60"  # so that no sample is dropped for being late

_PORTS_EACH = 300


def _own_ports():
    """Yield ports of a range that this process claims, by holding its first port.

    The ranges lie below the ports that the system hands out. So nothing takes one between a test's
    choosing it and binding it, not even another run of the suite, and no socket connects to itself.
    """
    for first in range(32_000, 12_000, -_PORTS_EACH):
        with suppress(OSError), socket.create_server(("127.0.0.1", first)):
            yield from itertools.cycle(range(first, first + _PORTS_EACH))


_PORTS = _own_ports()
next(_PORTS)  # now, before a test enters another network namespace


def cli(*args, status=0, cwd=None, own_process=False, **options):
    """Run the command to its end. It must exit with `status`, and never show a traceback.

    It runs in the test's process, which saves its start-up. It gets a process of its own if asked,
    with any option of `subprocess.run` but `cwd`, and where an event loop is running.
    """
    args = [*map(str, args)]
    if own_process or options or not in_process.is_possible():
        done = subprocess.run(
            [*PIPELINE, *args], capture_output=True, text=True, timeout=90, cwd=cwd, **options
        )
    else:
        done = in_process.run(args, cwd)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextmanager
def started(*args, program=PIPELINE, **options):
    """The command as a running process, which does not outlive the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*program, *map(str, args)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def children(pid, thread=None):
    listed = Path(f"/proc/{pid}/task/{thread or pid}/children").read_text()
    return [int(child) for child in listed.split()]


def read_until(stream, text):
    """Wait for the line that holds `text`."""
    seen = []
    for line in stream:
        if text in line:
            return line
        seen.append(line)
    raise AssertionError(f"no {text!r} in: {''.join(seen)}")


def free_port(kind=socket.SOCK_STREAM):
    for port in itertools.islice(_PORTS, _PORTS_EACH):
        with socket.socket(type=kind) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def write_config(folder, blocks, **top):
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump({"blocks": blocks, **top}, sort_keys=False))
    return path


def read_output(source):
    """A file_sink's CSV (a path, or its text) as columns by name; `t` is in whole nanoseconds."""
    text = source.read_text() if isinstance(source, Path) else source
    header, *rows = csv.reader(text.splitlines())
    columns = {"t": np.array([int(Decimal(row[0]) * 10**9) for row in rows])}
    for i, name in enumerate(header[1:], start=1):
        columns[name] = np.array([float(row[i] or "nan") for row in rows])
    return columns


def gather(frames):
    """Frames as columns by name, with `t` in nanoseconds."""
    columns = {"t": np.concatenate([frame.t for frame in frames])}
    values = np.concatenate([frame.values for frame in frames])
    return columns | dict(zip(frames[0].channels, values.T, strict=True))


def complete(coroutine, loop_factory=asyncio.new_event_loop):
    """Like `asyncio.run`, which in Python 3.11 spends long on a `repr` of the result's arrays."""
    with closing(loop_factory()) as loop:
        try:
            return loop.run_until_complete(coroutine)
        finally:
            for task in (left := asyncio.all_tasks(loop)):
                task.cancel()
            if left:
                loop.run_until_complete(asyncio.wait(left))
            loop.run_until_complete(loop.shutdown_asyncgens())
            loop.run_until_complete(loop.shutdown_default_executor())


def run_pushed(blocks, samples, t_ns=None, *, cuts=(), outputs=None, **source):
    """Push columns through `blocks`, which read from `in`. Returns (columns, counters by block).

    `cuts` are the rows at which a new chunk begins; `source` holds the push_source's settings.
    """

    async def run():
        config = {"blocks": {"in": {"type": "push_source", **source}, **blocks}}
        async with Pipeline(config, outputs=outputs) as pipeline:
            for start, stop in itertools.pairwise([0, *cuts, None]):
                chunk = {name: column[start:stop] for name, column in samples.items()}
                await pipeline.push(chunk, t_ns=None if t_ns is None else t_ns[start:stop])
            pipeline.end()
            frames = [frame async for frame in pipeline]
        return gather(frames), pipeline.stats["blocks"]

    return complete(run())


async def run_whole(blocks, **options):
    """Run `blocks` until their sources end. Returns (columns, statistics)."""
    async with Pipeline({"blocks": blocks}, **options) as pipeline:
        frames = [frame async for frame in pipeline]
    return gather(frames), pipeline.stats


def assert_same_bits(a, b):
    assert a.keys() == b.keys()
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], err_msg=name, strict=True)


def robot(*args, endpoint=None):
    """The arguments that run robot.yaml on a port of its own, and wait for a busy machine."""
    return "run", ROBOT, "--set", f"control.bind={endpoint or free_endpoint()}", *PATIENT, *args


@contextmanager
def subscribed(endpoint):
    """A plain pyzmq subscriber. Yields a function that waits for the next flat sample."""
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.linger, subscriber.rcvtimeo, subscriber.rcvhwm = 0, 60_000, 0
        subscriber.subscribe(b"")
        subscriber.connect(endpoint)
        yield lambda: msgpack.unpackb(subscriber.recv_multipart()[1])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
