"""Resamples irregular samples onto a uniform grid. Time is in sample periods."""

import numpy as np

from slopeline.tuning.arrays import Floats, Indices

MAX_STEP = 5  # sample periods; a longer interval is not interpolated

_NEIGHBOURS = 8
_DEGREE = 4
_ON_TIME = 1e-4  # sample periods
_CHUNK = 4096  # points, so that their neighbours stay in the cache


def regrid(times: Floats, values: Floats, count: int) -> Floats:
    """Return the values at the times 0 to `count - 1`, with NaN where no sample is near.

    Each is the nearest sample, moved along a local polynomial, so it keeps its own noise.
    Interpolation would average neighbours, and the sensor would seem quieter than it is.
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
        result[grid[part]] = _moved_to_grid(times, values, grid[part], nearest[part], first[part])
    return result


def _moved_to_grid(
    times: Floats, values: Floats, grid: Indices, nearest: Indices, first: Indices
) -> Floats:
    """Move the nearest samples onto the grid, by a fit of discrete orthogonal polynomials."""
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
