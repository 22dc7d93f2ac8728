"""A CSV file in, its first derivative out, by the same Savitzky-Golay kernel."""

import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from .processes import PIPELINE, contestant, finish, running
from .systems import OURS
from .workload import CHANNELS, RATE, check, filtered, signal

_SAVGOL = np.array([3, 2, 1, 0, -1, -2, -3]) / 28 * RATE


def diff(system, size, environment=None):
    folder, expected = _recording(int(1_000_000 * size))
    source, target = Path(folder.name, "in.csv"), Path(folder.name, "out.csv")
    target.unlink(missing_ok=True)
    if system.family == OURS:
        kernel = ["--family=savgol", "--length=7", "--degree=2"]
        command = [*PIPELINE, "diff", source, *kernel, "-o", target]
    else:
        command = contestant("pandas_diff", source, target)
    began = time.monotonic()
    with running(command, environment) as process:
        megabytes = finish(process, weigh=True)
        seconds = time.monotonic() - began
        check(pd.read_csv(target).to_numpy()[:, 1:], expected)
    return {"s": seconds, "MB": megabytes}


@cache
def _recording(rows):
    """The folder, which lasts as long as the cache, and the derivative but for its ends."""
    folder = tempfile.TemporaryDirectory()
    values = signal(rows).round(6)
    table = np.column_stack((np.arange(rows) / RATE, values))
    header = ",".join(("t", *CHANNELS))
    np.savetxt(Path(folder.name, "in.csv"), table, "%.6f", ",", header=header, comments="")
    return folder, np.roll(filtered(values, [_SAVGOL]), -3, axis=0)
