"""PD loops around a two-joint arm with elastic joints, simulated by MuJoCo.

    python benchmarks/elastic_arm.py [--crossover HZ] [--stiffness FACTOR] [--seconds S]

The arm moves in a level plane. Each motor has a 12-bit encoder, and its torque comes one sample
late. Each joint's gains give the crossover for its inertia with the elbow bent, as `pipeline check`
assumes them. The simulator shares no code with slopeline, and the arm is none of the machines that
slopeline designs for: its joints are coupled, and its resonances move with the elbow.
"""

import argparse
import asyncio
import logging
import subprocess
import sys
import tempfile
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import mujoco
import numpy as np
from scipy import linalg, signal

from slopeline import Pipeline

RATE, COUNT, BENT = 1000, 2 * np.pi / 4096, 1.2
MOTORS = [0, 2]  # among MuJoCo's joints; the others are the springs
NAMES = "shoulder", "elbow"
ARM = """
<mujoco>
  <option timestep="0.00025" gravity="0 0 0" integrator="RK4"><flag contact="disable"/></option>
  <default><joint axis="0 0 1"/><geom type="capsule" size="0.03"/></default>
  <worldbody>
    <body>
      <joint name="shoulder" armature="0.45"/><geom type="sphere" mass="0.5"/>
      <body>
        <joint stiffness="{shoulder}" damping="{shoulder_damping}"/>
        <geom fromto="0 0 0 0.35 0 0" mass="2"/>
        <body pos="0.35 0 0">
          <joint name="elbow" armature="0.06"/><geom type="sphere" mass="0.5"/>
          <body>
            <joint stiffness="{elbow}" damping="{elbow_damping}"/>
            <geom fromto="0 0 0 0.3 0 0" mass="1.2"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator>
</mujoco>
"""


class Arm:
    def __init__(self, stiffness):
        springs = {"shoulder": 3000 * stiffness, "elbow": 700 * stiffness}
        dampers = {f"{name}_damping": 4e-4 * k / stiffness**0.5 for name, k in springs.items()}
        self.model = mujoco.MjModel.from_xml_string(ARM.format(**springs, **dampers))
        data, mass = self.at_rest(), np.zeros((4, 4))
        for unit, column in zip(np.eye(4), mass, strict=True):
            mujoco.mj_mulM(self.model, data, column, unit)
        self.inertia = mass.diagonal()[MOTORS]
        squares = linalg.eigh(np.diag(self.model.jnt_stiffness), mass, eigvals_only=True)[2:]
        self.resonances = np.sqrt(squares) / (2 * np.pi)

    def at_rest(self):
        data = mujoco.MjData(self.model)
        data.qpos[2] = BENT
        mujoco.mj_forward(self.model, data)
        return data


def goals(seconds, seed):
    """Both joints' angles: smooth moves of 1 to 2 s, with short rests."""
    random, path = np.random.default_rng(seed), [np.zeros((RATE, 2))]
    while sum(map(len, path)) < seconds * RATE:
        start, u = path[-1][-1], np.linspace(0, 1, int(RATE * random.uniform(1, 2)))[:, None]
        path.append(
            start + (random.uniform(-0.6, 0.6, 2) - start) * u**3 * (10 - 15 * u + 6 * u**2)
        )
        path.append(np.tile(path[-1][-1], (int(RATE * random.uniform(0.1, 0.5)), 1)))
    return np.concatenate(path)[: round(seconds * RATE)] + np.array([0, BENT])


@asynccontextmanager
async def from_slopeline(**settings):
    velocity = {"type": "differentiator", "input": "encoders", **settings}
    blocks = {"encoders": {"type": "push_source", "rate": RATE}, "velocity": velocity}
    async with Pipeline({"blocks": blocks}) as pipeline:

        async def estimate(angles, torques):
            await pipeline.push(dict(zip(NAMES, angles, strict=True)))
            return (await anext(pipeline)).values[0]

        yield estimate


@asynccontextmanager
async def by_hand(hertz, poles):
    """A low-passed difference. With two poles, it is the speed of a drive's tracking loop."""
    share, last, states = 1 - np.exp(-2 * np.pi * hertz / RATE), [], np.zeros((poles + 1, 2))

    async def estimate(angles, torques):
        states[0] = (angles - (last.pop() if last else angles)) * RATE
        last.append(angles)
        for n in range(poles):
            states[n + 1] += share * (states[n] - states[n + 1])
        return states[-1].copy()

    yield estimate


