"""A feeder, a system and a consumer, each in its own process, joined by PUSH/PULL over ipc.

Messages are encoded before the clock starts, and decoded and checked after it stops. Feeder and
consumer only move bytes and read the clock; the `direct` system shows the most that they can do.
"""

import mmap
import multiprocessing
import tempfile
import time
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import zmq

from . import dora, wires
from .processes import peak_megabytes, running
from .systems import external_command
from .workload import (
    CHANNELS,
    CHUNK,
    STEP_NS,
    Void,
    check,
    filtered,
    jittery_times,
    parabolas,
    signal,
)

_PRIMER = 32  # messages that prove the path before the timed ones go
_SETTLING = 0.1  # the share of paced messages that is left out, while caches fill
_QUIET_MS = 100  # of silence, after which the consumer looks whether it has everything
PATIENCE = 20  # seconds of silence that void a run
_TOPICS = b"out", b"control"  # our sink sends its name before each payload
FORK = multiprocessing.get_context("fork")


@dataclass(frozen=True)
class Load:
    messages: int
    rows: int = 1
    paced: bool = False
    seconds: float = 10
    """The feeder stops after this long, so that slow and fast systems can share a load."""
    json: bool = False
    stamped: bool = False
    """Whether the source goes without `rate`, by stamps in epoch seconds that jitter."""
    padded: bool = False
    """Whether GNU Radio's rows are filled up to the size of ours."""


@dataclass
class Trace:
    start: float  # seconds from the launch to the first output
    sent: np.ndarray  # nanoseconds, for each timed message
    received: np.ndarray
    megabytes: float

    @property
    def per_second(self):
        return len(self.sent) / (self.received[-1] - self.sent[0]) * 1e9


def latency(system, size, **kind):
    if system.family == "dora":
        return percentiles(dora.delays(int(3000 * size)))
    trace = _exchange(system, Load(int(3000 * size), paced=True, **kind))
    return {**percentiles(trace.received - trace.sent), "MB": trace.megabytes}


def messages(system, size, **kind):
    trace = _exchange(system, Load(int(150_000 * size), seconds=size, **kind))
    return {"k/s": trace.per_second / 1e3, "MB": trace.megabytes}


def chunks(system, size, **kind):
    trace = _exchange(system, Load(int(2000 * size), CHUNK, **kind))
    return {"M/s": trace.per_second * CHUNK * len(CHANNELS) / 1e6, "MB": trace.megabytes}


def start(system, size):
    return {"s": _exchange(system, Load(1)).start}


def percentiles(delays_ns):
    settled = delays_ns[int(len(delays_ns) * _SETTLING) :] / 1e3
    return {"µs": np.median(settled), "p99 µs": np.percentile(settled, 99)}


def _exchange(system, load):
    wire = system.wire(load)
    returned = "json" if load.json and not system.filters else wire
    outgoing, expected = _messages(wire, load), _expected(load, system.filters)
    with tempfile.TemporaryDirectory() as folder:
        feed, out = f"ipc://{folder}/feed", f"ipc://{folder}/out"
        command = external_command(system, load, feed, out)
        consumer = Consumer(returned, load)
        with _feeder(feed, outgoing, load) as (go, sent, sent_in_all):
            launched = time.monotonic_ns()
            with running(command) if command else nullcontext() as process:
                with consumer.connected(out if command else feed, process):
                    consumer.take(lambda: _PRIMER)
                    go.set()
                    values, counts, times = consumer.take(sent_in_all)
                megabytes = peak_megabytes(process) if process else 0
                total = sent_in_all()
                wanted = expected[: total * load.rows]
                if values.size != wanted.size:
                    raise Void(f"it gave {values.size} values for {wanted.size}")
                check(
                    values.reshape(wanted.shape),
                    wanted,
                    1e-4 if system.family == "gnuradio" or load.stamped else 1e-6,
                )
    # A message is through when the last of its values has come, however they were regrouped.
    ends = np.arange(_PRIMER + 1, total + 1) * load.rows * len(CHANNELS)
    received = times[counts.searchsorted(ends)]
    return Trace((times[0] - launched) / 1e9, sent[_PRIMER:total], received, megabytes)


