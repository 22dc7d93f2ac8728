"""Warns of a derivative that is mostly noise, after a run on a recording."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from slopeline.block import Sink
from slopeline.config import Graph, Node
from slopeline.config.response import order_of
from slopeline.errors import log, mostly_noise
from slopeline.frame import Frame
from slopeline.tuning.noise import MOST_CHANNELS, MOST_ROWS, worst_noise


class _FirstRows(Sink):
    """Keeps the first rows of a block's output."""

    takes_late_channels = True

    def setup(self) -> None:
        self.frames: list[Frame] = []
        self._rows_left = MOST_ROWS

    def process(self, frame: Frame) -> None:
        if self._rows_left:
            part = frame[: self._rows_left].pick(range(min(len(frame.channels), MOST_CHANNELS)))
            if self.frames and part.channels != self.frames[0].channels:
                self._rows_left = 0
            else:
                self.frames.append(part)
                self._rows_left -= len(part)


def _is_checked(node: Node) -> bool:
    """Tell whether to check a block: a differentiator of one input that is not a band-pass."""
    if node.type != "differentiator" or len(node.inputs) != 1:
        return False
    given = node.block.settings.bandwidth or ()
    return all(len(edges) < 2 for edges in (given.values() if isinstance(given, dict) else [given]))


@contextmanager
def warning_of_noise(
    graph: Graph, outputs: list[str], advice: Callable[[str, float], str]
) -> Iterator[None]:
    """Check each differentiator after the run. `advice` gets its name and noise ratio."""
    names = [name for name in outputs if _is_checked(graph.nodes[name])]
    inputs = {name: graph.nodes[name].inputs[0] for name in names}
    samples = {}
    for name in dict.fromkeys([*inputs.values(), *names]):
        own = f"(sample {name})"  # no config can take this name
        samples[name] = _FirstRows(own, None)
        graph.nodes[own] = Node(own, "", {}, samples[name], (name,), listed=False)
    yield
    for name, before in inputs.items():
        signal, result = samples[before].frames, samples[name].frames
        order = (order_of(graph, name) or 0) - (order_of(graph, before) or 0)
        if signal and sum(map(len, signal)) == sum(map(len, result)):
            values = np.concatenate([frame.values for frame in result])[
                :, : len(signal[0].channels)
            ]
            if found := worst_noise(signal, values, order):
                words = mostly_noise(found[0].partition(".")[2], found[1])
                log.warning("%s: %s %s", name, words, advice(name, found[1]))
