"""Analyses a loop whose velocity also takes the controller's own command.

The command then feeds back through the D term to itself. Closing that inner loop leaves a
controller from the angle to the torque, which is judged on the machines like any other. So its
gain margin is what the inertia may change by. Frequencies are in cycles a sample.
"""

import numpy as np

from slopeline.kernels.loop import (
    RESONANCE_MARGIN,
    Estimate,
    Loop,
    frequencies,
    makes_half_a_turn,
)
from slopeline.kernels.plant import mass_response
from slopeline.kernels.transfer import Floats, Gains, Transfer


class CommandedEstimate(Estimate):
    """`ratio` is the gain for the angle and `command` that for the command, as in a `Transfer`."""

    def __init__(self, frequency: Floats, ratio: Gains, command: Gains) -> None:
        super().__init__(frequency, ratio)
        self.command = command

    def inner(self, loop: Loop) -> Gains:
        """Return 1 plus the gain from the command back to itself."""
        return np.asarray(1 + inner_gain(loop, self.frequency) * self.command)

    def controller(self, loop: Loop) -> Gains:
        return super().controller(loop) / self.inner(loop)

    def at_machine(self, loop: Loop) -> Estimate:
        proportional, derivative = loop.terms(self.frequency)
        return Estimate(self.frequency, (self.controller(loop) - proportional) / derivative)

    def is_stable(self, loop: Loop, open_loop: Gains) -> bool:
        return makes_half_a_turn((1 + open_loop) * self.inner(loop))

    def phase_cost(self, loop: Loop, margin: float) -> float:
        """Return the estimate's own phase error, as the goal reaches the torque by both paths."""
        at = np.array([loop.crossover])
        own, command = (np.interp(at, self.frequency, each) for each in (self.ratio, self.command))
        whole = own + command / (mass_response(at, loop.delay) * (2j * np.pi * at) ** 2)
        return float(abs(np.angle(whole[0], deg=True)))

    def is_robust(self, loop: Loop) -> bool:
        """Also test other gains of the controller, and a command that reaches no machine."""
        more = 10 ** (RESONANCE_MARGIN / 20)
        return (
            bool(abs(np.unwrap(np.angle(self.inner(loop)))[-1]) < 1)
            and super().is_robust(loop)
            and not any(
                CommandedEstimate(
                    self.frequency, self.ratio, gain * self.command
                ).unstable_resonances(loop, gain)
                for gain in (more, 1 / more)
            )
        )


def inner_gain(loop: Loop, frequency: Floats) -> Gains:
    """Return the gain from the command back to itself, for a `command` gain of 1."""
    return np.asarray(loop.terms(frequency)[1] / (2j * np.pi * frequency) ** 2)


def estimate_of(transfer: Transfer, loop: Loop, lowest: float) -> Estimate:
    """Sample a velocity's response for loops like this one, with crossovers from `lowest` up."""
    grid = frequencies(min(lowest, loop.slowest))
    hertz = grid * transfer.rate
    if transfer.command and transfer.noise:
        return CommandedEstimate(grid, transfer.noise(hertz), transfer.command(hertz))
    return Estimate(grid, transfer.ratio(hertz))
