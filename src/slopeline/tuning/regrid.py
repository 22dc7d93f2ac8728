"""Samples at any times, moved to whole steps."""

import numpy as np

from slopeline.tuning.arrays import Floats, Indices

MAX_STEP = 5  # in usual steps; across a longer one, nothing is made up

_NEIGHBOURS = 8
_DEGREE = 4
_ON_TIME = 1e-4  # of a step
_CHUNK = 4096  # points, so that their neighbours stay in the cache


def regrid(times: Floats, values: Floats, count: int) -> Floats:
    """The values at the times 0 to `count - 1`, with NaN where no samples are near.

    Each is the nearest sample, slid along a local polynomial. Interpolation would average
    neighbours, and the sensor would seem quieter than it is. This way each value keeps its noise.
    """
    result = np.full(count, np.nan)
    slots = np.rint(times).astype(np.intp)
    on_time = np.abs(times - slots) <= _ON_TIME
    result[slots[on_time]] = values[on_time]
    grid = np.flatnonzero(np.isnan(result))
    if len(times) < _NEIGHBOURS or not len(grid):
        return result

    after = np.clip(np.searchsorted(times, grid), 1, len(times) - 1)
    nearest = after - (grid - times[after - 1] < times[after] - grid)
    cuts = np.r_[0, np.flatnonzero(np.diff(times) > MAX_STEP + 0.25) + 1, len(times)]
    piece = np.searchsorted(cuts, nearest, side="right")
    start, stop = cuts[piece - 1], cuts[piece]
    inside = (grid >= slots[start]) & (grid <= slots[stop - 1]) & (stop - start >= _NEIGHBOURS)
    first = np.clip(after - _NEIGHBOURS // 2, start, stop - _NEIGHBOURS)[inside]
    grid, nearest = grid[inside], nearest[inside]
    for at in range(0, len(grid), _CHUNK):
        part = slice(at, at + _CHUNK)
        result[grid[part]] = _slid(times, values, grid[part], nearest[part], first[part])
    return result


def _slid(times: Floats, values: Floats, grid: Indices, nearest: Indices, first: Indices) -> Floats:
    """The fit takes one step along each polynomial that is orthogonal on the neighbours."""
    around = first + np.arange(_NEIGHBOURS)[:, None]
    own = times[nearest] - grid
    u = np.vstack([times[around] - grid, 0 * own, own])
    y = values[around] - values[nearest]
    p, q, last_norm, curve = np.ones_like(u), np.zeros_like(u), 1.0, np.zeros((2, len(grid)))
    for _ in range(_DEGREE + 1):
        squares = p[:-2] ** 2
        norm = squares.sum(axis=0) + 1e-12  # stamps may coincide
        curve += np.einsum("ij,ij->j", p[:-2], y) / norm * p[-2:]
        centre = np.einsum("ij,ij->j", squares, u[:-2]) / norm
        p, q, last_norm = (u - centre) * p - norm / last_norm * q, p, norm
    return np.asarray(values[nearest] + curve[0] - np.where(np.abs(own) <= 0.5, curve[1], 0))
