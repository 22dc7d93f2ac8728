"""A PD loop closed through a pipeline around a simulated joint: python examples/pd_loop.py

The loop runs twice, once on a plain difference and once on a designed kernel. The encoder's steps
reach the motor through the D term, so the choice shows as noise in the torque.
"""

import asyncio
from typing import Any

import numpy as np

from slopeline import Pipeline

RATE = 1000  # Hz
SECONDS = 4
INERTIA = 0.05  # kg m²
KP, KD = 20.0, 2.0  # critically damped at 20 rad/s
ENCODER_STEP = 2 * np.pi / 2**14  # rad

KERNELS: dict[str, dict[str, Any]] = {
    "plain difference": {"family": "finite-difference", "length": 2},
    "min-noise, 24 taps": {"family": "min-noise", "length": 24},
}


async def close_loop(kernel: dict[str, Any]) -> tuple[float, float]:
    """Follow a sine. Returns the RMS of the torque's noise and of the tracking error."""
    blocks = {
        "encoder": {"type": "push_source", "rate": RATE},
        "velocity": {"type": "differentiator", "input": "encoder", **kernel},
    }
    angle = speed = 0.0
    noise, error = [], []
    async with Pipeline({"blocks": blocks}) as pipeline:
        for t in np.arange(SECONDS * RATE) / RATE:
            reading = round(angle / ENCODER_STEP) * ENCODER_STEP
            await pipeline.push({"joint": reading})
            estimate = (await anext(pipeline)).values[0, 0]

            goal, goal_speed = 0.5 * (1 - np.cos(np.pi * t)), 0.5 * np.pi * np.sin(np.pi * t)
            torque = 0.0  # while the estimate is missing, as it is during the warm-up
            if not np.isnan(estimate):
                torque = KP * (goal - reading) + KD * (goal_speed - estimate)
                noise.append(torque - KP * (goal - angle) - KD * (goal_speed - speed))
                error.append(goal - angle)

            acceleration = torque / INERTIA
            angle += speed / RATE + acceleration / RATE**2 / 2
            speed += acceleration / RATE
    return float(np.sqrt(np.mean(np.square(noise)))), float(np.sqrt(np.mean(np.square(error))))


async def main() -> None:
    print(f"{'velocity from':20}{'torque noise (N m)':>20}{'tracking error (rad)':>24}")
    for name, kernel in KERNELS.items():
        noise, error = await close_loop(kernel)
        print(f"{name:20}{noise:20.4f}{error:24.4f}")


if __name__ == "__main__":
    asyncio.run(main())
