import time
from itertools import count
from typing import Literal, get_args

import numpy as np
from pydantic import Field

from slopeline.block import Source
from slopeline.block.settings import Rate, Seconds
from slopeline.frame import MAX_CHANNELS, Floats
from slopeline.ingest.units import on_grid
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


class Simulator(PacedSource):
    """A simulated robot arm, read through encoders with steps and noise. Angles are in radians."""

    class Settings(Source.Settings):
        rate: Rate = Field(1000, description="Samples a second.")
        joints: int = Field(
            6, ge=1, le=MAX_CHANNELS, description="They are joint1, joint2 and so on."
        )
        seed: int = Field(0, ge=0, description="The same seed gives the same motion and noise.")
        encoder_step: float = Field(ENCODER_STEP, ge=0, description="In radians; 0 for none.")
        noise: float = Field(NOISE, ge=0, description="RMS, in radians.")
        truth: Truth | None = Field(
            None, description="Give this exact signal in place of the encoders' readings."
        )
        duration: Seconds | None = Field(None, description="End after this many simulated seconds.")
        realtime: bool = Field(True, description="If false, run as fast as the pipeline can.")

    settings: Settings
    simulated = True
    restartable = True

    async def run(self) -> None:
        s = self.settings
        arm = Arm(s.seed, s.joints, s.encoder_step, s.noise)
        channels = tuple(f"joint{i + 1}" for i in range(s.joints))
        total = np.inf if s.duration is None else round(s.duration * s.rate)
        # In real time, working far ahead would make the next sample late.
        batch = max((256 if s.realtime else 8192) // s.joints, 1)
        # Like a real arm, it has moved on while its process was down.
        first = 0 if self.run_began is None else int((time.monotonic() - self.run_began) * s.rate)
        for start in count(first, batch):
            if start >= total:
                return
            index = np.arange(start, min(start + batch, total), dtype=np.int64)
            t = index / s.rate
            values = arm.truth(t, get_args(Truth).index(s.truth)) if s.truth else arm.measure(t)
            await self.play(channels, values, on_grid(index, s.rate))
