"""The frequency response of a fused kernel, as the engine runs it."""

import numpy as np

from slopeline.kernels.fused import BIAS, FusedKernel, Pair, sensor_gain
from slopeline.kernels.transfer import Floats, Gains, Transfer


def fused_transfer(kernel: FusedKernel, state: int, rate: float, latency: float = 0.0) -> Transfer:
    """Return a state's response to motion. Its noise gain is for the position's noise.

    The position is `latency` seconds late.
    """

    def sides(hertz: Floats) -> Gains:
        f = hertz / rate
        return np.asarray(_gains(kernel, state, f, latency * rate) / (2j * np.pi * f) ** state)

    def ratio(hertz: Floats) -> Gains:
        x, u = sides(hertz)
        return np.asarray(x + u * sensor_gain(hertz / rate, kernel.measures, kernel.delay))

    def command(hertz: Floats) -> Gains:
        return np.asarray(sides(hertz)[1] * sensor_gain(hertz / rate, 2, 1.0))

    memory = kernel.length / rate + latency
    fed_back = command if kernel.command_gain else None
    return Transfer(
        state, rate, 0.0 - kernel.lead / rate, memory, ratio, lambda f: sides(f)[0], fed_back
    )


def _gains(kernel: FusedKernel, state: int, frequency: Floats, latency: float) -> Gains:
    """Return a row of gains for each sensor. Times are in samples."""

    def of(pair: Pair) -> Gains:
        return np.array([each.response(frequency) for each in pair])

    own = of((kernel.ahead or kernel.pairs)[state])
    if not latency:
        return own
    late = np.exp(-2j * np.pi * frequency * latency)
    velocity, bias = late * of(kernel.pairs[1]), late * of(kernel.pairs[BIAS])
    # What dead reckoning adds to each state. It integrates by the trapezoid rule.
    sensor, s = np.array([[0], [1]]), 2j * np.tan(np.pi * frequency)
    change = -np.expm1(-2j * np.pi * frequency * latency) * sensor
    excess = change / s - latency * late * sensor  # the integral of that change
    area = excess * (1 / s + kernel.delay)
    gained = change / s + kernel.delay * change - latency * bias
    if kernel.measures == 1:
        added = [gained, change, 0 * change]
    else:
        added = [latency * velocity + area - latency**2 / 2 * bias, gained, change]
    factors = [1, kernel.lead, kernel.lead**2 / 2][: BIAS - state]
    return np.asarray(late * own + np.tensordot(factors, added[state:], 1))
