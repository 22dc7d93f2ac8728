"""Configs as a user runs them: PUB and SUB, JSON with epoch stamps that jitter, and no `rate`."""

import json
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from pathlib import Path

import msgpack
import numpy as np
import yaml
import zmq

from .external import FORK, PATIENCE, Consumer, Load, percentiles, shared
from .processes import PIPELINE, ROOT, contestant, cpu_seconds, finish, peak_megabytes, running
from .systems import OURS, pipeline_run
from .workload import CHANNELS, RATE, STEP_NS, Void, jittery_times

_WARM_UP = 1000  # samples, in which the longest window fills
_TOLERANCE = 0.05  # in the output's own unit
_BENDS = np.linspace(0.1, 0.6, len(CHANNELS))
_OMEGAS = np.linspace(0.5, 1.5, len(CHANNELS))  # rad/s
_NOISE = 3e-5  # RMS, as the simulator's
_DERIVATIVES = "position", "velocity", "acceleration", "jerk"


def _parabolas(t, order=0):
    """Give a derivative of motion on which each kernel of robot.yaml is exact."""
    return _BENDS * (t**2, 2 * t, 2, 0)[order] + 0 * t


def _sines(t, order=0):
    return _OMEGAS**order * np.sin(_OMEGAS * t + order * np.pi / 2)


def _wrapped(t):
    return (_sines(t) + 2.5 + np.pi) % (2 * np.pi) - np.pi


def _with_accelerometer(t):
    """Give the sines, with the acceleration of q0 in place of q1."""
    values = _sines(t)
    values[1] = _sines(t, 2)[0]
    return values


def _outputs(pattern, order):
    return {pattern.format(name): (order, column) for column, name in enumerate(CHANNELS)}


def _velocity(**settings):
    return {"velocity": {"type": "differentiator", **settings}}


@dataclass(frozen=True)
class Config:
    title: str
    filters: dict | None
    """Blocks in a row between source and sink. None runs robot.yaml."""
    source: dict = field(default_factory=dict)
    sink: dict = field(default_factory=dict)
    outputs: dict = field(default_factory=lambda: _outputs("velocity.{}", 1))
    """The outputs to check, each with the order and the column of its true value."""
    motion: Callable = _sines
    sensor: Callable = _sines
    """Gives the six readings at a time in seconds, before the noise."""
    noise: float = _NOISE
    stamps_on_sending: bool = False
    """Whether a stamp is `time.time()`, so that a stall of the feeder is a gap. Otherwise it is the
    time at which the sample was due, up to a tenth of a step off."""


ROBOT = Config(
    "The README's command",
    None,
    outputs={
        key: truth
        for order, name in enumerate(_DERIVATIVES)
        for key, truth in _outputs(name + ".{}", order).items()
    },
    motion=_parabolas,
    sensor=_parabolas,
    noise=0,
    stamps_on_sending=True,
)
CONFIGS = {
    "kernel-auto": Config("`kernel: auto`", _velocity(kernel="auto")),
    "tracker": Config(
        "`scale`, `tracker`",
        {
            "radians": {"type": "scale", "units": "deg to rad"},
            "state": {"type": "tracker", "bandwidth": 5},
        },
        outputs=_outputs("state.{}.position", 0) | _outputs("state.{}.velocity", 1),
        sensor=lambda t: np.degrees(_sines(t)),
    ),
    "despike": Config(
        "`unwrap`, `despike`, `differentiator`",
        {"angle": {"type": "unwrap"}, "clean": {"type": "despike"}, **_velocity(bandwidth=4)},
        sensor=_wrapped,
    ),
    "fusion": Config(
        "`fusion`",
        {"state": {"type": "fusion", "position": "q0", "acceleration": "q1", "bandwidth": 5}},
        outputs={f"state.q0.{name}": (order, 0) for order, name in enumerate(_DERIVATIVES[:3])},
        sensor=_with_accelerometer,
    ),
    "notch": Config("`differentiator` with a notch", _velocity(bandwidth=4, notch=50)),
    "tuned": Config("A kernel file with taps for each channel", _velocity(kernel="tuned.yaml")),
    "json-sink": Config("A JSON sink", _velocity(bandwidth=4), sink={"format": "json"}),
    "frozen": Config(
        "`frozen: missing` and `max_gap`",
        _velocity(bandwidth=4, max_gap=0.02),
        source={"frozen": "missing", "max_gap": 0.02},
    ),
}


