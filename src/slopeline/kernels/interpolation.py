"""Values between samples, band-limited, for any spacing of the samples.

The taps are a windowed sinc at the real sample times, each weighted by the time that its sample
covers, and then bent as little as possible to be exact on polynomials. The sinc stops aliasing.
The exactness keeps the error from varying with the place between two samples, which a derivative
would blow up. Sums run in a fixed order, so a row's bits do not depend on its neighbours.
"""

from functools import lru_cache

import numpy as np

from slopeline.core.twin import in_order_sum
from slopeline.frame import Floats, Ints

DEGREE = 5

_POWERS = np.add.outer(np.arange(DEGREE + 1), np.arange(DEGREE + 1))
_RIDGE = 1e-16 * np.eye(DEGREE + 1)  # makes a window with too few samples solvable
_MAX_BEND = 1e5  # more means that the ridge, and not the samples, decided
_MAX_GAIN = 8.0


def interpolate(t: Ints, x: Floats, at: Ints, part: Floats, reach: int, cutoff: float) -> Floats:
    """Return the rows of `x` at the times `at + part`, from the samples within `reach` of each.

    Times are nanoseconds, and `cutoff` is in cycles a nanosecond. `t` must extend to `reach` on
    both sides. Where the samples are too few or too bunched to tell, the row is NaN.
    """
    first, stop = t.searchsorted(at - reach, "right"), t.searchsorted(at + reach)
    index = first[:, None] + np.arange(max((stop - first).max(), 1))
    inside = index < stop[:, None]
    index = np.where(inside, index, first[:, None])  # pads the shorter windows
    covered = (t.take(index + 1, mode="clip") - t[index - 1]) * inside / (2 * reach)
    u = (t[index] - at[:, None] - part[:, None]) / reach
    if len(u) == 1 and u.size <= 4096:
        taps = _recent_taps(u.tobytes(), covered.tobytes(), 2 * cutoff * reach)
    else:
        taps = _taps(u, covered, 2 * cutoff * reach)
    level = x[first]  # taking differences first makes a large offset harmless
    with np.errstate(over="ignore", invalid="ignore"):
        rows = level + in_order_sum((x[index].swapaxes(1, 2) - level[..., None]) * taps[:, None])
    return np.where(np.isinf(rows), np.nan, rows)


def response(cycles: Floats, step: float, lobes: float) -> Floats:
    """Return the gain on even samples, averaged over the places between two of them.

    Time is in units of the reach: `cycles` are frequencies, and `step` is the samples'.
    """
    step = max(step, 1 / 64)  # a finer one changes nothing where any signal gets through
    u = (np.arange(-64, 64) + np.arange(0.125, 1, 0.25)[:, None]) * step
    taps = _taps(u, np.where(np.abs(u) < 1, step, 0), lobes)
    gain: Floats = np.cos(2 * np.pi * np.outer(cycles, u)) @ taps.ravel() / len(u)
    return np.where(cycles * step <= 0.5001, gain, 0)


@lru_cache(maxsize=64)
def _recent_taps(u: bytes, covered: bytes, lobes: float) -> Floats:
    """Cache the taps, as a live feed with even steps needs the same few again and again."""
    return _taps(np.frombuffer(u)[None], np.frombuffer(covered)[None], lobes)


def _taps(u: Floats, covered: Floats, lobes: float) -> Floats:
    """Return the taps for samples at the times `u`, from -1 to 1."""
    taper = 1 - u * u
    weights = taper * taper * taper * covered
    taps = weights * lobes * np.sinc(lobes * u)
    powers = np.ones((len(u), 2 * DEGREE + 1, u.shape[1]))
    powers[:, 1:] = u[:, None]
    np.multiply.accumulate(powers, axis=1, out=powers)
    lacking = -in_order_sum(powers[:, : DEGREE + 1] * taps[:, None])
    lacking[:, 0] += 1
    gram = in_order_sum(powers * weights[:, None])[:, _POWERS] + _RIDGE
    bend = _solve(gram, lacking[..., None])
    taps += weights * in_order_sum((powers[:, : DEGREE + 1] * bend).swapaxes(1, 2))
    sound = (np.abs(bend).max(axis=(1, 2)) < _MAX_BEND) & (in_order_sum(np.abs(taps)) < _MAX_GAIN)
    return np.where(sound[:, None], taps, np.nan)


def _solve(matrices: Floats, sides: Floats) -> Floats:
    try:
        return np.linalg.solve(matrices, sides).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(sides, np.nan)
        return np.concatenate(
            [_solve(m[None], s[None]) for m, s in zip(matrices, sides, strict=True)]
        )
