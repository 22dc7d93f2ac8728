"""Makes the self-test's vectors: inputs that reach every block's limits, and their answers."""

from itertools import groupby

import numpy as np

from slopeline.frame import MISSING, Ints
from slopeline.tools.export.plan import Channel, Plan
from slopeline.tools.export.stages.fir import Fir
from slopeline.tools.export.stages.running_sums import RunningSums

# A counter that crawls, spikes, rests and turns: each count, and the samples for which it stays.
_CRAWL = (0, 20), (1, 3), (2, 5), (3, 2), (4, 9), (99, 1), (4, 1), (5, 4), (5, 60), (4, 2), (3, 1)


def vectors(plan: Plan) -> Ints:
    """Return rows for each channel: how often to repeat the inputs, those, and the last outputs."""
    runs = np.array(_runs(plan))
    samples, ends = np.repeat(runs[:, 1:], runs[:, 0], axis=0), np.cumsum(runs[:, 0]) - 1
    taken = np.where((samples < plan.low) | (samples > plan.high), MISSING, samples)
    answers = (_answers(plan, channel, taken)[ends] for channel in plan.channels.values())
    return np.array([np.hstack([runs, each]) for each in answers])


def _answers(plan: Plan, channel: Channel, samples: Ints) -> Ints:
    counts = {x.variable: samples[:, n].copy() for n, x in enumerate(channel.chain.roots)}
    for stage in channel.chain.stages:
        made = stage.answers(*(counts[x.variable] for x in stage.inputs))
        counts |= {y.variable: column for y, column in zip(stage.outputs, made, strict=True)}
    table = np.full((len(samples), len(plan.labels)), MISSING)
    for n, word in enumerate(plan.labels):
        if output := channel.outputs.get(word):
            own = counts[output.signal.variable]
            table[own != MISSING, n] = own[own != MISSING] * output.factor + output.constant
    return table


def _runs(plan: Plan) -> list[list[int]]:
    """Return a start, the longest filter's worst case, noise, and samples that must be refused."""
    channels, width = plan.channels.values(), len(plan.inputs)
    wait = max((y.signal.wait for each in channels for y in each.outputs.values()), default=0)
    runs = [[wait + 1, *[0] * width]]
    runs += [[repeats, *[min(count, plan.high)] * width] for count, repeats in _CRAWL]
    stages = [stage for each in channels for stage in each.chain.stages]
    stages += [fir for each in stages if isinstance(each, RunningSums) for fir in each.exact]
    tables = [each.taps for each in stages if isinstance(each, Fir) and len(each.taps) == width]
    if tables:
        taps = np.array(max(tables, key=lambda own: len(own[0])))
        worst = np.where(taps.T[::-1] < 0, plan.low, plan.high).tolist()
        runs += [[len(list(same)), *row] for row, same in groupby(worst)]
    span, bits = plan.high - plan.low + 1, plan.high.bit_length()
    numbers = [(pow(3, n + 40, 2**61 - 1) % span + plan.low) >> n * bits // 48 for n in range(48)]
    noise = [[1, *row] for row in np.reshape(numbers, (width, -1)).T.tolist()]
    runs += noise
    for n, bad in enumerate([MISSING, plan.high + 1, plan.low - 1]):
        runs += [[1, *np.roll([bad, 0][:width], n).tolist()], *noise[:4]]
    return [*runs, [wait + 1, *noise[0][1:]], *noise[:4]]