def latency(config, system, size, settings=(), environment=None):
    """Feed `config` at 1 kHz. Give its delays, its memory and the share of a core that it takes."""
    count = _WARM_UP + int(5000 * size)
    sent, epoch, feeding = np.frombuffer(shared(8 * count), np.int64), time.time(), FORK.Event()
    with tempfile.TemporaryDirectory() as folder:
        feed, out = [f"ipc://{folder}/{n}" for n in "ab"] if config.filters else _free_addresses()
        command = contestant("relay", feed, out, "pub")
        if system.family == OURS:
            command = _command(config, Path(folder), feed, out, (*system.settings, *settings))
        feeder = FORK.Process(target=_feed, args=(config, feed, sent, epoch, feeding), daemon=True)
        feeder.start()
        try:
            consumer = Consumer(None, Load(count))
            with (
                running(command, environment) as process,
                consumer.connected(out, process, zmq.SUB),
            ):
                feeding.wait(PATIENCE)
                spent = cpu_seconds(process)
                payloads, _, received = consumer.take(lambda: sent[-1] and count)
                spent, megabytes = cpu_seconds(process) - spent, peak_megabytes(process)
                if len(payloads) != count:
                    raise Void(f"it gave {len(payloads)} messages for {count}")
                if system.filters:
                    _check(config, payloads[_WARM_UP:], epoch)
        finally:
            feeder.kill()
            feeder.join()
    busy = 100 * spent / (count / RATE)
    return {**percentiles((received - sent)[_WARM_UP:]), "MB": megabytes, "CPU %": busy}


def auto(system, size):
    """Run robot.yaml with `kernel: auto` in all four filters, or as it is for a peer."""
    settings = [f"{name}.kernel=auto" for name in _DERIVATIVES if system.name == OURS]
    return latency(ROBOT, system, size, settings)


def _command(config, folder, feed, out, settings):
    if config.filters is None:
        robot = pipeline_run(ROOT / "configs/robot.yaml", f"control.bind={out}", *settings)
        return [*robot, "--source", feed]
    blocks = {"feed": {"type": "zmq_source", "connect": feed, **config.source}}
    sink = {"type": "zmq_sink", "bind": out, **config.sink}
    for name, block in {**config.filters, "out": sink}.items():
        blocks[name] = {**block, "input": list(blocks)[-1]}
        if block.get("kernel") == "tuned.yaml":
            (folder / "tuned.yaml").write_text(_tuned_kernels())
    (folder / "config.yaml").write_text(yaml.safe_dump({"blocks": blocks}, sort_keys=False))
    return pipeline_run(folder / "config.yaml", *settings)


@cache
def _tuned_kernels():
    """Give the file that `pipeline tune` writes for 30 s of the sines."""
    t = np.arange(30 * RATE)[:, None] / RATE
    table = np.c_[t, _sines(t) + _noise(_NOISE, len(t))]
    with tempfile.TemporaryDirectory() as folder:
        recording, kernels = Path(folder, "arm.csv"), Path(folder, "tuned.yaml")
        np.savetxt(recording, table, "%.9f", ",", header=",".join(("t", *CHANNELS)), comments="")
        with running([*PIPELINE, "tune", recording, "--max-taps=256", "-o", kernels]) as process:
            finish(process)
        text = kernels.read_text()
    if len(set(map(str, yaml.safe_load(text).get("channels", {}).values()))) < len(CHANNELS):
        raise Void("`pipeline tune` did not give each channel taps of its own")
    return text


def _noise(rms, rows):
    return np.random.default_rng(0).normal(0, rms, (rows, len(CHANNELS)))


def _feed(config, address, sent, epoch, feeding):
    """Publish at 1 kHz, and write the time of each sending into `sent`."""
    publisher = zmq.Context().socket(zmq.XPUB)
    publisher.bind(address)
    publisher.recv()
    time.sleep(0.5)  # the system subscribes before its own subscriber has joined
    noises = _noise(config.noise, len(sent))
    stamps = (time.time() + jittery_times(len(sent)) / 1e6).tolist()
    feeding.set()
    due = time.monotonic_ns()
    for index, noise in enumerate(noises):
        due += STEP_NS
        time.sleep(max(due - time.monotonic_ns(), 0) / 1e9)
        t = time.time() if config.stamps_on_sending else stamps[index]
        since = float(Decimal(repr(t)) - Decimal(epoch))  # by the digits that are sent
        sample = dict(zip(CHANNELS, (config.sensor(since) + noise).tolist(), strict=True))
        message = json.dumps({"t": t, **sample}).encode()
        sent[index] = time.monotonic_ns()
        publisher.send(message)
    time.sleep(60)  # ZeroMQ may still hold messages


def _check(config, payloads, epoch):
    """Raise Void if an output is wrong or mostly missing. A stalled feeder leaves some missing."""
    decode = json.loads if config.sink.get("format") == "json" else msgpack.unpackb
    messages = [decode(payload) for payload in payloads]
    t = np.array([[message["t"] - epoch] for message in messages])
    for output, (order, column) in config.outputs.items():
        got = np.array([message.get(output) for message in messages], float)
        worst = np.nanmax(abs(got - config.motion(t, order)[:, column]), initial=0)
        missing = np.isnan(got).mean()
        if worst > _TOLERANCE or missing > 0.5:
            raise Void(f"its {output} is off by up to {worst:.2g}, and {missing:.0%} is missing")


def _free_addresses():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return [f"tcp://127.0.0.1:{each.getsockname()[1]}" for each in (a, b)]
