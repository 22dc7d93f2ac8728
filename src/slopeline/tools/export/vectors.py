"""Makes the self-test's vectors, with expected outputs from the pipeline's own blocks."""

from functools import reduce

import numpy as np

from slopeline.config import registry
from slopeline.frame import MISSING, Frame, Ints
from slopeline.tools.export.chain import Chain


def vectors(chain: Chain) -> Ints:
    """Return, for each channel and sample, the input and each block's expected output."""
    samples = _samples(chain)
    taken = np.where(np.abs(samples) > chain.limit, MISSING, samples)
    t = np.rint(np.arange(len(samples)) * chain.stream.step).astype(np.int64)
    width = len(chain.stream.channels)
    table = np.full((width, len(samples), 1 + len(chain.nodes)), MISSING)
    table[:, :, 0] = samples
    frames = {chain.source: [Frame(t, np.repeat(taken[:, None], width, axis=1), chain.stream)]}
    for column, node in enumerate(chain.nodes, start=1):
        # The C code bridges no missing sample.
        block = registry.make_block(type(node.block), node.name, node.settings | {"max_missing": 0})
        made = [block.process(frame) or () for frame in frames[node.inputs[0]]]
        out = [f for part in made for f in ([part] if isinstance(part, Frame) else part)]
        frames[node.name] = out
        # A block with a lag holds its first rows back, where the C code gives missing ones.
        counts = np.concatenate([frame.data for frame in out])
        table[:, -len(counts) :, column] = counts.T
    return table


def _samples(chain: Chain) -> Ints:
    """Return the longest path's worst-case input, noise, and samples that must be refused."""
    paths = [route for node in chain.nodes for route in chain.routes(node.name)[::-1]]
    longest = max(paths, key=lambda path: sum(len(each.taps) - 1 for each in path))
    response = reduce(np.convolve, [np.array(f.taps) / max(map(abs, f.taps)) for f in longest])
    worst = np.where(response[::-1] < 0, -chain.limit, chain.limit)
    noise = noise_within(chain.limit)
    return np.array([*worst, *noise, MISSING, *noise[:12], chain.limit + 1, *noise[:12]])


def noise_within(limit: int) -> list[int]:
    """Return a fixed pseudo-random sequence of counts, of every magnitude up to `limit`."""
    return [(pow(3, n + 40, 2 * limit + 1) - limit) >> n for n in range(48)]
