"""Random graphs, fed polynomials with random faults, against a model that knows every answer.

Each output must be right or missing, each loss must be counted, and neither may depend on how the
inputs were cut or on which came first.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from slopeline import Block, ConfigError, Frame, Pipeline

SECONDS = 4
QUATERNION = ("qw", "qx", "qy", "qz")
TURN_RATE = 0.7  # rad/s, about z
FAULTS = ["loss", "long loss", "repeat", "stray", "reset", "refusal", "bad value"]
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
    """What a channel must be, as a polynomial in time; None for a quaternion's component."""

    truth: Polynomial | None
    order: int = 0
    untouched: bool = True


@dataclass
class Sensor:
    """`events` are messages in the order of sending. None is one that will be refused."""

    settings: dict
    channels: dict
    events: list = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)


def make_sensor(random, resets_at):
    rate = int(random.choice([40, 50, 100, 100]))
    has_rate, has_seq = [(True, True), (True, False), (False, True)][random.integers(3)]
    names = ["x", "y"][: random.integers(1, 3)]
    channels = {name: Signal(Polynomial(random.uniform(1, 3, 3))) for name in names}
    if random.random() < 0.3:
        channels |= {name: Signal(None) for name in QUATERNION}
    sensor = Sensor({"type": "push_source"} | ({"rate": rate} if has_rate else {}), channels)
    counts, t, seq = sensor.counts, int(random.choice([0, 0, 3_000_000, 5_000_000])), 0

    def message():
        half = TURN_RATE * t / 2e9
        turned = dict(zip(QUATERNION, [np.cos(half), 0.0, 0.0, np.sin(half)], strict=True))
        values = {
            n: turned[n] if s.truth is None else s.truth(t / 1e9) for n, s in channels.items()
        }
        return values | {"t_ns": t} | ({"seq": seq} if has_seq else {})

    for row in range(SECONDS * rate):
        fault = random.choice(FAULTS) if row % 30 == 20 and random.random() < 0.5 else None
        if row % 30 == 5 and t > resets_at:
            fault, resets_at = "shared reset", np.inf
        if fault in ("loss", "long loss"):
            lost = random.integers(1, 4) if fault == "loss" else random.integers(8, 150)
            t, seq = t + int(lost) * 10**9 // rate, seq + int(lost)
            counts["lost"] += lost
        elif fault in ("reset", "shared reset"):
            t -= 10**9 // rate * (9 if fault == "reset" else 2 * rate)
            counts["clock_resets"] += 1
        sent = message()
        if fault == "refusal":
            sensor.events.append(None)
            counts.update(malformed=1, lost=has_seq)
        elif fault == "stray":
            sensor.events.append(sent | {"t_ns": t + int(random.choice([2, 9e5])) * 10**9})
            counts.update(dropped_stamps=1, lost=has_rate)
        else:
            sensor.events.append(sent | ({"x": np.nan} if fault == "bad value" else {}))
            counts["samples"] += 1
        if fault == "repeat":
            sensor.events.append(sent)
            counts["repeats" if has_seq else "dropped_stamps"] += 1
        t, seq = t + 10**9 // rate, seq + 1
    return sensor


def changed(signals, change=lambda truth: truth, order=0):
    return {
        name: Signal(s.truth and change(s.truth), s.order + order, untouched=False)
        for name, s in signals.items()
    }


