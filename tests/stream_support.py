"""A simulated sensor, sender and link whose truth is known, and a judge of what comes of them.

`python tests/stream_support.py FIRST STOP` judges those seeds, and prints the share of values that
are present under each fault.
"""

import logging
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

from model_support import HERE, QUATERNION, TURN_RATE, Signal, make_block
from slopeline import Block, Chain

SAMPLES = 400
LASTING = ["drift", "jitter", "bursts", "wraps"]
EVENTS = ["stall", "loss", "outage", "repeat", "clock step", "nan"]
APART = 40  # samples between events, at least;
CLOSE = 12  # and in every fifth stream
WARM_UP = 64  # samples in which a clock may still be learning the sender's delays
WRAP = 2**32 / 1e6  # seconds
RECORDED = defaultdict(list)


class Recorder(Block):
    """Keeps its input's frames in `RECORDED`, by its own name."""

    def process(self, frame):
        RECORDED[self.name].append(frame)
        return frame


@dataclass
class Sent:
    source: dict
    faults: list
    messages: list
    signals: dict
    period: float
    taken: np.ndarray
    """When each sample was taken, in seconds."""
    offsets: np.ndarray
    """By how much the sender's clock was ahead of that."""
    jitter: float
    """In periods."""
    lost: int


def simulate(random, apart=APART):
    rate = int(random.choice([50, 100, 1000]))
    has_rate, has_seq = random.random(2) < 0.5
    faults = [
        str(f) for f in random.permutation(LASTING + EVENTS)[: random.choice([0, 1, 1, 2, 3])]
    ]
    if {"bursts", "clock step"} <= set(faults):  # within three bursts, another fault can cancel it
        apart = APART
    period = (1 + random.uniform(-5e-4, 5e-4) * ("drift" in faults)) / rate
    taken = period * np.arange(SAMPLES)
    ready, offsets, jitter = taken.copy(), np.zeros(SAMPLES), 0.0
    if "bursts" in faults:
        size = random.integers(3, 12)
        ready = period * (np.arange(SAMPLES) // size * size + size - 1)
    if "jitter" in faults:
        jitter = float(random.choice([0.02, 0.1, 0.3]))
        ready += random.uniform(0, jitter * period, SAMPLES)

    speed = random.uniform(0.3, 2) * rate  # rad/s
    truths = {name: Polynomial(random.uniform(1, 3, 3)) for name in "xy"}
    columns = {name: truth(taken) for name, truth in truths.items()}
    turned = [np.cos(TURN_RATE * taken / 2), 0 * taken, 0 * taken, np.sin(TURN_RATE * taken / 2)]
    columns |= dict(zip(QUATERNION, turned, strict=True))
    columns |= {"angle": speed * taken % (2 * np.pi), "a": truths["x"].deriv(2)(taken)}
    signals = {n: Signal(p, stride=p.deriv()(taken[-1]) * period) for n, p in truths.items()}
    signals |= {name: Signal(None) for name in QUATERNION}
    signals["angle"] = Signal(Polynomial([np.nan, speed]), stride=speed * period)

    copies = np.ones(SAMPLES, int)
    events = [fault for fault in faults if fault in EVENTS]
    at = WARM_UP + random.integers(APART)
    while events and at < SAMPLES - 3 * APART:
        few, many = random.integers(1, 4), random.integers(6, APART)
        match random.choice(events):
            case "stall":
                ready[at:] = np.maximum(ready[at:], ready[at] + random.uniform(1, many) * period)
            case "loss":
                copies[at : at + few] = 0
            case "outage":
                copies[at : at + many] = 0
            case "repeat":
                copies[at] = 2
            case "clock step":
                size = random.choice([few, random.uniform(1, 5), random.uniform(5, 3000)])
                offsets[at:] += random.choice([-1, 1]) * size * period
            case "nan":
                columns[random.choice(["x", "qw", "angle"])][at : at + few] = np.nan
        at += many + random.integers(apart, 2 * apart)

    spacing = 1e-5 * np.arange(SAMPLES)  # of a backlog's messages
    stamps = np.maximum.accumulate(ready - spacing) + spacing
    source = {"type": "push_source", "time_unit": "us"} | ({"rate": rate} if has_rate else {})
    first_seq, start = 0, 1000.0
    if "wraps" in faults:
        first_seq, start = 2**16 - SAMPLES // 3, WRAP - random.uniform(0.2, 0.9) * taken[-1]
        source |= {"time_bits": 32} if len(faults) > 1 else {}  # which a wrap in a gap needs
    offsets += start
    columns |= {"n": np.arange(SAMPLES), "t": np.rint((stamps + offsets) * 1e6).astype(int) % 2**32}
    if has_seq:
        columns["seq"] = (first_seq + np.arange(SAMPLES)) % 2**16
    messages = {name: np.repeat(column, copies) for name, column in columns.items()}
    lost = int((copies == 0).sum())
    return Sent(source, faults, messages, signals, period, taken, offsets, jitter, lost)


def make_chain(random, sent):
    """Return a source, an unwrap and a few random filters in a row, and the model of each."""
    rate = round(1 / sent.period)
    blocks = {"s": sent.source, "u": {"type": "unwrap", "input": "s", "columns": ["angle"]}}
    blocks["b"] = {"type": "select", "input": "u", "columns": list(sent.signals)}
    signals, last, models = sent.signals, "b", {}
    has_times = "rate" in sent.source or "bursts" not in sent.faults  # or a fusion may refuse
    if random.random() < 0.1 and has_times:
        last = "fused"
        blocks[last] = {"type": "fusion", "input": "s", "bandwidth": rate / 25}
        blocks[last] |= {"position": "x", "acceleration": "a"}
        x = signals["x"]
        signals = {"x.velocity": Signal(x.truth.deriv(), 2, False, x.stride * rate)}
        models[last] = signals
    for n in range(random.integers(1, 4)):
        settings, given = make_block(random, signals, rate)
        if not settings["type"].startswith(HERE):
            blocks[f"b{n}"] = settings | {"input": last}
            last, signals, models[f"b{n}"] = f"b{n}", given, given
    blocks["v"] = {"type": "differentiator", "input": "b", "length": 7, "degree": 2}
    blocks["v"]["max_missing"] = 2
    models["v"] = {
        name: Signal(s.truth.deriv(), 1, False, 2 * rate * s.stride)
        for name, s in sent.signals.items()
        if s.truth is not None
    }
    return blocks, {f"{b}.{name}": s for b, model in models.items() for name, s in model.items()}


def play(random, blocks, messages, size):
    """Push chunks of about `size` rows. Returns each channel's times and values, and counters."""
    recorders = {f"{b}_": {"type": f"{__name__}:Recorder", "input": b} for b in blocks}
    rows = len(messages["n"])
    RECORDED.clear()
    with Chain({"blocks": blocks | recorders}) as chain:
        for a, b in pairwise(sorted({0, rows, *np.flatnonzero(random.random(rows) < 1 / size)})):
            chain.step({key: column[a:b] for key, column in messages.items()})
    out = {}
    for recorder, frames in RECORDED.items():
        t = np.concatenate([frame.t for frame in frames]) / 1e9
        columns = np.concatenate([frame.values for frame in frames]).T
        for channel, column in zip(frames[0].channels, columns, strict=True):
            out[f"{recorder[:-1]}.{channel}"] = t, column
    return out, chain.counters


def in_first_lap(sent, t):
    """Return times modulo the counter's range, as a step back may end or pass for a wrap."""
    is_unknown = {"clock step", "wraps"} <= set(sent.faults)
    return t - is_unknown * WRAP * np.rint((t - sent.offsets[0]) / WRAP)


def is_settling(sent, t):
    """Tell which times are early in a stream of bursts, whose first timestamp was late too."""
    return ("bursts" in sent.faults) & (np.abs(t - sent.offsets[0]) < WARM_UP * sent.period)


def check_values(sent, t, values, signal, name):
    """Each must be the truth at a time within a period of its own, by the clock of its moment."""
    there = ~np.isnan(values) & ~is_settling(sent, t)
    if signal.truth is None or np.isnan(signal.truth.coef[0]) or not there.any():
        return
    t, values = t[there], values[there]
    offsets = [*np.unique(sent.offsets)]
    for before, after in pairwise(sent.offsets):
        if -6 * sent.period < after - before < 0:  # the times slew to such a clock
            offsets += [*np.linspace(before, after, 7)]
    truths, slopes = (np.array([signal.truth.deriv(n)(t - o) for o in offsets]) for n in (0, 1))
    mistimed = 1e-6 / sent.period  # the timestamps are whole microseconds
    if "rate" not in sent.source:
        mistimed += sent.jitter
    elif signal.retimed and sent.faults:
        mistimed += 0.02 + sent.jitter / 4
    room = 2e-3 * (1 + np.abs(truths)) + sent.period * np.abs(slopes) + mistimed * signal.stride
    off = (np.abs(values - truths) / room).min(axis=0)
    worst = off.argmax()
    assert off[worst] <= 1, f"{name} is {values[worst]} at {t[worst]}, for {truths[:, worst]}"


def check_times(sent, t, numbers):
    there = ~np.isnan(numbers) & ~is_settling(sent, t)
    n = numbers[there].astype(int)
    offsets = sent.offsets[np.maximum(n - np.c_[:64], 0)]  # times slew to a clock set back,
    offsets[25:] = np.minimum(offsets[25:], offsets[0] + sent.period / 2)  # and at last slowly
    off = t[there] - sent.taken[n]
    off = (off - np.clip(off, np.min(offsets, axis=0), np.max(offsets, axis=0))) / sent.period
    assert (np.abs(off) <= 1).all(), f"sample {n[np.abs(off).argmax()]} is {np.abs(off).max()} off"


def check_losses(sent, counters):
    """With no `seq`, a loss is as sure as the timestamps are. So is one like a restart."""
    unsure = {"clock step", "bursts"} & set(sent.faults) or sent.jitter > 0.05
    n, seq = sent.messages["n"], sent.messages.get("seq")
    is_numbered = seq is not None and not ((seq[1:] == 0) & (np.diff(n) > 33)).any()
    if is_numbered or not unsure:
        assert counters["lost"] == sent.lost


def is_crowded(seed):
    return seed % 5 == 4


def judge(seed):
    """Check a random stream through a random chain. Returns it, and the share of values present."""
    random = np.random.default_rng(seed)
    sent = simulate(random, CLOSE if is_crowded(seed) else APART)
    blocks, signals = make_chain(random, sent)
    try:
        out, counters = play(random, blocks, sent.messages, 100)
        present = np.isfinite(out["v.x"][1]).sum() / (SAMPLES - 6)
        for name in signals.keys() & out.keys():
            check_values(sent, in_first_lap(sent, out[name][0]), out[name][1], signals[name], name)
        check_times(sent, in_first_lap(sent, out["s.n"][0]), out["s.n"][1])
        check_losses(sent, Counter(counters["s"]))
        if set(sent.faults) <= {"drift", "wraps"}:
            told = {key for name, block in counters.items() for key in block if block[key]}
            if len(blocks) > 5:  # a block that is fed a constant judges its rounding
                told -= {"unsure_turns"} if "spikes" in told else set()  # which it has blanked
                told -= {"below_resolution", "spikes", "other_bandwidth"}
            assert (present, told) == (1, set()), f"a clean stream has {present=} and {told=}"
        if seed % 4 == 0:
            again, _ = play(random, blocks, sent.messages, 2)
            np.testing.assert_equal(again, out, "the result depends on the chunks")
    except Exception:
        print(f"{seed=}, {sent.faults}, {sent.source.get('rate')=}, {'seq' in sent.messages=}")
        raise
    return sent, present


def main(first, stop):
    logging.disable()
    shares, failures = defaultdict(list), 0
    for seed in range(first, stop):
        try:
            sent, present = judge(seed)
        except Exception as error:
            print(" ".join(str(error).split())[:140])
            failures += 1
            continue
        if len(sent.faults) < 2 and not is_crowded(seed):
            fault = sent.faults[0] if sent.faults else "none"
            shares[fault, "rate" in sent.source, "seq" in sent.messages].append(present)
    print(f"{failures} of {stop - first} streams failed. Values present, with")
    print(f"{'':12}{'neither':>9}{'seq':>9}{'rate':>9}{'both':>9}")
    for fault in ["none", *LASTING, *EVENTS]:
        each = [
            shares[fault, rate, seq] or np.nan for rate in (False, True) for seq in (False, True)
        ]
        print(f"{fault:12}" + "".join(f"{np.mean(some):9.1%}" for some in each))
    return failures


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
