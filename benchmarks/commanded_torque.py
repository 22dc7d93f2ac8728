"""A velocity that knows the commanded torque, against one tuned on the position alone.

    python benchmarks/commanded_torque.py [arm] [hoist] [--seconds S]

Both are tuned on one recording, and then close the loop on other moves, with an inertia that
neither they nor the controller know. The gains with the command are raised until its tracking error
is no larger. While a velocity is missing at the start, a low-passed difference stands in.

`arm` is that of `elastic_arm.py`. `hoist` is one joint that lifts its load against gravity, through
a belt, with dry and viscous friction and a current loop of 2 ms. Its command is a current in mA, of
the opposite sign, and an integral term carries the weight.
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
from elastic_arm import COUNT, RATE, Arm, by_hand, error_and_noise, follow, goals, is_calm

from slopeline import Chain

CROSSOVER = 5
HOIST = """
<mujoco>
  <option timestep="0.00025"><flag contact="disable"/></option>
  <default><joint axis="0 1 0"/></default>
  <worldbody>
    <body>
      <joint name="motor" armature="0.2" damping="0.3" frictionloss="0.15"/>
      <geom size="0.03" mass="0.5"/>
      <body>
        <joint stiffness="2500" damping="0.8"/>
        <geom type="capsule" size="0.02" fromto="0 0 0 0.4 0 0" mass="2"/>
      </body>
    </body>
  </worldbody>
  <actuator><general joint="motor" dyntype="filter" dynprm="0.002" gainprm="-0.004"/></actuator>
</mujoco>
"""


def weighed(model, share):
    """Multiply every inertia by `share`."""
    for values in model.body_mass, model.body_inertia, model.dof_armature:
        values *= share


async def move_arm(estimator, path, gain=1.0, inertia=1.0, stiffness=1.0):
    arm = Arm(stiffness)
    weighed(arm.model, inertia)
    return await follow(arm, estimator, path, CROSSOVER, gain)


async def move_hoist(estimator, path, gain=1.0, inertia=1.0, stiffness=1.0):
    """Return what `follow` does, with the first joint's path."""
    model, random = mujoco.MjModel.from_xml_string(HOIST), np.random.default_rng(0)
    weighed(model, inertia)
    model.jnt_stiffness *= stiffness
    model.dof_damping[1] *= stiffness**0.5
    data, natural, log = mujoco.MjData(model), 2 * np.pi * CROSSOVER / 1.704, []
    current, integral, path = np.zeros(1), 0.0, path[:, :1]
    async with estimator() as estimate:
        for goal, speed in zip(path, np.gradient(path, axis=0) * RATE, strict=True):
            angle = np.round(data.qpos[:1] / COUNT + random.normal(0, 0.3)) * COUNT
            integral += (goal - angle) * natural / 5 / RATE
            velocity = (await estimate(angle, current))[:1]
            wanted = natural**2 * (goal - angle + integral) + 1.6 * natural * (speed - velocity)
            current = np.clip(gain * 0.31 * wanted / -0.004, -1e4, 1e4)
            log.append([angle, goal - data.qpos[:1], current])
            mujoco.mj_step(model, data, nstep=4)
            data.ctrl[:] = current
    return np.array(log).swapaxes(0, 1)


def tuned(angles, commands, folder, delay, *flags):
    """Return a kernel file for each joint. A row has the command of the cycle before."""
    files = []
    for x, u in zip(angles.T, commands.T, strict=True):
        table = np.c_[np.arange(len(x)) / RATE, x, np.r_[0, u[:-1]]]
        np.savetxt(folder / "log.csv", table, "%.9f", ",", header="t,x,u", comments="")
        files.append(folder / f"{len(flags)}-{len(files)}.yaml")
        loop = "--crossover", str(CROSSOVER), "--loop-delay", str(delay)
        command = "tune", "log.csv", "--columns", "x", *loop, *flags, "-o", files[-1]
        program = sys.executable, "-m", "slopeline"
        subprocess.run([*program, *command], cwd=folder, check=True, capture_output=True)
    return files


@asynccontextmanager
async def from_files(files, kind, warnings):
    source, key = {"type": "push_source", "rate": RATE}, "v.x" + ".velocity" * (kind == "fusion")
    blocks = ({"s": source, "v": {"type": kind, "input": "s", "kernel": file}} for file in files)
    chains = [Chain({"blocks": each}) for each in blocks]
    async with by_hand(20, 1) as stand_in:

        async def estimate(angles, commands):
            rows = zip(chains, angles.tolist(), commands.tolist(), strict=True)
            own = np.array([chain.step({"x": x, "u": u})[key] for chain, x, u in rows])
            return np.where(np.isnan(own), (await stand_in(angles, commands))[: len(own)], own)

        yield estimate
    for chain in chains:
        warnings |= chain.counters["v"].keys()
        chain.close()


async def compare(move, delay, seconds, folder):
    angles, _, commands = await move(partial(by_hand, 30, 1), goals(30, seed=2))
    path, warnings = goals(seconds, seed=1), set()
    files = partial(tuned, angles, commands, folder, delay)
    alone = partial(from_files, files(), "differentiator", set())
    aided = partial(from_files, files("--command", "u"), "fusion", warnings)
    print("| Inertia | Error alone (mrad) | With the command | At a gain of | Its torque noise |")
    print("|---|---|---|---|---|")
    for inertia in 1.0, 0.8, 1.2:
        error, noise = error_and_noise(*(await move(alone, path, inertia=inertia))[1:])
        gain, own = 1.0, np.inf
        while own > error:
            gain *= 1.01 * own / error if own < np.inf else 1
            _, errors, commands = await move(aided, path, gain, inertia)
            if not is_calm(errors, len(path)):
                sys.exit(f"It oscillates with an inertia of {inertia} and a gain of {gain:.2f}.")
            own, own_noise = error_and_noise(errors, commands)
        figures = f"{error:.2f} | {own:.2f} | {gain:.2f} | {own_noise / noise:.2f}"
        print(f"| {inertia:.0%} | {figures} |", flush=True)
    short, machines = path[: 6 * RATE], [(j, k) for j in (0.8, 1.2) for k in (0.3, 3, 30)]
    runs = [(await move(aided, short, 1, *machine))[1] for machine in machines]
    calm = sum(is_calm(errors, len(short)) for errors in runs)
    print(f"\nCalm on {calm} of {len(machines)} machines, with 0.3 to 30 times the stiffness.")
    print(f"Warnings: {', '.join(sorted(warnings)) or 'none'}.\n")


if __name__ == "__main__":
    plants = {"arm": (move_arm, 0.001), "hoist": (move_hoist, 0.003)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", default=list(plants), help="arm, hoist or both")
    parser.add_argument("--seconds", type=float, default=15.0, help="of motion, of which 5 settle")
    arguments = parser.parse_args()
    logging.getLogger("slopeline").setLevel(logging.ERROR)
    for name in arguments.plants:
        print(f"{name}\n")
        with tempfile.TemporaryDirectory() as scratch:
            asyncio.run(compare(*plants[name], arguments.seconds, Path(scratch)))
