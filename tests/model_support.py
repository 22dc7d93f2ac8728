"""Random filter blocks, each with a model of what it must give for polynomials."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from slopeline import Block, Frame

QUATERNION = ("qw", "qx", "qy", "qz")
TURN_RATE = 0.7  # rad/s, about z
HERE = __name__


def is_dropped(t):
    return (t // 50_000_000) % 17 == 9


class Dropper(Block):
    """Leaves rows out, and says nothing. The `careless` kind forgets its input's gaps too."""

    class Settings(Block.Settings):
        careless: bool = False

    def process(self, frame):
        keep = ~is_dropped(frame.t)
        self.counters["left_out"] += int((~keep).sum())
        if self.settings.careless:
            return Frame(frame.t[keep], frame.data[keep], frame.stream)
        return [frame[row : row + 1] for row in np.flatnonzero(keep)]


@dataclass
class Signal:
    """What a channel must be, as a polynomial in time; None if it wraps or is a quaternion's."""

    truth: Polynomial | None
    order: int = 0
    untouched: bool = True
    stride: float = 0.0
    """How wrong it may be if the times of the sensor's samples are off by whole periods."""
    retimed: bool = False
    """Whether it depends on those times, even where the samples count as evenly spaced."""


def changed(signals, change=lambda truth: truth, order=0, gain=1, retimed=False):
    return {
        name: Signal(
            s.truth and change(s.truth),
            s.order + order,
            False,
            s.stride * gain,
            s.retimed | retimed,
        )
        for name, s in signals.items()
    }


def make_block(random, signals, rate=100):
    """Settings that suit these input channels, and the model of what comes out."""
    some = [str(name) for name in random.permutation(list(signals))[: random.integers(1, 4)]]
    order = max(signal.order for signal in signals.values())
    turns = [n[:-2] for n, s in signals.items() if n.endswith("qw") and s.untouched]
    kinds = ["smoother", "scale", "select", "despike", "unwrap", "resample", "dropper", "dropper"]
    kinds += ["differentiator", "differentiator", "fir"] * (order < 2) + ["tracker"] * (order < 1)
    kind = random.choice(kinds + ["angular_velocity"] * 4 * bool(turns))
    window = {
        "length": int(random.choice([5, 7])),
        "degree": 2,
        "mode": str(random.choice(["causal", "centered"])),
        "boundary": str(random.choice(["missing", "fit"])),
        "max_missing": int(random.choice([0, 2])),
    }
    settings = {"type": str(kind)}
    match kind:
        case "smoother" | "differentiator":
            if random.random() < 0.25:
                window |= {"length": None, "bandwidth": 4}
            settings |= window | {"arithmetic": str(random.choice(["fixed", "float"]))}
            if kind == "differentiator":
                return settings, changed(signals, Polynomial.deriv, 1, 3 * rate)
            if window["mode"] == "causal":  # its taps' sizes sum to 3.2; delays are one-sided
                return settings, changed(signals, gain=1.6)
        case "fir":
            settings |= {"taps": [1, 0, -1], "denominator": 2, "order": 1, "lag": 1}
            return settings, changed(signals, Polynomial.deriv, 1, rate)
        case "scale":
            offset = float(random.choice([0, 1]))
            return settings | {"gain": -2, "offset": offset}, changed(
                signals, lambda p: offset - 2 * p, gain=2
            )
        case "select":
            names = {name: f"c{k}" for k, name in enumerate(some)}
            return settings | {"columns": some, "rename": names}, {
                names[n]: signals[n] for n in some
            }
        case "despike":
            settings |= {"columns": some, "replace": "missing"}
        case "unwrap":
            settings |= {"columns": some, "period": 1e6}
        case "resample":
            settings["rate"] = int(random.choice([25, 50, 100]))
            return settings, changed(signals, retimed=True)
        case "dropper":
            return {"type": f"{HERE}:Dropper", "careless": bool(random.integers(2))}, signals
        case "tracker":
            states, tracked = {}, {name: signals[name] for name in some}
            for n, state in enumerate(["position", "velocity", "acceleration"]):
                results = changed(tracked, lambda truth, n=n: truth.deriv(n), 2, rate**n)
                states |= {f"{name}.{state}": signal for name, signal in results.items()}
            return settings | {"bandwidth": 3, "order": 2, "columns": some}, states
        case "angular_velocity":
            settings |= window | {"columns": [turns[0] + name for name in QUATERNION]}
            rates = zip("xyz", [0, 0, TURN_RATE], strict=True)
            return settings, {axis: Signal(Polynomial([w]), 1, False, 2 * w) for axis, w in rates}
    return settings, changed(signals)
