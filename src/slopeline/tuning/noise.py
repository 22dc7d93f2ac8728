"""Telling when a derivative is mostly noise, by comparing it with the best that can be had."""

import numpy as np

from slopeline.frame import Floats, Frame
from slopeline.tuning.arrays import rms
from slopeline.tuning.centered_stage import AutoStage, Stretch

MOST_ROWS = 1 << 16  # that are judged
MOST_CHANNELS = 64

_FEWEST_ROWS = 200
_ROUGH = 0.2  # from row to row, against its size; a smoother result is not worth the work
_CHANNELS = 3  # the roughest
_MOSTLY = 1.2  # times the signal
_ROUNDING = 1e-6  # of the signal's range; less noise than this is only that of its last digits
_MOVES = 30  # times its noise, or else the sensor is at rest


def worst_noise(signal: list[Frame], result: Floats, order: int) -> tuple[str, float] | None:
    """Find a moving channel whose `result` is mostly noise, and its ratio to the true size.

    `result` has the rows and the columns of the `signal`.
    """
    if not order or len(result) < _FEWEST_ROWS:
        return None
    with np.errstate(all="ignore"):
        sizes = np.nansum(result**2, axis=0)
        roughness = np.nan_to_num(np.sqrt(np.nansum(np.diff(result, axis=0) ** 2, axis=0) / sizes))
    columns = [c for c in np.argsort(-roughness)[:_CHANNELS].tolist() if roughness[c] > _ROUGH]
    if not columns:
        return None
    stretch = Stretch.of(signal)
    estimates = AutoStage(order, lambda choice: None).estimates(stretch, columns)
    for column, best in zip(columns, estimates, strict=True):
        x, both = stretch.values[:, column], np.isfinite(best.values + result[:, column])
        if best.method == "plain" or both.sum() < _FEWEST_ROWS:
            continue
        if _MOVES * best.noise < np.nanmax(x) - np.nanmin(x) < best.noise / _ROUNDING:
            true, given = rms(best.values[both]), rms(result[both, column])
            if (noise := max(given**2 - true**2, 0) ** 0.5) > _MOSTLY * true:
                return stretch.stream.channels[column], noise / true if true else np.inf
    return None
