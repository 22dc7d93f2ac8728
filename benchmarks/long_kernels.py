"""What a long kernel costs, against one of 16 taps: python benchmarks/long_kernels.py"""

import time

import numpy as np

from slopeline import Filter, design

ROWS = 100_000
CHUNK = 1000
STEP = 100_000  # ns


def microseconds(length: int, stamps: np.ndarray | None, holes: bool) -> float:
    """For each sample of one channel, in chunks."""
    x = np.sin(np.arange(ROWS) / 1000)
    if holes:
        x[49::50] = np.nan
    kernel = design(length=length, family="min-noise")
    stream = Filter(kernel, rate=1e9 / STEP if stamps is None else None, max_missing=length // 10)
    began = time.perf_counter()
    for at in range(0, ROWS, CHUNK):
        stream.feed(x[at : at + CHUNK], t_ns=None if stamps is None else stamps[at : at + CHUNK])
    return (time.perf_counter() - began) / ROWS * 1e6


if __name__ == "__main__":
    uneven = np.arange(ROWS) * STEP + np.random.default_rng(0).integers(0, 100, ROWS)
    cases = {"Even samples": (None, False), "Uneven stamps": (uneven, False)}
    cases["Even, one in 50 missing"] = None, True
    print("| Input | 16 taps | 400 taps | 4,000 taps |\n|---|---|---|---|")
    for name, case in cases.items():
        cells = (f"{microseconds(length, *case):.2g} µs" for length in (16, 400, 4000))
        print(f"| {name} | {' | '.join(cells)} |")
