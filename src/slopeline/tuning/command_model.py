"""Estimates a commanded torque's gain and delay against the acceleration of a position.

It fits the inverse dynamics by least squares, in the band of the motion. Gravity and friction have
terms of their own there, as they would otherwise pass for inertia and delay.
"""

import numpy as np

from slopeline.errors import SettingError
from slopeline.tuning.agreement import LONGEST_DELAY, Agreement
from slopeline.tuning.arrays import Floats, convolve, delayed

_CYCLES = 2.0  # of the fastest motion, in the window that smooths
_BAND = 32  # times that window: what changes more slowly is a load, and is left out
_GRAVITY_DEGREE = 5
_PARTS = 8  # of the recording, for the jackknife
_FEWEST_ROWS = 200
_LEAST_OWN = 0.1  # of the acceleration's RMS, which gravity and friction must leave unexplained
_MIN_CORRELATION = 0.4
_MOST_DOUBT = 0.5  # the gain's standard error, as a share of it
_SIGNIFICANT = 3.0  # standard errors


def identify(
    position: Floats, command: Floats, top: float, rate: float, room: int, expected: float
) -> tuple[Agreement, float]:
    """Compare them up to `top` cycles per sample, in windows of at most `room` samples.

    The delay is the `expected` one, in samples, as far as the recording cannot tell them apart.
    Also returns the gain's standard error, as a share of it.
    """
    short = min(round(_CYCLES / top / 2), room // 8) + 1
    reach = min(_BAND * short, room // 2)
    smooth = _window(short, reach)
    band = smooth - _window(reach, reach)

    def filtered(values: Floats, taps: Floats = band) -> Floats:
        return delayed(convolve(values, taps), -reach)

    x = filtered(position)
    acceleration = np.r_[np.nan, np.diff(x, 2), np.nan]
    direction = np.sign(np.gradient(filtered(position, smooth)))
    scaled = 2 * (position - np.nanmin(position)) / np.ptp(position[np.isfinite(position)]) - 1
    others = [np.nan_to_num(direction), *(scaled**n for n in range(1, _GRAVITY_DEGREE + 1))]
    terms = [acceleration, np.gradient(acceleration), np.gradient(x), *map(filtered, others)]
    table, u, shift = np.column_stack([*terms, np.ones(len(x))]), filtered(command), 0
    for _ in range(4):  # the jerk's term is the delay, if that is small
        rows = np.column_stack([table, delayed(u, -shift)])
        rows = rows[np.isfinite(rows).all(axis=1)]
        correlation, gains, delays = _regress(rows[:: len(rows) // 20_000 + 1])
        delay = shift + float(np.mean(delays))
        if abs(delay - shift) < 1 or abs(delay) > LONGEST_DELAY * rate:
            break
        shift = round(delay)
    gain, spread = float(np.mean(gains)), np.sqrt(_PARTS - 1)
    if correlation < _MIN_CORRELATION or spread * np.std(gains) > _MOST_DOUBT * abs(gain):
        raise _unrelated(correlation)
    departure, doubt = delay - expected, _SIGNIFICANT * spread * float(np.std(delays))
    delay = expected + departure / (1 + (doubt / (abs(departure) + 1e-9)) ** 4)
    if abs(delay) > LONGEST_DELAY * rate:
        raise _unrelated(correlation)
    return Agreement(gain, float(delay), correlation), float(spread * np.std(gains) / abs(gain))


def _window(half: int, reach: int) -> Floats:
    taps = np.pad(np.blackman(2 * half + 3)[1:-1], reach - half)
    return np.asarray(taps / taps.sum())


def _regress(rows: Floats) -> tuple[float, Floats, Floats]:
    """Fit the last column by the others, the first two being the acceleration and the jerk.

    Returns its partial correlation with those, and the gain and the delay without each part.
    """
    if len(rows) < _FEWEST_ROWS:
        raise SettingError("command", "it has too few unbroken samples. Record for longer.")
    sizes = np.linalg.norm(rows, axis=0) + 1e-300
    rows = rows / sizes
    ends = rows[:, [0, 1, -1]]
    own = ends - rows[:, 2:-1] @ np.linalg.lstsq(rows[:, 2:-1], ends, rcond=1e-9)[0]
    if np.linalg.norm(own[:, 0]) < _LEAST_OWN:
        raise SettingError(
            "command",
            "the motion is too like a single sine to tell inertia from gravity. Record moves of "
            "several lengths and speeds.",
        )
    explained = own[:, :2] @ np.linalg.lstsq(own[:, :2], own[:, 2], rcond=1e-9)[0]
    correlation = float(np.linalg.norm(explained)) / max(float(np.linalg.norm(own[:, 2])), 1e-6)
    if correlation < _MIN_CORRELATION:
        raise _unrelated(correlation)
    parts = np.array_split(rows, _PARTS)
    rests = (np.vstack(parts[:n] + parts[n + 1 :]) for n in range(_PARTS))
    fits = np.array([np.linalg.lstsq(r[:, :-1], r[:, -1], rcond=1e-9)[0] for r in rests])
    gains, on_jerk = (fits[:, n] * sizes[-1] / sizes[n] for n in range(2))
    return correlation, gains, -on_jerk / gains


def _unrelated(correlation: float) -> SettingError:
    return SettingError(
        "command",
        "it shows no steady gain to the position's acceleration: with gravity and friction taken "
        f"out, their correlation is {correlation:.2f}. Name this joint's torque or current, not "
        f"its goal. Both must be on one clock, to within {LONGEST_DELAY:g} s, and the recording "
        "must hold some dozens of brisk moves.",
    )
