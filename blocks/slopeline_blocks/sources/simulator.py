import time
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Literal, get_args

import numpy as np
from pydantic import Field

from slopeline.block import Source
from slopeline.block.settings import Rate, Seconds
from slopeline.errors import SettingError
from slopeline.frame import MAX_CHANNELS, Floats
from slopeline.ingest.units import on_grid
from slopeline.kernels.quaternions import rotation_matrices
from slopeline_blocks._shared.paced_source import PacedSource

Truth = Literal["position", "velocity", "acceleration", "jerk"]
ENCODER_STEP = 2 * np.pi / 2**16  # rad: a 16-bit absolute encoder
NOISE = 3e-5  # rad RMS


class Arm:
    """Each joint sways as a sum of three sines between 0.1 and 0.7 Hz, chosen by the seed."""

    def __init__(
        self, seed: int = 0, joints: int = 6, step: float = ENCODER_STEP, noise: float = NOISE
    ) -> None:
        self._random = random = np.random.default_rng(seed)
        hertz = random.uniform([0.1, 0.25, 0.45], [0.2, 0.4, 0.7], (joints, 3))
        self._omega = 2 * np.pi * hertz
        self._amplitude = random.uniform(0.6, 1.0, (joints, 3)) * 0.1 / hertz
        self._phase = random.uniform(0, 2 * np.pi, (joints, 3))
        self._step = step
        self._noise = noise

    def truth(self, t: Floats, order: int = 0) -> Floats:
        """Return the exact derivative at `t` seconds, with a column for each joint."""
        angle = self._omega * t[:, None, None] + self._phase + order * np.pi / 2
        result: Floats = (self._amplitude * self._omega**order * np.sin(angle)).sum(axis=2)
        return result

    def measure(self, t: Floats) -> Floats:
        """Return the encoders' readings: the position plus noise, quantised."""
        position = self.truth(t)
        noisy = position + self._random.normal(0, self._noise, position.shape)
        return np.rint(noisy / self._step) * self._step if self._step else noisy


class Drone:
    """A rigid body whose x, y, z, roll, pitch and yaw sway as an `Arm`'s joints do."""

    POSE = (*(f"position.{a}" for a in "xyz"), *(f"orientation.{a}" for a in "wxyz"))
    IMU = tuple(
        f"{kind}.{a}" for kind in ("linear_acceleration", "angular_velocity") for a in "xyz"
    )

    def __init__(self, seed: int = 0) -> None:
        self._sway, self._random = Arm(seed), np.random.default_rng(seed)
        self._biases = self._random.normal(0, np.repeat([0.1, 0.01], 3))

    def truth(self, t: Floats, order: int = 0) -> Floats:
        """Return the exact derivative of the position, in m and s."""
        return self._sway.truth(t, order)[:, :3]

    def pose(self, t: Floats) -> Floats:
        """Return what motion capture sees, with 0.2 mm and 2 mrad of noise."""
        noise = self._random.normal(0, np.repeat([2e-4, 2e-3], 3), (len(t), 6))
        position, angles = np.hsplit(self._sway.truth(t) + noise, 2)
        return np.hstack((position, _quaternions(angles)))

    def imu(self, t: Floats) -> Floats:
        """Return the readings, with biases, and 0.05 m/s² and 5 mrad/s of noise."""
        angles, (roll, pitch, yaw) = self._sway.truth(t)[:, 3:], self._sway.truth(t, 1)[:, 3:].T
        force = self.truth(t, 2) + np.array([0, 0, 9.81])
        force = np.einsum("nji,nj->ni", rotation_matrices(_quaternions(angles)), force)
        (sr, sp, _), (cr, cp, _) = np.sin(angles.T), np.cos(angles.T)
        rates = roll - yaw * sp, pitch * cr + yaw * sr * cp, yaw * cr * cp - pitch * sr
        noise = self._random.normal(self._biases, np.repeat([0.05, 5e-3], 3), (len(t), 6))
        readings: Floats = np.column_stack((force, *rates)) + noise
        return readings


def _quaternions(angles: Floats) -> Floats:
    """Convert rows of roll, pitch and yaw."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(angles.T / 2), np.cos(angles.T / 2)
    w, x = cr * cp * cy + sr * sp * sy, sr * cp * cy - cr * sp * sy
    return np.column_stack((w, x, cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy))


class Simulator(PacedSource):
    """A simulated robot arm, read through encoders with steps and noise. Angles are in radians.

    With `sensor`, it is a drone's motion capture or IMU, with the channels that ROS gives them.
    """

    class Settings(Source.Settings):
        rate: Rate = Field(1000, description="Samples a second.")
        sensor: Literal["encoders", "pose", "imu"] = Field(
            "encoders", description="A pose and an IMU with one `seed` are on the same drone."
        )
        joints: int = Field(
            6, ge=1, le=MAX_CHANNELS, description="They are joint1, joint2 and so on."
        )
        seed: int = Field(0, ge=0, description="The same seed gives the same motion and noise.")
        encoder_step: float = Field(ENCODER_STEP, ge=0, description="In radians; 0 for none.")
        noise: float = Field(NOISE, ge=0, description="RMS, in radians.")
        truth: Truth | None = Field(
            None, description="Give this exact signal in place of the readings."
        )
        duration: Seconds | None = Field(None, description="End after this many simulated seconds.")
        realtime: bool = Field(True, description="If false, run as fast as the pipeline can.")

    settings: Settings
    simulated = True
    restartable = True

    def setup(self) -> None:
        super().setup()
        for key in ("joints", "encoder_step", "noise") * (self.settings.sensor != "encoders"):
            if getattr(self.settings, key) != self.Settings.model_fields[key].default:
                raise SettingError(key, "is for the arm's encoders only. Remove it.")

    def _signal(self) -> tuple[tuple[str, ...], Callable[[Floats], Floats]]:
        """Return the channels, and what gives their values at times in seconds."""
        s = self.settings
        order = get_args(Truth).index(s.truth or "position")
        if s.sensor == "encoders":
            arm = Arm(s.seed, s.joints, s.encoder_step, s.noise)
            channels = tuple(f"joint{i + 1}" for i in range(s.joints))
            return channels, partial(arm.truth, order=order) if s.truth else arm.measure
        drone = Drone(s.seed)
        if s.truth:
            return tuple(f"{s.truth}.{axis}" for axis in "xyz"), partial(drone.truth, order=order)
        return (drone.POSE, drone.pose) if s.sensor == "pose" else (drone.IMU, drone.imu)

    async def run(self) -> None:
        s = self.settings
        channels, read = self._signal()
        total = np.inf if s.duration is None else round(s.duration * s.rate)
        # In real time, working far ahead would make the next sample late.
        batch = max((256 if s.realtime else 8192) // s.joints, 1)
        # Like a real arm, it has moved on while its process was down.
        first = 0 if self.run_began is None else int((time.monotonic() - self.run_began) * s.rate)
        for start in count(first, batch):
            if start >= total:
                return
            index = np.arange(start, min(start + batch, total), dtype=np.int64)
            await self.play(channels, read(index / s.rate), on_grid(index, s.rate))
