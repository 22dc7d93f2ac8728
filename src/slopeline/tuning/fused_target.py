"""Makes the best offline estimate from two sensors, as the target for tuning them.

It is a complementary filter: slow motion comes from the position, and fast motion from the second
sensor. Their difference is the noise of both: the position's, which is about flat, and the integral
of the sensor's, which falls steeply. The handover frequency is where the two are equal.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import factorial

import numpy as np

from slopeline.errors import ConfigError
from slopeline.kernels.fused import sensor_gain
from slopeline.kernels.transfer import Gains
from slopeline.tuning.agreement import Agreement
from slopeline.tuning.arrays import Floats, convolve, delayed
from slopeline.tuning.density import density
from slopeline.tuning.spectrum import split_spectrum

_CYCLES = 2.0  # of the handover frequency, on each side
_SMOOTHING = 0.35  # half an octave on each side
_TILT = 0.75  # times the order of the derivative that the sensor measures
_TOP = 0.35  # cycles a sample, beyond which nothing is taken for motion


@dataclass(frozen=True)
class Target:
    """Position, velocity and acceleration, each with its own expected RMS error."""

    states: list[Floats]
    errors: list[float]
    handover: float
    noise: float
    """The power spectral density of the position's noise."""


def fused_target(
    position: Floats, sensor: Floats, measures: int, found: Agreement, rate: float, room: int
) -> Target:
    """Estimate each state, with at most `room` samples on each side."""
    sensor = sensor / found.gain
    handover, noise = _handover(position, sensor, measures, found.delay, room)
    reach = min(max(round(_CYCLES / handover), 16) + round(abs(found.delay)), room)
    frequency = _frequencies(reach)
    slow = 1 / (1 + (frequency / handover) ** 4)
    sensed = sensor_gain(frequency, measures, found.delay)
    states, errors = [], []
    for order in range(3):
        top = _sensor_band(sensor, rate) if order > measures else _TOP
        ideal = (2j * np.pi * frequency) ** order / (1 + (frequency / top) ** 12)
        moments = [factorial(order) * (power == order) for power in range(measures + 2)]
        on_position = _taps(np.asarray(ideal * slow), reach, moments)
        taken = np.fft.rfft(on_position, 16 * reach)[1:] * np.exp(2j * np.pi * frequency * reach)
        on_sensor = _taps((ideal - taken) / sensed, reach, [0, 0], taper=False)
        estimate = convolve(position, on_position) + convolve(sensor, on_sensor)
        states.append(delayed(estimate, -reach))
        errors.append(float(np.sqrt(noise * np.mean(np.abs(ideal) ** 2 * slow) / 2)))
    return Target(states, errors, handover, noise)


def _handover(
    position: Floats, sensor: Floats, measures: int, delay: float, room: int
) -> tuple[float, float]:
    """Return the handover frequency, and the density of the position's noise there.

    It shows in the spectrum of the sensors' difference in two ways: as the knee where that levels
    off, and as a valley once it is tilted by a power of f between those of the two noises. A chance
    dip can put either too low, so the higher is used.
    """
    reach = min(16 + round(abs(delay)), room)
    f = _frequencies(reach)
    differences = (1 - np.exp(-2j * np.pi * f)) ** measures
    taps = _taps(differences / sensor_gain(f, measures, delay), reach, [1])
    expected = delayed(convolve(sensor, taps), -reach)
    frequency, power = density(np.diff(position, measures) - expected[measures:])
    power /= (2 * np.sin(np.pi * frequency)) ** (2 * measures)
    lowest = min(_CYCLES / room, _TOP / 4)  # a slower handover would not fit in the room
    places = frequency[(frequency >= lowest) & (frequency <= _TOP / 2)]
    near = (np.abs(np.log(frequency / place)) <= _SMOOTHING for place in places)
    levels = np.exp([np.log(power[each]).mean() for each in near])
    valley = np.argmin(levels * places ** (_TILT * measures))
    above = [np.median(power[(frequency >= 2 * at) & (frequency <= 8 * at)]) for at in places]
    knee = np.argmax(np.r_[levels[:-1] <= 2 * np.array(above[:-1]), True])
    at = max(valley, knee)
    return float(places[at]), float(min(levels[at], above[at]))


def _sensor_band(sensor: Floats, rate: float) -> float:
    with suppress(ConfigError):
        return min(split_spectrum(sensor, rate).bandwidth, _TOP)
    return _TOP


def _frequencies(reach: int) -> Floats:
    """Return the frequencies, in cycles per sample, at which `_taps` takes its gains."""
    return np.linspace(0, 0.5, 8 * reach + 1)[1:]


def _taps(gains: Gains, reach: int, moments: list[int], *, taper: bool = True) -> Floats:
    """Design centered taps with about these gains above 0 Hz, and exactly these moments."""
    taps = np.roll(np.fft.irfft(np.r_[moments[0], gains]), reach)[: 2 * reach + 1]
    time = np.linspace(1, -1, len(taps))
    window = 1 - taper * time**6
    powers = np.vander(time, len(moments), increasing=True).T
    missed = moments / float(reach) ** np.arange(len(moments)) - powers @ (taps * window)
    return np.asarray(
        window * (taps + np.linalg.solve(powers * window @ powers.T, missed) @ powers)
    )
