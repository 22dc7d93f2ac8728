"""Finds the likely cause of a second sensor's disagreement with the position."""

import numpy as np

from slopeline.errors import Report
from slopeline.frame import SECOND, Floats
from slopeline.kernels.fused import FusedKernel
from slopeline.kernels.fused_probes import expected_gain
from slopeline.tuning.agreement import mismatch

_SURE = 0.9  # the correlation that makes a gain or a delay worth telling of
_OTHER_GAIN = 1.1
_SAME_SIZE = 1.25  # the gain that a late sensor may have as well
_FAINT = 0.5  # of the position's motion: a sensor that shows less of it is dead
_AT_A_LIMIT = 0.03  # the share of samples from which a sensor is clipped
_LONGEST_DELAY = 0.25  # seconds


def diagnose(kernel: FusedKernel, step: float, report: Report, rows: Floats, probe: Floats) -> bool:
    """Report the cause that rows of both sensors show, and tell whether one is clear.

    The rows are `step` nanoseconds apart, and are compared in the band of the `probe`.
    """
    x, u = (np.correlate(rows[:, n] - rows[0, n], probe[:, n]) for n in range(2))
    gain, correlation = _regress(x, u)
    lag = _lag(x, u, min(round(_LONGEST_DELAY * SECOND / step), len(x) // 3))
    limit = _limit(rows[:, 1])
    faint = _FAINT if limit is None else _FAINT / 5  # a clipped sensor shows little too
    if abs(correlation) < _SURE and np.linalg.norm(u) <= faint * np.linalg.norm(x):
        report(
            "sensor_dead",
            "the second sensor seems dead: it shows none of the position's motion. Check its "
            "wiring and mounting, and that the channel is the axis along the position.",
        )
    elif limit is not None:
        report(
            "sensor_clipped",
            f"the second sensor seems clipped: it stays at {limit:.4g}. Set it to a wider range.",
        )
    elif lag and correlation > -_SURE:
        delay = 1e3 * (lag + kernel.delay) * step / SECOND
        report(
            "sensor_late",
            f"the second sensor seems {'late' if delay > 0 else 'early'} by about "
            f"{abs(delay):.0f} ms. Correct its timestamps, or run `pipeline tune` on a new "
            "recording: its taps allow for a delay.",
        )
    elif abs(correlation) > _SURE and not _is_unity(gain, _OTHER_GAIN) and _is_steady(x, u, gain):
        cause = mismatch(gain * expected_gain(kernel), kernel.measures)
        if kernel.command_gain:
            cause = f"the command's gain is {gain:.3g} times the tuned one. Tune again."
        report("mismatch", f"the second sensor makes the values wrong: {cause}")
    else:
        return False
    return True


def _lag(x: Floats, u: Floats, reach: int) -> int:
    """Return the samples by which `u` repeats `x` at about its size, or 0 if it does not."""
    scores = {0: _SURE}
    for lag in range(-reach, reach + 1):
        count = len(x) - abs(lag)
        gain, correlation = _regress(x[max(-lag, 0) :][:count], u[max(lag, 0) :][:count])
        if _is_unity(gain, _SAME_SIZE):
            # Repetitive motion matches at many delays. The shortest is the likeliest.
            scores[lag] = correlation - 0.01 * abs(lag) / (reach + 1)
    return max(scores, key=scores.__getitem__)


def _regress(x: Floats, u: Floats) -> tuple[float, float]:
    """Return the gain from `x` to `u`, and their correlation."""
    shared, own, other = float(x @ u), float(np.linalg.norm(x)), float(np.linalg.norm(u))
    return (shared / own / own, shared / own / other) if own and other else (0.0, 0.0)


def _is_steady(x: Floats, u: Floats, gain: float) -> bool:
    """Tell whether both halves have this gain, as they do not if a fault has ended midway."""
    halves = zip(np.array_split(x, 2), np.array_split(u, 2), strict=True)
    return all(_is_unity(_regress(*half)[0] / gain, _OTHER_GAIN) for half in halves)


def _is_unity(gain: float, factor: float) -> bool:
    return 1 / factor < gain < factor


def _limit(sensed: Floats) -> float | None:
    """Return an extreme value at which the sensor stays for longer than a smooth peak would."""
    rounded = sensed.astype(np.float32)  # as resampling changes the last bits
    values, counts = np.unique(rounded, return_counts=True)
    low, high = np.quantile(rounded, [0.05, 0.95])
    value = float(values[counts.argmax()])
    is_common = counts.max() > max(_AT_A_LIMIT * len(sensed), 4 * np.median(counts))
    return value if is_common and not low < value < high else None
