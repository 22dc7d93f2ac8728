"""How close `tune` and `auto` come to the true derivative, beside estimators tuned by hand.

    python benchmarks/accuracy.py CONTEST [--signals FOLDER | --seed N] [--only WORD]

CONTEST is causal (`tune`), online (`kernel: auto`) or centered (`auto`).
Everything is scored on the second half of a signal, as RMS error. Each peer picks its settings on
the first half, by the true derivative, which slopeline never sees. `tune` sees the first half of
the signal, and `auto` all of it. "Ratio" is slopeline's error over the best peer's.
"""

import argparse
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from accuracy_cases import recorded, simulated
from accuracy_peers import CAUSAL, CENTERED

from slopeline import differentiate
from slopeline.kernels.loop_settings import LoopSettings
from slopeline.tuning import Timing, tune

NO_LOOP = LoopSettings.parse("none")  # as the peers keep no margins either


def tuned(case):
    half = len(case.values) // 2
    timing = Timing.uniform(half, case.rate)
    tuning = tune(case.values[:half], timing, case.order, loop=NO_LOOP, other_lags=False)
    return np.convolve(case.values, tuning.kernel.weights)[: len(case.values)]


def automatic(case, **settings):
    estimate = differentiate(case.values, rate=case.rate, order=case.order, auto=True, **settings)
    return estimate / case.rate**case.order


CONTESTS = {
    "causal": (tuned, CAUSAL),
    "online": (partial(automatic, mode="causal", crossover="none"), CAUSAL),
    "centered": (automatic, CENTERED),
}


def errors(case, estimate):
    """On each half, but for the outer rows, where the peers are still warming up."""
    miss = estimate * case.rate**case.order - case.truth
    half = len(miss) // 2
    parts = miss[half // 8 : half], miss[half : -(half // 8)]
    return tuple(float(np.sqrt(np.mean(part**2))) for part in parts)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def summary(ratios):
    return f"{geometric_mean(ratios):.2f}, {min(ratios):.2f} to {max(ratios):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("contest", choices=CONTESTS, nargs="?", default="causal")
    parser.add_argument("--signals", type=Path, help="real ones, as accuracy_cases.py describes")
    parser.add_argument("--seed", type=int, default=1, help="of the simulated encoders")
    parser.add_argument("--only", default="", help="run the cases with this in their name")
    options = parser.parse_args()

    ours, peers = CONTESTS[options.contest]
    cases = recorded(options.signals) if options.signals else simulated(options.seed)
    row("Case", "Order", *peers, "slopeline", "Ratio")
    row(*["---"] * (len(peers) + 4))
    ratios = {name: [] for name in [*peers, "the best of them"]}
    for case in (case for case in cases if options.only in case.name):
        theirs = [
            min(errors(case, estimate) for estimate in peer(case.values, case.order))[1]
            for peer in peers.values()
        ]
        own = errors(case, ours(case))[1]
        row(
            case.name, case.order, *(f"{e:.3g}" for e in (*theirs, own)), f"{own / min(theirs):.2f}"
        )
        for found, error in zip(ratios.values(), [*theirs, min(theirs)], strict=True):
            found.append(own / error)
    print("\nslopeline's error over a peer's: the geometric mean, and the range.")
    for name, found in ratios.items():
        print(f"{name}: {summary(found) if found else 'no case'}")


if __name__ == "__main__":
    main()
