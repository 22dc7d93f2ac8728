"""Source, filters and sink in one process: from the hand-over of floats to the sink's floats."""

import json
import tempfile
from pathlib import Path

import numpy as np

from slopeline import design

from .external import percentiles
from .processes import contestant, finish, running
from .systems import OURS, pipeline_run
from .workload import CHAIN, CHUNK, RATE, check, filtered, signal

_PROBES = f"{__package__}.contestants.probes"
# The extra blocks of a long chain. As many default smoothers would amplify noise far too much.
_BINOMIAL = np.array([1, 6, 15, 20, 15, 6, 1]) / 64


def latency(system, size):
    return percentiles(_delays(system, signal(int(1500 * size)), rows=1))


def scaling(system, size):
    """The time for a chunk to pass the usual chain, and one with ten times as much of a thing."""

    def cost(channels=6, **shape):
        values = signal(max(int(60 * size), 10) * CHUNK, channels)
        return percentiles(_delays(system, values, CHUNK, **shape))["µs"]

    return {
        "base µs": cost(),
        "channels µs": cost(channels=60),
        "taps µs": cost(length=70),
        "blocks µs": cost(extra=18),
    }


def _delays(system, values, rows, length=7, extra=0):
    chain = CHAIN if length == 7 else _kernels(length)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "input.npy", values.reshape(-1, rows, values.shape[1]))
        if system.family == OURS:
            config = folder / "inside.yaml"
            config.write_text(json.dumps(_config(name, length, extra)))
            command = pipeline_run(config, *system.settings)
        else:
            command = contestant("ezmsg_units", system.name, "inside", folder)
        with running(command) as process:
            finish(process)
            expected = filtered(values, [*[_BINOMIAL] * extra, *chain])
            check(np.load(folder / "output.npy"), expected)
        return np.load(folder / "received.npy")[rows - 1 :: rows] - np.load(folder / "sent.npy")


def _kernels(length):
    return [design(order, length=length, mode="causal").weights * RATE**order for order in (0, 1)]


def _config(folder, length, extra):
    """The blocks have the same names as in external.yaml, so that one `--set` suits both."""
    blocks = {"feed": {"type": f"{_PROBES}:Feed", "folder": folder, "rate": RATE}}
    chain = {f"extra{n}": {"type": "smoother", "degree": 0} for n in range(extra)}
    chain |= {"position": {"type": "smoother"}, "velocity": {"type": "differentiator"}}
    for name, block in chain.items():
        blocks[name] = {**block, "input": list(blocks)[-1], "length": length}
    blocks["out"] = {"type": f"{_PROBES}:Out", "input": "velocity", "folder": folder}
    return {"blocks": blocks}
