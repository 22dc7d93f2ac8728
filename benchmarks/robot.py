"""The errors of configs/robot.yaml against the simulator's truth: python benchmarks/robot.py"""

import asyncio
from pathlib import Path

import numpy as np

from slopeline import Pipeline
from slopeline.config import load
from slopeline.config.response import response
from slopeline_blocks.sources.simulator import Arm

CONFIG = Path(__file__).parents[1] / "configs" / "robot.yaml"
OUTPUTS = ["velocity", "acceleration", "jerk"]
RATE = 1000
SETTLED = slice(RATE, None)


async def simulate(seconds: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The times, and then the arm's readings and each output."""
    settings = ["arm.realtime=false", f"arm.duration={seconds}"]
    async with Pipeline(CONFIG, settings=settings, outputs=["arm", *OUTPUTS]) as pipeline:
        frames = [frame async for frame in pipeline]
    t = np.concatenate([frame.t for frame in frames]) / 1e9
    return t, np.hsplit(np.concatenate([frame.values for frame in frames]), 1 + len(OUTPUTS))


def percent(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(100 * np.linalg.norm((estimate - truth)[SETTLED]) / np.linalg.norm(truth[SETTLED]))


if __name__ == "__main__":
    t, (readings, *estimates) = asyncio.run(simulate(60))
    print("| Output | robot.yaml | Plain difference | Usable bandwidth |\n|---|---|---|---|")
    for order, (name, estimate) in enumerate(zip(OUTPUTS, estimates, strict=True), start=1):
        truth = Arm().truth(t, order)
        plain = np.diff(readings, order, axis=0, prepend=readings[:order]) * RATE**order
        hertz = response(load(CONFIG), name).kernel.bandwidth() * RATE
        errors = f"{percent(estimate, truth):.1f}% | {percent(plain, truth):,.1f}%"
        print(f"| {name} | {errors} | {hertz:.2g} Hz |")
