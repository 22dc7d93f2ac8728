"""A joint with a spring between motor and load, under PD control: an oracle for loops.

It shares nothing with the product's analysis. SciPy discretises the joint's equations of motion,
and a loop is judged by its characteristic polynomial, or by running it.
"""

import asyncio
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, signal

from slopeline import Pipeline

COUNT = 2 * np.pi / 4096
NATURAL = optimize.brentq(lambda w: abs(w * w + 1.6j * w) - 1, 0, 1)  # over the crossover


@dataclass(frozen=True)
class Joint:
    """`resonance` and `rate` are in Hz, `delay` in sample periods, and `load` is its share."""

    resonance: float
    load: float = 0.5
    delay: float = 1.0
    rate: float = 1000.0
    sensor: str = "motor"

    @cached_property
    def steps(self):
        """A period's motion of [motor, speed, load, speed]: free, by a torque, and by the last."""
        omega, motor = 2 * np.pi * self.resonance / self.rate, 1 - self.load
        spring = np.array([-omega, -0.06, omega, 0.06, 0]) * omega * motor * self.load
        unit = np.eye(5)
        rates = np.array(
            [unit[1], (spring + unit[4]) / motor, unit[3], -spring / self.load, 0 * spring]
        )
        whole, part = linalg.expm(rates), linalg.expm(rates * (1 - self.delay % 1))
        return whole[:4, :4], part[:4, 4], whole[:4, 4] - part[:4, 4]

    @property
    def reading(self):
        return np.eye(4)[0 if self.sensor == "motor" else 2]

    def gains(self, crossover):
        """Per sample period."""
        natural = NATURAL * 2 * np.pi * crossover / self.rate
        return natural**2, 1.6 * natural

    def holds(self, weights, crossover, gain=1.0):
        """Whether every root of the loop lies inside the unit circle, by the argument principle."""
        free, *pushes = self.steps
        new, old = (signal.ss2tf(free, b[:, None], self.reading, 0)[0][0] for b in pushes)
        p, d = self.gains(crossover)
        feedback = np.r_[np.zeros(int(self.delay)), d * weights + p * np.eye(1, len(weights))[0]]
        loop = gain * np.convolve(np.r_[new, 0] + np.r_[0, old], feedback)
        loop[:5] += np.poly(free)
        return abs(np.unwrap(np.angle(np.fft.rfft(loop, 1 << 15)))[-1]) < 1


def unstable_at(weights, crossover, resonances=None, gain=1.0, **joint):
    """The resonances at which a joint with a light or a heavy load oscillates."""
    if resonances is None:
        resonances = np.geomspace(2 * crossover, 0.6 * joint.get("rate", 1000), 14)
    return [
        round(hertz, 1)
        for hertz in resonances
        if not all(Joint(hertz, n, **joint).holds(weights, crossover, gain) for n in (0.2, 0.5))
    ]


def by_hand(rate=1000):
    """The taps of low-passed differences and of tracking loops, per sample period."""
    impulse = np.eye(1, 600)[0]
    for pole in np.exp(-2 * np.pi * np.geomspace(8, 150, 12) / rate):
        yield signal.lfilter([1, -1], [1, -pole], impulse) * (1 - pole)
        yield signal.lfilter([1, -1], np.poly([pole, pole]), impulse) * (1 - pole) ** 2


def encoder(seconds, seed, top=1.5, rate=1000):
    """A 12-bit angle with motion up to `top` Hz, and its true velocity."""
    random = np.random.default_rng(seed)
    omega = 2 * np.pi * random.uniform(0.2, top, 8)
    phase = np.outer(np.arange(round(seconds * rate)) / rate, omega) + random.uniform(0, 6, 8)
    return np.round((np.sin(phase) / omega).sum(1) / COUNT) * COUNT, np.cos(phase).sum(1)


def closed_loop(block, joint, crossover, seconds, stop=np.inf):
    """Follows a slow sine until `stop`. Returns each second's swing, and the counters."""
    (free, new, old), (p, d), rate = joint.steps, joint.gains(crossover), joint.rate
    random, errors = np.random.default_rng(0), []
    source = {"type": "push_source", "rate": rate}
    blocks = {"s": source, "v": {"type": "differentiator", "input": "s", **block}}

    async def run():
        state, torques = np.zeros(4), [0.0] * (int(joint.delay) + 1)
        async with Pipeline({"blocks": blocks}) as pipeline:
            for t in np.minimum(np.arange(round(seconds * rate)) / rate, stop):
                angle = round(joint.reading @ state / COUNT + random.normal(0, 0.3)) * COUNT
                await pipeline.push({"x": angle})
                speed, goal = (await anext(pipeline)).values.item(), 0.2 * (1 - np.cos(t))
                torque = p * (goal - angle) + d * (0.2 * np.sin(t) - speed) / rate
                torques.append(np.nan_to_num(torque))
                state = free @ state + new * torques[1] + old * torques.pop(0)
                errors.append(goal - joint.reading @ state)
        return pipeline.stats["blocks"]["v"]

    counters = asyncio.run(run())
    return np.ptp(np.reshape(errors, (seconds, -1)), axis=1), counters