def make_block(random, signals):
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
                return settings, changed(signals, Polynomial.deriv, 1)
        case "fir":
            settings |= {"taps": [1, 0, -1], "denominator": 2, "order": 1, "lag": 1}
            return settings, changed(signals, Polynomial.deriv, 1)
        case "scale":
            offset = float(random.choice([0, 1]))
            return settings | {"gain": -2, "offset": offset}, changed(
                signals, lambda p: offset - 2 * p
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
        case "dropper":
            return {"type": f"{HERE}:Dropper", "careless": bool(random.integers(2))}, signals
        case "tracker":
            states, tracked = {}, {name: signals[name] for name in some}
            for n, state in enumerate(["position", "velocity", "acceleration"]):
                results = changed(tracked, lambda truth, n=n: truth.deriv(n), 2)
                states |= {f"{name}.{state}": signal for name, signal in results.items()}
            return settings | {"bandwidth": 3, "order": 2, "columns": some}, states
        case "angular_velocity":
            settings |= window | {"columns": [turns[0] + name for name in QUATERNION]}
            rates = zip("xyz", [0, 0, TURN_RATE], strict=True)
            return settings, {axis: Signal(Polynomial([w]), 1, False) for axis, w in rates}
    return settings, changed(signals)


def make_graph(random):
    resets_at = random.choice([2.5e9, np.inf])
    sensors = {f"s{n}": make_sensor(random, resets_at) for n in range(random.integers(1, 4))}
    blocks = {name: sensor.settings for name, sensor in sensors.items()}
    signals = {name: sensor.channels for name, sensor in sensors.items()}
    for n in range(random.integers(2, 6)):
        inputs = [str(name) for name in random.permutation(list(blocks))[: random.integers(1, 4)]]
        given = joined(signals, inputs) if len(inputs) > 1 else signals[inputs[0]]
        settings, signals[f"b{n}"] = make_block(random, given)
        blocks[f"b{n}"] = settings | {"input": inputs}
    return sensors, blocks, joined(signals, blocks)


def joined(signals, names):
    return {f"{name}.{channel}": s for name in names for channel, s in signals[name].items()}


def pushes(random, sensors, size):
    """Each sensor's events in chunks of about `size`, with the sensors in a random order."""
    queues = {}
    for name, sensor in sensors.items():
        events = sensor.events
        refused = [row + after for row, event in enumerate(events) if not event for after in (0, 1)]
        cuts = {0, len(events), *refused, *np.flatnonzero(random.random(len(events)) < 1 / size)}
        queues[name] = [events[a:b] for a, b in pairwise(sorted(cuts))]
    for name in random.permutation([name for name, queue in queues.items() for _ in queue]):
        chunk = queues[name].pop(0)
        yield str(name), chunk[0] and {key: [event[key] for event in chunk] for key in chunk[0]}


async def run(blocks, chunks, names):
    async with Pipeline({"blocks": blocks}, outputs=list(blocks)) as pipeline:
        for source, chunk in chunks:
            if chunk:
                await pipeline.push(chunk, source=source)
            else:
                with pytest.raises(ConfigError):
                    await pipeline.push({"t_ns": "soon", "x": 0}, source=source)
        pipeline.end()
        frames = [frame async for frame in pipeline]
    tables = [dict(zip(frame.channels, frame.values.T, strict=True)) for frame in frames]
    out = {"t": np.concatenate([frame.t for frame in frames])}
    for name in names:
        parts = zip(tables, frames, strict=True)
        out[name] = np.concatenate([table.get(name, np.full(len(f), np.nan)) for table, f in parts])
    return out, pipeline.stats["blocks"]


@pytest.mark.parametrize("seed", range(60))
def test_every_output_is_right_or_missing_and_every_loss_is_counted(seed, clock):
    random = np.random.default_rng(seed)
    sensors, blocks, signals = make_graph(random)
    out, counters = clock.run(run(blocks, pushes(random, sensors, 200), signals))
    seconds = out["t"] / 1e9

    for name, signal in signals.items():
        there = ~np.isnan(out[name])
        if signal.truth is not None:
            truth = signal.truth(seconds[there])
            np.testing.assert_allclose(out[name][there], truth, atol=2e-3, err_msg=name)

    for name, block in blocks.items():
        own = Counter(counters[name])
        if name in sensors:
            assert {key: own[key] for key in sensors[name].counts} == dict(sensors[name].counts)
            assert own["lost"] == sensors[name].counts["lost"]
            if "y" in sensors[name].channels:
                assert np.isfinite(out[f"{name}.y"]).sum() == own["samples"]
            continue
        assert own["lost"] == own["left_out"], name
        given = [counters[other]["samples"] for other in block["input"]]
        if block["type"] != "resample":
            assert max(given) <= own["samples"] + own["lost"] <= sum(given), name
        if sensors.keys() >= set(block["input"]):
            values = [column for key, column in out.items() if key.startswith(f"{name}.")]
            assert min(np.isfinite(values).sum(axis=1)) > 5, f"{name} gives hardly anything"

    again, _ = clock.run(run(blocks, pushes(random, sensors, 6), signals))
    for name in out:
        np.testing.assert_array_equal(again[name], out[name], err_msg=name)
