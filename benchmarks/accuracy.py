"""How close tuned kernels come to the true derivative, beside the usual causal estimators.

    python benchmarks/accuracy.py [--recordings FOLDER] [--seed N] [--only WORD]

Every method is set up on the first half of a signal and scored on the second. The peers pick their
settings by the true derivative; the tuned kernel never sees it. "Ratio" is the tuned kernel's RMS
error over the best peer's. "Hindsight" is the same ratio when the peers instead pick their
settings on the very half that is scored, which no user could do.
"""

import argparse
import os
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from accuracy_cases import Case, recorded, simulated
from accuracy_peers import PEERS

from slopeline.tuning import Timing, tune


@dataclass(frozen=True)
class Score:
    case: Case
    peers: dict[str, float]
    hindsight: float
    tuned: float
    expected: float
    taps: int

    @property
    def ratios(self):
        return self.tuned / min(self.peers.values()), self.tuned / self.hindsight


def errors(case, estimate):
    """RMS error on each half, but for the first rows, where the peers are still warming up."""
    miss = estimate * case.rate**case.order - case.truth
    half = len(miss) // 2
    return np.sqrt(np.mean(miss[half // 8 : half] ** 2)), np.sqrt(np.mean(miss[half:] ** 2))


def score(case):
    tried = {
        name: [errors(case, estimate) for estimate in peer(case.values, case.order)]
        for name, peer in PEERS.items()
    }
    half = len(case.values) // 2
    tuning = tune(case.values[:half], Timing.uniform(half, case.rate), case.order, other_lags=False)
    estimate = np.convolve(case.values, tuning.kernel.weights)[: len(case.values)]
    return Score(
        case,
        peers={name: min(pairs)[1] for name, pairs in tried.items()},
        hindsight=min(second for pairs in tried.values() for _, second in pairs),
        tuned=errors(case, estimate)[1],
        expected=tuning.error,
        taps=tuning.kernel.length,
    )


def table(cases):
    titles = ["Case", "Order", *PEERS, "Tuned", "Expected", "Taps", "Ratio", "Hindsight"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    scores = []
    for case in cases:
        scores.append(s := score(case))
        figures = [f"{error:.3g}" for error in (*s.peers.values(), s.tuned, s.expected)]
        cells = [case.name, case.order, *figures, s.taps, *(f"{r:.2f}" for r in s.ratios)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()
    return scores


def summarise(title, scores):
    if scores:
        ratio, hindsight = zip(*(s.ratios for s in scores), strict=True)
        print(
            f"{title} ({len(scores)}): geometric mean ratio {geometric_mean(ratio):.2f}, worst "
            f"{max(ratio):.2f}; in hindsight {geometric_mean(hindsight):.2f}, {max(hindsight):.2f}"
        )


def time_a_minute():
    """A slow, noisy signal is the worst case, as it calls for the longest kernels."""
    t = np.arange(60_000) / 1000
    values = np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    start = time.perf_counter()
    tune(values, Timing.uniform(len(t), 1000), 2)
    print(f"Tuning a minute at 1 kHz, other lags included: {time.perf_counter() - start:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--recordings", type=Path, default=os.environ.get("SLOPELINE_RECORDINGS"))
    parser.add_argument("--seed", type=int, default=1, help="of the simulated encoders")
    parser.add_argument("--only", default="", help="run the cases with this in their name")
    options = parser.parse_args()

    real = list(recorded(options.recordings)) if options.recordings else []
    if not real:
        print("No --recordings given, so only simulated encoders are scored.\n")
    cases = [case for case in (*real, *simulated(options.seed)) if options.only in case.name]
    scores = table(cases)
    names = {case.name for case in real}
    summarise("BROAD position x and z, DFKI", [s for s in scores if s.case.headline])
    summarise("Recordings", [s for s in scores if s.case.name in names])
    summarise("Simulated", [s for s in scores if s.case.name not in names])
    time_a_minute()


if __name__ == "__main__":
    main()
