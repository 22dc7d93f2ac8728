"""For the tests that make trouble: real peers, and a handle on a running pipeline's processes."""

import json
import os
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import msgpack
import numpy as np
import zmq

MS = 10**6
PATIENCE = 60  # seconds after which a wait has failed

# With a ramp of slope 1 through these, any velocity but 1 or a missing one is a spike.
VELOCITY = {"type": "differentiator", "length": 5}
RAMP = {"type": "blocks_with_faults:Ramp", "rate": 1000}

BLOCKS = """
import asyncio, ctypes, os, time
from pathlib import Path
import numpy as np
from slopeline import Block, Source

class Ramp(Source):
    '''x is the time in seconds, on a clock that every process shares.'''
    async def run(self):
        done = time.monotonic_ns() // 10**6
        while True:
            await asyncio.sleep(0.002)
            n = np.arange(done, done := time.monotonic_ns() // 10**6)
            self.deliver(["x"], n[:, None] / 1000, n * 10**6)

class Brittle(Block):
    '''Runs the code in the file `order` once, when that appears.'''
    class Settings(Block.Settings):
        order: Path
    def process(self, frame):
        if self.settings.order.exists():
            code = self.settings.order.read_text()
            self.settings.order.unlink()
            exec(code)
        return frame

class Broken(Block):
    def process(self, frame):
        return 1 / 0
"""


def give_order(path, code):
    """Have a `Brittle` block run `code` with its next frame."""
    path.with_suffix(".new").write_text(code)
    path.with_suffix(".new").rename(path)


@contextmanager
def peer(kind, *, bind=None, connect=None, **options):
    """A plain pyzmq socket."""
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, PATIENCE * 1000, PATIENCE * 1000
        for name, value in options.items():
            setattr(socket, name, value)
        if kind == zmq.SUB:
            socket.subscribe(b"")
        if bind:
            socket.bind(bind)
        else:
            socket.connect(connect)
        yield socket


def ramp_sample(n):
    return msgpack.packb({"t_ns": n * MS, "seq": n, "x": n / 1000})


def receive(socket):
    return msgpack.unpackb(socket.recv_multipart()[-1])


def receive_until(socket, is_last):
    samples = [receive(socket)]
    while not is_last(samples[-1]):
        samples.append(receive(socket))
    return samples


def receive_until_now(socket, key="velocity.x"):
    """A `Ramp`'s results, up to the first value that was measured after this call."""
    now = time.monotonic_ns()
    return receive_until(socket, lambda s: s["t_ns"] > now and not np.isnan(s[key]))


def column(samples, key):
    return np.array([sample[key] for sample in samples], dtype=None if key == "t_ns" else float)


def assert_gaps_not_spikes(t, velocity):
    """Returns how many samples the gaps have swallowed."""
    steps = np.diff(t) // MS
    assert (steps > 0).all()
    for row in np.flatnonzero(steps > 1) + 1:
        assert np.isnan(velocity[row])
    np.testing.assert_allclose(velocity[~np.isnan(velocity)], 1, atol=1e-4)
    return int((steps - 1).sum())


def await_status(socket, is_wanted):
    deadline = time.monotonic() + PATIENCE
    while not is_wanted(status := json.loads(socket.recv_multipart()[1])):
        assert time.monotonic() < deadline, status
    return status


def wait_for(condition):
    """For what gives no event: a file, or a process that is not our child."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def workers(run):
    """The ids of a runner's workers, by the name of their process."""
    found = {}
    for pid in Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split():
        with suppress(OSError, IndexError):
            found[Path(f"/proc/{pid}/cmdline").read_text().split("\0")[-2]] = int(pid)
    return found


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def stop(run):
    """Ctrl-C. Returns what the run has still to say."""
    os.kill(run.pid, 2)
    messages = run.stderr.read()
    assert run.wait() == 0, messages
    assert "Traceback" not in messages
    return messages
