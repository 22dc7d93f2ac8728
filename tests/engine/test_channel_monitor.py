"""Long frames are skimmed, and must leave each channel's statistics as single rows do."""

from itertools import pairwise

import numpy as np
import pytest

from slopeline.engine import ChannelMonitor
from slopeline.frame import Frame, Stream

FIELDS = "last still held present streak trend mean_trend step speed finest low high"


def events(values, *sizes):
    found = []

    def examine(frame, _, own):
        for row, channel, motion in own:
            found.append([frame.t[row], channel, *(getattr(motion, f) for f in FIELDS.split())])
        return [frame]

    monitor, t = ChannelMonitor(values.shape[1], 8, examine), np.arange(len(values))
    stream = Stream(tuple(map(str, range(values.shape[1]))))
    for first, stop in pairwise([0, *np.cumsum(np.resize(sizes, len(values)))]):
        if first < len(values):
            monitor.feed(Frame(t[first:stop], values[first:stop], stream))
    return np.array(found)


@pytest.mark.parametrize("rows", [(322,), (500,), (1000,), (400, 3, 330, 330, 1)])
def test_the_events_are_the_same_for_any_frames(rows, each_core):
    n, noise = np.arange(3100.0), np.random.default_rng(rows).normal(0, 0.01, 3100)
    spoiled = [np.where(n == 1500, bad, noise) for bad in (np.nan, np.inf, 90.0)]
    turning = [abs(n - turn + 0.25) for turn in (999, 1000, 1001, 2499, 2600)]
    values = np.c_[noise, n / 7, -9 * n, np.sin(n / 90), n // 3, n * 0.3 % 360]
    values = np.column_stack([values, *spoiled, *turning])
    values[3002:] = values[3001]  # which makes an event of each channel's state
    single = events(values, 1)
    assert len(set(single[:, 1])) >= values.shape[1] - 1
    np.testing.assert_allclose(events(values, *rows), single, rtol=1e-14)
