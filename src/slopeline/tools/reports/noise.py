"""The warning of a derivative that is mostly noise, for runs on a recording."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from slopeline.block import Sink
from slopeline.config import Graph, Node
from slopeline.config.response import order_of
from slopeline.errors import log
from slopeline.filters.noise import MOST_CHANNELS, MOST_ROWS, in_words, worst_noise
from slopeline.frame import Frame


class _Sample(Sink):
    """Keeps the first rows of a block's output."""

    takes_late_channels = True

    def setup(self) -> None:
        self.frames: list[Frame] = []
        self._room = MOST_ROWS

    def process(self, frame: Frame) -> None:
        if self._room:
            part = frame[: self._room].pick(range(min(len(frame.channels), MOST_CHANNELS)))
            if self.frames and part.channels != self.frames[0].channels:
                self._room = 0
            else:
                self.frames.append(part)
                self._room -= len(part)


def _is_judged(node: Node) -> bool:
    """A band-pass is not: the whole signal's derivative is no measure of it."""
    if node.type != "differentiator" or len(node.inputs) != 1:
        return False
    return len(node.block.settings.bandwidth or ()) < 2


@contextmanager
def noise_watch(
    graph: Graph, outputs: list[str], cure: Callable[[str, float], str]
) -> Iterator[None]:
    """Judge each differentiator once the run inside has ended. `cure` gets its name and noise."""
    names = [name for name in outputs if _is_judged(graph.nodes[name])]
    inputs = {name: graph.nodes[name].inputs[0] for name in names}
    samples = {}
    for name in dict.fromkeys([*inputs.values(), *names]):
        own = f"(sample {name})"  # no config can take this name
        samples[name] = _Sample(own, None)
        graph.nodes[own] = Node(own, "", {}, samples[name], (name,), listed=False)
    yield
    for name, before in inputs.items():
        signal, result = samples[before].frames, samples[name].frames
        order = (order_of(graph, name) or 0) - (order_of(graph, before) or 0)
        if signal and sum(map(len, signal)) == sum(map(len, result)):
            values = np.concatenate([frame.values for frame in result])
            if found := worst_noise(signal, values, order):
                words = in_words(found[0].partition(".")[2], found[1])
                log.warning("%s: %s %s", name, words, cure(name, found[1]))
