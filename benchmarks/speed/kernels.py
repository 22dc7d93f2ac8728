"""Filters in the caller's own process, with no pipeline around them.

M/s is millions of channel-samples a second.
"""

import time
import warnings
from functools import partial

import numpy as np
from scipy.signal import lfilter

from slopeline import Filter, design

from .workload import CHANNELS, CHUNK, RATE, STEP_NS, Void, check, filtered, signal

SHAPES = [(taps, rows) for rows in (1, CHUNK) for taps in (7, 15)]
_PASSES = 5
_CHAIN = {
    "blocks": {
        "s": {"type": "push_source", "rate": RATE},
        "u": {"type": "unwrap", "input": "s"},
        "d": {"type": "despike", "input": "u"},
        "v": {"type": "differentiator", "input": "d", "bandwidth": 4},
    }
}


def label(taps, rows):
    return f"{taps} taps × {rows} M/s"


def alone(system, size):
    return {label(taps, rows): _even(system, taps, rows, size) for taps, rows in SHAPES}


def irregular(system, size):
    """lfilter knows no stamps: its speed on even samples is the yardstick."""
    if system.name == "lfilter":
        return {"M/s": _even(system, 7, CHUNK, size)}
    count = _calls(CHUNK, size) * CHUNK
    jitter = np.random.default_rng(0).integers(-STEP_NS // 5, STEP_NS // 5, count)
    t_ns = np.arange(1, count + 1) * STEP_NS + jitter
    # The kernel must be exact on a parabola, whatever the stamps.
    t, bend = t_ns[:, None] / 1e9, np.linspace(0.01, 0.06, 6)
    expected = 2 * bend * t + 1
    expected[:6] = np.nan
    pieces = zip(_cut(bend * t**2 + t, CHUNK), _cut(t_ns, CHUNK), strict=True)

    def begin():
        feed = Filter(_kernel(7)).feed
        return lambda piece: feed(piece[0], t_ns=piece[1])

    return {"M/s": _speed(begin, list(pieces), np.concatenate, expected)}


def chain(system, size):
    """Time one `Chain.step` through three blocks, or one lfilter call of 7 taps, in µs."""
    speed = _even(system, 7, 1, size) if system.name == "lfilter" else _chain_speed(size)
    return {"µs": len(CHANNELS) / speed}


def _chain_speed(size):
    from slopeline import Chain

    t, omegas = np.arange(_calls(1, size))[:, None] / RATE, np.linspace(2, 4, len(CHANNELS))
    angles = 4 * np.sin(omegas * t) + np.random.default_rng(0).normal(0, 3e-5, (len(t), 6))
    wrapped = (angles + np.pi) % (2 * np.pi) - np.pi
    samples = [dict(zip(CHANNELS, row, strict=True)) for row in wrapped.tolist()]
    expected = 4 * omegas * np.cos(omegas * t)
    expected[: CHUNK // 2] = np.nan  # while the window fills

    def join(outputs):
        return np.array([[out.get(f"v.{name}") for name in CHANNELS] for out in outputs], float)

    return _speed(lambda: Chain(_CHAIN).step, samples, join, expected, tolerance=0.01)


def _even(system, taps, rows, size):
    kernel, values = _kernel(taps), signal(_calls(rows, size) * rows)
    weights = kernel.weights * RATE
    expected, pieces = filtered(values, [weights]), _cut(values, rows)
    if system.name == "lfilter":
        return max(_lfilter_speeds(weights, pieces, expected))
    return _speed(lambda: Filter(kernel, rate=RATE).feed, pieces, np.concatenate, expected)


def _lfilter_speeds(weights, pieces, expected):
    """A second, zero, coefficient in `a` sends lfilter down another path; so does the layout."""

    def begin(a, axis):
        state = np.zeros((6, len(weights) - 1) if axis else (len(weights) - 1, 6))

        def step(piece):
            nonlocal state
            out, state = lfilter(weights, a, piece, axis, state)
            return out

        return step

    turned = [piece.T.copy() for piece in pieces]
    for a in np.array([1.0]), np.array([1.0, 0.0]):
        yield _speed(partial(begin, a, 0), pieces, np.concatenate, expected)
        yield _speed(partial(begin, a, 1), turned, lambda outs: np.hstack(outs).T, expected)


def _speed(begin, pieces, join, expected, tolerance=1e-6):
    """The median of several passes, each with a fresh filter that has had 1,024 rows to warm up.

    A pass that kept its outputs would time the memory allocator. So the timed passes keep only the
    last, which must equal that of one more pass, all of which is checked.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice about the made-up signal
        outputs = list(map(begin(), pieces))
        check(join(outputs), expected, tolerance)
        warming = CHUNK * len(pieces) // len(expected)
        seconds, timed = [], pieces[warming:]
        for _ in range(_PASSES):
            step = begin()
            for piece in pieces[:warming]:
                step(piece)
            began = time.perf_counter()
            for piece in timed:
                last = step(piece)
            seconds.append(time.perf_counter() - began)
            if not np.array_equal(join([last]), join(outputs[-1:])):
                raise Void("two passes over the same input differ")
    return expected.size * len(timed) / len(pieces) / np.median(seconds) / 1e6


def _kernel(taps):
    return design(1, length=taps, mode="causal")


def _calls(rows, size):
    return CHUNK // rows + max(int((500 if rows == 1 else 64) * size), 32)


def _cut(values, rows):
    return np.split(values, len(values) // rows)