async def follow(arm, estimator, path, crossover, gain=1.0):
    """Return the encoders' readings, the motors' errors and the torques."""
    natural, random = 2 * np.pi * crossover / 1.704, np.random.default_rng(0)
    data, log, torque = arm.at_rest(), [], np.zeros(2)
    async with estimator() as estimate:
        for goal, speed in zip(path, np.gradient(path, axis=0) * RATE, strict=True):
            angles = np.round(data.qpos[MOTORS] / COUNT + random.normal(0, 0.3, 2)) * COUNT
            velocities = await estimate(angles, torque)
            wanted = natural**2 * (goal - angles) + 1.6 * natural * (speed - velocities)
            torque = np.clip(np.nan_to_num(gain * arm.inertia * wanted), -200, 200)
            log.append([angles, goal - data.qpos[MOTORS], torque])
            if np.abs(log[-1][1]).max() > 0.5:
                break
            mujoco.mj_step(arm.model, data, nstep=4)
            data.ctrl[:] = torque
    return np.array(log).swapaxes(0, 1)


def is_calm(errors, rows):
    """Whether the last second has no swing of over 10 counts, beside its slow motion."""
    fast = signal.sosfiltfilt(signal.butter(2, 4, "high", fs=RATE, output="sos"), errors, axis=0)
    return len(errors) == rows and np.ptp(fast[-RATE:-100], axis=0).max() < 10 * COUNT


def error_and_noise(errors, torques):
    """The RMS tracking error in mrad, and the RMS torque above 4 Hz, after 5 s."""
    noise = signal.sosfilt(signal.butter(4, 4, "high", fs=RATE, output="sos"), torques.T).T
    return [np.sqrt(np.mean(each[5 * RATE :] ** 2)) for each in (1000 * errors, noise)]


async def highest_gain(arm, estimator, crossover):
    """Bisect for the most that both gains can be multiplied by, with the arm held still."""
    path, good, bad = np.tile([0, BENT], (6 * RATE, 1)), 0.25, 32.0
    while bad > 1.04 * good:
        gain = (good * bad) ** 0.5
        _, errors, _ = await follow(arm, estimator, path, crossover, gain)
        good, bad = (gain, bad) if is_calm(errors, len(path)) else (good, gain)
    return good


def tuned(readings, crossover, folder):
    table = np.c_[np.arange(len(readings)) / RATE, readings]
    np.savetxt(folder / "arm.csv", table, "%.9f", ",", header="t,shoulder,elbow", comments="")
    command = "tune", "arm.csv", "--crossover", str(crossover), "-o", "tuned.yaml"
    program = sys.executable, "-m", "slopeline"
    subprocess.run([*program, *command], cwd=folder, check=True, capture_output=True)
    return folder / "tuned.yaml"


async def main(crossover, stiffness, seconds, folder):
    arm, path = Arm(stiffness), goals(seconds, seed=1)
    print(f"Resonances at {arm.resonances[0]:.0f} and {arm.resonances[1]:.0f} Hz.\n")
    readings, *_ = await follow(arm, partial(by_hand, 30, 1), goals(30, seed=2), crossover)
    saved = folder / "auto.yaml"
    entries = {
        **{f"low-pass, {hertz} Hz": partial(by_hand, hertz, 1) for hertz in (10, 20, 40)},
        **{f"tracking loop, {hertz} Hz": partial(by_hand, hertz, 2) for hertz in (20, 40, 80)},
        f"`bandwidth: {0.58 * crossover:.2g}`": partial(from_slopeline, bandwidth=0.58 * crossover),
        f"`crossover: {crossover:g}`": partial(from_slopeline, crossover=crossover),
        "`tune --crossover`": partial(from_slopeline, kernel=tuned(readings, crossover, folder)),
        "`kernel: auto`": partial(from_slopeline, kernel="auto", crossover=crossover, save=saved),
    }
    print("| Velocity | Tracking error (mrad) | Torque noise (N m) | Highest stable gain |")
    print("|---|---|---|---|")
    for name, estimator in entries.items():
        _, errors, torques = await follow(arm, estimator, path, crossover)
        figures = "oscillates | "
        if is_calm(errors, len(path)):
            figures = "{:.2f} | {:.2f}".format(*error_and_noise(errors, torques))
        if "auto" in name:  # its last kernels, as it would fall back from those that oscillate
            estimator = partial(from_slopeline, kernel=saved)
        gain = await highest_gain(arm, estimator, crossover)
        print(f"| {name} | {figures} | {gain:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--crossover", type=float, default=5.0, help="in Hz")
    parser.add_argument("--stiffness", type=float, default=1.0, help="times the springs'")
    parser.add_argument("--seconds", type=float, default=40.0, help="of motion, of which 5 settle")
    logging.getLogger("slopeline").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(**vars(parser.parse_args()), folder=Path(scratch)))
