"""Estimates a second sensor's gain and delay against the derivative of a position."""

from dataclasses import dataclass
from math import degrees, radians

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slopeline.errors import SettingError
from slopeline.kernels.fused import STATES
from slopeline.tuning.arrays import Floats, longest_window, run_lengths

WRONG_GAIN = 1.5  # a sensor that tilts as it moves can be off by nearly so much
LONGEST_DELAY = 0.25  # seconds

_CYCLES = 40  # of the fastest motion, in one segment
_MIN_CORRELATION = 0.7  # the least correlation of two sensors that see the same motion
_SAME_UNIT = 1.25
_G = 9.80665
_FACTORS = {
    1: {
        degrees(1): "it is in deg/s, and the angle in radians",
        radians(1): "it is in rad/s, and the angle in degrees",
        1e-3: "the position is in mm, and it is in m/s",
        1e3: "it is in mm/s, and the position in m",
    },
    2: {
        1 / _G: "it is in g, and the position in m",
        1e-3 / _G: "it is in g, and the position in mm",
        1e-3: "the position is in mm, and it is in m/s^2",
        1e-2: "the position is in cm, and it is in m/s^2",
        1e3: "it is in mm/s^2, and the position in m",
        1e3 / _G: "it is in mg, and the position in m",
    },
}


@dataclass(frozen=True)
class Agreement:
    """The sensor reads `gain` times the derivative, `delay` samples late."""

    gain: float
    delay: float
    correlation: float


def agree(position: Floats, sensor: Floats, measures: int, top: float, rate: float) -> Agreement:
    """Compare them up to `top` cycles per sample, and refuse a sensor that does not match."""
    key = STATES[measures]
    found, other = (_compare(position, sensor, n, top, rate) for n in (measures, 3 - measures))
    # A quarter of a cycle's delay turns the one derivative of a sine into the other.
    has_less_delay = abs(other.delay) < abs(found.delay) / 2 and abs(found.delay) * top > 0.05
    if other.correlation > max(
        found.correlation + (-0.02 if has_less_delay else 0.05), _MIN_CORRELATION
    ):
        name = STATES[3 - measures]
        raise SettingError(key, f"it follows the {name} better than the {key}. Use --{name}.")
    if found.correlation < _MIN_CORRELATION:
        raise SettingError(
            key,
            f"it does not follow the position's {key}: their correlation is only "
            f"{found.correlation:.2f}. Name the axis that lies along the position; if the sensor "
            "turns, rotate its axes into the position's frame first. Both must be on one clock, "
            f"to within {LONGEST_DELAY:g} s, and the recording must hold some dozens of moves.",
        )
    if not 1 / WRONG_GAIN < found.gain < WRONG_GAIN:
        raise SettingError(key, mismatch(found.gain, measures))
    return found


def mismatch(gain: float, measures: int) -> str:
    """Explain the likely cause, and the fix, of a sensor that reads `gain` times too much."""
    factors = {1.0: ""} | _FACTORS[measures]
    factor = next((each for each in factors if _is_near(abs(gain), each)), abs(gain))
    unit = factors.get(factor, "its unit differs, or its axis is not along the position")
    causes = " and ".join(filter(None, ["its sign is reversed" * (gain < 0), unit]))
    return (
        f"it is {gain:.3g} times the position's {STATES[measures]}, so probably {causes}. "
        f"Multiply it by {np.sign(gain) / factor:.6g}, in the file or with a `scale` block."
    )


def _is_near(gain: float, factor: float) -> bool:
    return 1 / _SAME_UNIT < gain / factor < _SAME_UNIT


def _compare(position: Floats, sensor: Floats, order: int, top: float, rate: float) -> Agreement:
    both = np.array([np.diff(position, order), sensor[order:]])
    present = np.isfinite(both).all(axis=0)
    size = max(min(round(_CYCLES / top), longest_window(present, 0.7), len(present) // 4), 8)
    starts = np.flatnonzero(run_lengths(present) >= size)[:: size // 4] - (size - 1)
    segments = sliding_window_view(both, size, axis=1)[:, starts]
    line = np.linalg.qr(np.vander(np.arange(size, dtype=np.float64), 2))[0]
    spectra = np.fft.rfft((segments - segments @ line @ line.T) * np.hanning(size))
    frequency = np.fft.rfftfreq(size)
    x, u = spectra / (1 + (frequency / top) ** 6) ** 0.5
    x /= (np.sinc(frequency) * np.exp(-1j * np.pi * frequency)) ** order  # as a true derivative
    cross = (x.conj() * u).sum(axis=0)
    own, other = (float((np.abs(each) ** 2).sum()) for each in (x, u))

    def match(delays: Floats) -> Floats:
        return np.asarray((np.exp(2j * np.pi * np.outer(delays, frequency)) @ cross).real)

    max_delay = min(max(LONGEST_DELAY * rate, 2), size / 4)
    delays = np.linspace(-max_delay, max_delay, 401)
    # Repetitive motion matches at many delays. The shortest is the likeliest.
    delay = delays[np.argmax(np.abs(match(delays)) * (1 - 0.05 * np.abs(delays) / max_delay))]
    for width in max_delay / 10, max_delay / 200, max_delay / 4000:
        delays = delay + np.linspace(-width, width, 81)
        delay = delays[np.argmax(np.abs(match(delays)))]
    shared = float(match(np.array([delay]))[0])
    correlation = abs(shared) / (own * other) ** 0.5 if other else 0.0
    return Agreement(shared / own, float(delay), correlation)
