"""Recognises a coarse counter, whose edges show its motion better than its staircase does."""

import numpy as np

from slopeline.engine import Tachometer
from slopeline.frame import SECOND, Frame, Stream
from slopeline.tuning.arrays import Floats

_FEWEST_EDGES = 8
_SINGLE = 0.9  # the least share of edges that are of one tick
_TURNS = 0.2  # the most that reverse; more is the dither of a noisy sensor


def through_edges(samples: Floats) -> Floats | None:
    """Return the line through a counter's edges, or None unless those are mostly samples apart."""
    changes = np.diff(samples)
    edges = np.flatnonzero(np.abs(changes) > 0)
    if len(edges) < _FEWEST_EDGES or np.median(np.diff(edges)) < 2:
        return None
    sizes, signs = np.abs(changes[edges]), np.sign(changes[edges])
    if np.mean(sizes < 1.5 * sizes.min()) < _SINGLE or np.mean(signs[1:] != signs[:-1]) > _TURNS:
        return None
    line = np.interp(np.arange(len(samples)), edges + 0.5, samples[edges] + changes[edges] / 2)
    return np.where(np.isnan(samples), np.nan, line)


def edge_speeds(samples: Floats) -> Floats:
    """Return what a tachometer gives, per sample period."""
    t = np.arange(len(samples), dtype=np.int64) * SECOND
    frame = Frame(t, samples[:, None], Stream(("",), SECOND, True))
    return np.asarray(Tachometer(None, 0.0).feed(frame)[0].data[:, 0])
