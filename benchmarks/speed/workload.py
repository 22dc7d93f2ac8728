"""The work that every system does, and the answer that it must give. It needs only NumPy."""

import numpy as np

RATE = 1000
STEP_NS = 1_000_000
CHANNELS = tuple(f"q{n}" for n in range(6))
CHUNK = 1024
PADDED = 14  # float32 values with the 56 bytes of a row of ours: a stamp and six values, of 8 each

# The default causal kernels of 7 taps, newest sample first.
SMOOTHER = np.array([7, 30, 45, 20, -15, -18, -5]) / 64
DIFFERENTIATOR = np.array([7, 16, -1, -24, -11, 8, 5]) / 32 * RATE
CHAIN = (SMOOTHER, DIFFERENTIATOR)


class Void(Exception):
    """A run whose time must not count, as its output was wrong, short or absent."""


def signal(rows, channels=6):
    """Slow sines, with enough noise that a lost, repeated or swapped value shows."""
    phase = np.arange(rows)[:, None] / RATE * np.linspace(2, 7, channels)
    return np.sin(phase) + np.random.default_rng(0).normal(0, 0.01, (rows, channels))


def jittery_times(rows):
    """In whole microseconds, each up to a tenth of a step off."""
    return np.arange(rows) * 1000 + np.random.default_rng(0).integers(-100, 101, rows)


def parabolas(microseconds):
    """Values, and the velocities that the chain must give on any stamps once it is warm."""
    t, bends = microseconds[:, None] / 1e6, np.linspace(0.01, 0.06, len(CHANNELS))
    velocities = 2 * bends * t + 1
    velocities[: sum(len(taps) - 1 for taps in CHAIN)] = np.nan
    return bends * t**2 + t, velocities


def filtered(values, chain=CHAIN):
    """The oracle: plain convolution, with NaN where the window is not yet full."""
    taps = np.ones(1)
    for kernel in chain:
        taps = np.convolve(taps, kernel)
    out = np.full(values.shape, np.nan)
    for channel, column in enumerate(values.T):
        out[len(taps) - 1 :, channel] = np.convolve(column, taps, "valid")
    return out


def check(got, expected, tolerance=1e-6):
    """Raise Void unless each value that the oracle has is met, to a share of the largest."""
    if got.shape != expected.shape:
        raise Void(f"its output has the shape {got.shape}, not {expected.shape}")
    right = abs(got - expected) <= tolerance * np.nanmax(abs(expected))
    right |= np.isnan(expected)
    if not right.all():
        row, column = wrong = tuple(np.argwhere(~right)[0])
        raise Void(
            f"{(~right).sum()} values are wrong. The first, in row {row} and channel {column}, "
            f"is {got[wrong]}, not {expected[wrong]}"
        )