@cache
def _signal(load):
    rows = (_PRIMER + load.messages) * load.rows
    return parabolas(jittery_times(rows))[0] if load.stamped else signal(rows)


@cache
def _messages(wire, load):
    return wires.encode(wire, _signal(load), load)


@cache
def _expected(load, filters):
    if filters and load.stamped:
        return parabolas(jittery_times(len(_signal(load))))[1]
    return filtered(_signal(load)) if filters else _signal(load)


def shared(size):
    """Shared memory, already mapped, so that neither a fork nor a first write costs a fault."""
    return mmap.mmap(-1, size, mmap.MAP_SHARED | mmap.MAP_POPULATE)


@contextmanager
def _feeder(address, outgoing, load):
    """Gives the event that lets the timed messages go, their times, and their final count."""
    sent = np.frombuffer(shared(8 * len(outgoing)), np.int64)
    bound, go, done = FORK.Event(), FORK.Event(), FORK.Event()

    def feed():
        socket = zmq.Context().socket(zmq.PUSH)
        socket.sndhwm = 64 if load.rows > 1 else 1000  # a long queue of chunks only costs faults
        socket.bind(address)
        bound.set()
        for message in outgoing[:_PRIMER]:
            socket.send(message)
        sent[:_PRIMER] = 1
        go.wait()
        _send_timed(socket, outgoing[_PRIMER:], sent[_PRIMER:].data, load)
        done.set()
        time.sleep(10 * PATIENCE)  # ZeroMQ may still hold messages

    process = FORK.Process(target=feed, daemon=True)
    process.start()
    try:
        bound.wait(PATIENCE)
        yield go, sent, lambda: done.is_set() and np.count_nonzero(sent)
    finally:
        process.kill()
        process.join()


def _send_timed(socket, outgoing, sent, load):
    clock, send, paced = time.monotonic_ns, socket.send, load.paced
    due = clock()
    stop = due + load.seconds * 1e9
    for index, message in enumerate(outgoing):
        if paced:
            due += STEP_NS
            time.sleep(max(due - clock(), 0) / 1e9)
        sent[index] = now = clock()
        send(message)
        if now > stop:
            break


class Consumer:
    def __init__(self, wire, load):
        """With no `wire`, each payload counts as one value."""
        self._wire = wire
        self._width = load.rows * len(CHANNELS) if wire else 1
        self._buffer = memoryview(shared((_PRIMER + load.messages) * (64 * load.rows + 1024)))
        self._ends, self._times = [0], []

    @contextmanager
    def connected(self, address, process, kind=zmq.PULL):
        with zmq.Context() as context, context.socket(kind) as socket:
            if kind == zmq.SUB:
                socket.subscribe("")
            socket.rcvtimeo, socket.reconnect_ivl, socket.linger = _QUIET_MS, 2, 0
            socket.connect(address)
            self._socket, self._process = socket, process
            yield

    def take(self, sent_in_all):
        """Receive until the feeder has ended and all of its values are through."""
        heard = time.monotonic()
        while True:
            if self._receive_until_quiet():
                heard = time.monotonic()
            if sent := sent_in_all():
                values, counts, times = self._decoded()
                if values.size >= sent * self._width:
                    return values, counts, times
            if self._process and self._process.poll() is not None:
                raise Void(f"it ended early, with status {self._process.returncode}")
            if time.monotonic() - heard > PATIENCE:
                got, wanted = self._decoded()[0].size, sent * self._width or "more"
                raise Void(f"it fell silent after {got} values, with {wanted} expected")

    def _receive_until_quiet(self):
        receive, clock = self._socket.recv_into, time.monotonic_ns
        buffer, ends, times = self._buffer, self._ends, self._times
        first = end = ends[-1]
        try:
            while True:
                end += receive(buffer[end:])
                times.append(clock())
                ends.append(end)
        except zmq.Again:
            return end > first

    def _decoded(self):
        """The values; and for each payload, the count of values so far and its time of arrival."""
        parts = [self._buffer[begin:end] for begin, end in pairwise(self._ends)]
        kept = [index for index, part in enumerate(parts) if part not in _TOPICS]
        values, counts = wires.decode(self._wire, [parts[index] for index in kept])
        return values, counts, np.array(self._times, np.int64)[kept]
