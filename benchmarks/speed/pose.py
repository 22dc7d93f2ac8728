"""`pose_fusion` on two JSON feeds, timed from the IMU's message. The relay carries only the IMU."""

import json
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import yaml
import zmq

from slopeline_blocks.sources.simulator import Drone

from .external import FORK, PATIENCE, Consumer, Load, percentiles, shared
from .processes import contestant, running
from .systems import OURS, pipeline_run
from .workload import STEP_NS, Void, jittery_times

_WARM_UP = 1000  # samples
_POSE_EVERY, _POSE_LATE = 10, 20  # samples of the IMU: 100 Hz, and 20 ms late
_LATENCY = 0.03  # s
_TOLERANCE = 0.05  # m/s


def latency(system, size):
    count = _WARM_UP + int(5000 * size)
    sent, epoch, feeding = (
        np.frombuffer(shared(8 * count), np.int64),
        int(time.time()),
        FORK.Event(),
    )
    with tempfile.TemporaryDirectory() as folder:
        imu, pose, out = (f"ipc://{folder}/{name}" for name in ("imu", "pose", "out"))
        command, feeds = contestant("relay", imu, out, "pub"), [imu]
        if system.family == OURS:
            config = _config(Path(folder), imu, pose, out)
            command, feeds = pipeline_run(config, *system.settings), [imu, pose]
        feeder = FORK.Process(target=_feed, args=(feeds, sent, epoch, feeding), daemon=True)
        feeder.start()
        try:
            consumer = Consumer(None, Load(2 * count))
            with running(command) as process, consumer.connected(out, process, zmq.SUB):
                feeding.wait(PATIENCE)
                payloads, _, received = consumer.take(lambda: sent[-1] and count)
        finally:
            feeder.kill()
            feeder.join()
    if len(payloads) != count:
        raise Void(f"it gave {len(payloads)} messages for {count}")
    if system.filters:
        _check(payloads[_WARM_UP:], epoch)
    return percentiles((received - sent)[_WARM_UP:])


def _config(folder, imu, pose, out):
    blocks = {
        "pose": {"type": "zmq_source", "connect": pose},
        "feed": {"type": "zmq_source", "connect": imu},
        "state": {"type": "pose_fusion", "input": ["pose", "feed"], "latency": _LATENCY},
        "out": {"type": "zmq_sink", "input": "state", "bind": out},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump({"blocks": blocks}, sort_keys=False))
    return folder / "config.yaml"


def _messages(names, t, values, epoch):
    rows = np.c_[epoch + t, values].tolist()
    return [json.dumps(dict(zip(("t", *names), row, strict=True))).encode() for row in rows]


def _feed(addresses, sent, epoch, feeding):
    """Publish the IMU at 1 kHz, and each pose half a period after one of its messages."""
    drone, t = Drone(), jittery_times(len(sent)) / 1e6
    samples = _messages(drone.IMU, t, drone.imu(t), epoch)
    poses = _messages(drone.POSE, t, drone.pose(t), epoch)
    sockets = [zmq.Context.instance().socket(zmq.XPUB) for _ in addresses]
    for socket, address in zip(sockets, addresses, strict=True):
        socket.bind(address)
        socket.recv()
    time.sleep(0.5)  # the system subscribes before its own subscriber has joined
    feeding.set()
    due = time.monotonic_ns()
    for index, message in enumerate(samples):
        due += STEP_NS
        time.sleep(max(due - time.monotonic_ns(), 0) / 1e9)
        sent[index] = time.monotonic_ns()
        sockets[0].send(message)
        if index >= _POSE_LATE and not index % _POSE_EVERY:
            time.sleep(max(due + STEP_NS / 2 - time.monotonic_ns(), 0) / 1e9)
            for socket in sockets[1:]:
                socket.send(poses[index - _POSE_LATE])
    time.sleep(60)  # ZeroMQ may still hold messages


def _check(payloads, epoch):
    messages = [msgpack.unpackb(payload) for payload in payloads]
    got = np.array([[each.get(f"state.velocity.{a}") for a in "xyz"] for each in messages], float)
    worst = abs(got - Drone().truth(np.array([each["t"] - epoch for each in messages]), 1)).max()
    if not worst < _TOLERANCE:
        raise Void(f"its velocity is missing, or off by up to {worst:.2g} m/s")
