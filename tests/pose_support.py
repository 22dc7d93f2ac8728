"""A simulated rigid body, with its exact motion from SciPy, and runs of `pose_fusion` on it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from slopeline import Chain
from support import rms

POSE, IMU = ["x", "y", "z", "qw", "qx", "qy", "qz"], ["ax", "ay", "az", "gx", "gy", "gz"]
BLOCK = {
    "type": "pose_fusion",
    "input": ["m", "i"],
    "latency": 0.02,
    "position": ["m.x", "m.y", "m.z"],
    "orientation": ["m.qw", "m.qx", "m.qy", "m.qz"],
    "acceleration": ["i.ax", "i.ay", "i.az"],
    "angular_velocity": ["i.gx", "i.gy", "i.gz"],
}
COLUMNS = {"position": 0, "velocity": 3, "acceleration": 6, "angular_velocity": 9}
_H = 1e-4  # s, of the differences that give the truth


@dataclass(frozen=True)
class Body:
    """It sways about all six axes, from the time `still` on. A delay makes a stamp later."""

    seconds: float = 6
    pose_rate: float = 50
    imu_rate: float = 200
    pose_noise: float = 2e-4
    imu_noise: float = 0.03
    pose_delay: float = 0
    imu_delay: float = 0
    jitter: float = 0
    biases: tuple = (0.2, -0.1, 0.15, 0.02, -0.03, 0.01)
    lever_arm: tuple = (0, 0, 0)
    mounting: tuple = (0, 0, 0)
    """The rotation vector from the IMU's frame to the body's."""
    pace: float = 1
    still: float = -9
    seed: int = 0

    def _sway(self, t):
        random = np.random.default_rng(self.seed)
        hertz, phase = random.uniform(0.2, 0.9, (2, 6)), random.uniform(0, 6, (2, 6))
        waves = 0.12 / hertz * np.sin(2 * np.pi * hertz * self.pace * t[:, None, None] + phase)
        onset = np.clip(t - self.still, 0, 1)[:, None]
        return waves.sum(axis=1) * onset**3 * (10 - 15 * onset + 6 * onset**2)

    def turn(self, t):
        return Rotation.from_rotvec([0, 0, 2]) * Rotation.from_rotvec(self._sway(t)[:, 3:])

    def truth(self, t, at=(0, 0, 0)):
        """Position, velocity and acceleration of a point, and the angular velocity."""
        a, b, c = (self._sway(s)[:, :3] + self.turn(s).apply(at) for s in (t - _H, t, t + _H))
        rate = (self.turn(t - _H).inv() * self.turn(t + _H)).as_rotvec() / (2 * _H)
        return np.c_[b, (c - a) / (2 * _H), (a - 2 * b + c) / _H**2, rate]

    def poses(self):
        """Rows of a stamp and `POSE`."""
        return _poses(self).copy()

    def imu(self):
        return _imu(self).copy()

    but = replace


@cache
def _poses(body):
    stamps, random = np.arange(0, body.seconds, 1 / body.pose_rate), np.random.default_rng(1)
    t = stamps - body.pose_delay + random.normal(0, body.jitter, len(stamps))
    noise = random.normal(0, body.pose_noise, (len(t), 6))
    q = (body.turn(t) * Rotation.from_rotvec(np.clip(10 * noise[:, 3:], -0.05, 0.05))).as_quat()
    return np.c_[stamps, body.truth(t)[:, :3] + noise[:, :3], q[:, [3, 0, 1, 2]]]


@cache
def _imu(body):
    stamps = np.arange(0, body.seconds, 1 / body.imu_rate)
    t, to_imu = stamps - body.imu_delay, Rotation.from_rotvec(body.mounting).inv()
    truth = body.truth(t, body.lever_arm)
    force = body.turn(t).inv().apply(truth[:, 6:9] + np.array([0, 0, 9.81]))
    noise = np.random.default_rng(2).normal(0, body.imu_noise, (len(t), 6)) / np.repeat([1, 10], 3)
    return np.c_[
        stamps, np.c_[to_imu.apply(force), to_imu.apply(truth[:, 9:])] + body.biases + noise
    ]


def chain_of(**settings):
    source = {"type": "push_source", "arithmetic": "float"}
    return Chain({"blocks": {"m": source, "i": source, "f": BLOCK | settings}})


def push(chain, source, rows):
    columns = dict(zip(POSE if source == "m" else IMU, rows[:, 1:].T, strict=True))
    return chain.step(columns, t_ns=np.rint(rows[:, 0] * 1e9).astype(np.int64), source=source)


class Run:
    """All the poses and then all the IMU's samples, through a `Chain`."""

    def __init__(self, body, poses=None, imu=None, **settings):
        self.body, self._frames = body, []
        with chain_of(**settings) as chain:
            wired = chain._network.blocks["f"]
            wired.targets.append(self)
            push(chain, "m", body.poses() if poses is None else poses)
            push(chain, "i", body.imu() if imu is None else imu)
        self.kalman, self.counters = wired.block.operation.kalman, chain.counters["f"]
        self.t = np.concatenate([frame.t for frame in self._frames]) / 1e9
        self.values = np.concatenate([frame.values for frame in self._frames])

    def feed(self, frame):
        self._frames.append(frame)

    def end(self):
        pass

    def errors(self, name, start=3, stop=np.inf):
        rows = (self.t >= start) & (self.t < stop)
        if name == "orientation":
            got = Rotation.from_quat(self.values[rows][:, [13, 14, 15, 12]])
            return (got * self.body.turn(self.t[rows]).inv()).as_rotvec()
        columns = slice(COLUMNS[name], COLUMNS[name] + 3)
        return self.values[rows, columns] - self.body.truth(self.t[rows])[:, columns]

    def error(self, name, start=3, stop=np.inf):
        return rms(self.errors(name, start, stop))

    def stated(self, name, start=3, stop=np.inf):
        """The RMS of the `.std` channels."""
        return rms(self.values[(self.t >= start) & (self.t < stop), 16 + COLUMNS[name] :][:, :3])
