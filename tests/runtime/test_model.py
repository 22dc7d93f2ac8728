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

from model_support import QUATERNION, TURN_RATE, Signal, make_block
from slopeline import ConfigError, Pipeline
from stream_support import judge

SECONDS = 4
FAULTS = ["loss", "long loss", "repeat", "stray", "reset", "refusal", "bad value"]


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
            counts.update(malformed=1, lost=1)
        elif fault == "stray":
            sensor.events.append(sent | {"t_ns": t + int(random.choice([2, 9e5])) * 10**9})
            is_placed = has_rate and has_seq
            counts.update(samples=is_placed, dropped_stamps=not is_placed, lost=not has_seq)
        else:
            sensor.events.append(sent | ({"x": np.nan} if fault == "bad value" else {}))
            counts["samples"] += 1
        if fault == "repeat":
            sensor.events.append(sent)
            counts["repeats" if has_seq else "dropped_stamps"] += 1
        t, seq = t + 10**9 // rate, seq + 1
    return sensor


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


@pytest.mark.parametrize("seed", range(24))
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


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_a_simulated_sensor_sender_and_link_give_values_that_are_right_or_missing(first):
    shares = [judge(seed)[1] for seed in range(first, first + 50)]
    assert np.median(shares) > 0.9


@pytest.mark.parametrize("seed", [25141, 25633])
def test_a_fusion_takes_no_slewing_times_for_motion(seed):
    assert judge(seed)[1] > 0.9


def test_the_end_of_a_centered_filter_is_no_fault_to_a_slow_filter_after_it():
    assert judge(46248)[1] == 1


@pytest.mark.parametrize("seed", [118572, 159356])
def test_a_clock_that_is_set_back_among_exact_stamps_gives_the_same_for_any_chunks(seed):
    assert judge(seed)[1] > 0.5


def test_stalls_in_several_bursts_running_are_no_step_of_the_clock():
    assert judge(215024)[1] > 0.95


@pytest.mark.parametrize("seed", [28406, 37351])
def test_the_first_sample_of_a_short_stall_under_jitter_keeps_no_late_time(seed):
    assert judge(seed)[1] > 0.8
