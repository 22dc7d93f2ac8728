"""Running one block on frames, without a runtime."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from slopeline.config import registry
from slopeline.engine import AdaptiveFir
from slopeline.frame import MISSING, Frame, Gap, Stream
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tuning.refits import Refits

MS = 1_000_000


def make(kind, **settings):
    return registry.make_block(registry.find_block(kind, Path.cwd()), kind, settings)


def frame_of(columns, t=None, *, start=0, step=MS, gap=Gap.NONE, lost=0, unit=None):
    """Even samples from row `start`, or samples stamped `t`; in counts, if they have a `unit`."""
    data = np.column_stack(list(columns.values())).astype(float)
    if unit:
        data = np.where(np.isnan(data), MISSING, np.rint(data / unit)).astype(np.int64)
    scale = unit and (unit,) * len(columns)
    stream = Stream(tuple(columns), float(step), t is None, scale, 48 if unit else 0)
    if t is None:
        t = np.rint((start + np.arange(len(data), dtype=np.int64)) * step).astype(np.int64)
    return Frame(t, data, stream, gap, lost)


def listed(output):
    return [output] if isinstance(output, Frame) else output or []


def self_tuned(x, order, report, **loop):
    """Return the estimates for one channel at 1 kHz, and each kernel in turn."""
    refits, kernels, out = Refits(order, report, LoopSettings.parse(**loop)), [], []
    adaptive = AdaptiveFir(refits)
    for frame in cut([frame_of({"x": x})], 500):
        out += adaptive.feed(frame)
        if (kernel := refits.running()["x"].kernel) not in kernels[-1:]:
            kernels.append(kernel)
    return np.concatenate([frame.values[:, 0] for frame in out]), kernels


def run(block, *frames):
    """The block's output as columns by name, with `t` and each row's `gap`."""
    out = []
    for frame in (*frames, None):
        result = block.finish() if frame is None else block.process(frame)
        out += listed(result)
    columns = {
        "t": np.concatenate([frame.t for frame in out]),
        "gap": np.concatenate([[frame.gap] + [0] * (len(frame) - 1) for frame in out]),
    }
    for name in dict.fromkeys(name for frame in out for name in frame.channels):
        parts = [dict(zip(frame.channels, frame.values.T, strict=True)) for frame in out]
        columns[name] = np.concatenate(
            [part.get(name, np.full(len(f), np.nan)) for part, f in zip(parts, out, strict=True)]
        )
    return columns


def cut(frames, size):
    return [
        frame[a:b] for frame in frames for a, b in pairwise([*range(0, len(frame), size), None])
    ]


def jittery(rows, step=MS, jitter=0.2, seed=0):
    offsets = np.random.default_rng(seed).uniform(-jitter, jitter, rows)
    return np.rint((np.arange(rows) + offsets) * step).astype(np.int64)
