"""The machines that a loop is judged on: a motor and a load, joined by a spring.

Their inertias add up to 1. The response from torque to angle is then that of a rigid mass, 1 / s²,
plus `residue / (s² + 2 ζ ω s + ω²)` for the resonance. At the motor, the residue is the load's
inertia over the motor's. At the load it is -1, whatever the inertias.

The torque is held for one sample period, and starts `delay` periods after its sample. Frequencies
are in cycles a sample.
"""

from math import modf

import numpy as np

from slopeline.kernels.transfer import Floats, Gains

DAMPING = 0.03  # the resonance's damping ratio, ζ
RESIDUE = {"motor": 1.0, "load": -1.0}  # by sensor, with half of the inertia in the load

# An upper bound on the peak gain of a resonance at a frequency of 1, with aliasing.
_PEAK = 2.2 / (2 * DAMPING * (2 * np.pi) ** 2)


def mass_response(frequency: Floats, delay: float) -> Gains:
    """Return the complex gain from torque to the sampled angle of a rigid mass."""
    late = modf(delay)[0]
    delta = np.expm1(2j * np.pi * frequency)
    numerator = 1 + delta * (1.5 - late + delta * (1 - late) ** 2 / 2)
    return np.asarray(numerator / delta**2 * _whole_delay(frequency, delay))


def mode_response(resonance: float, frequency: Floats, delay: float) -> Gains:
    """Return what a resonance with a residue of 1 adds to the mass's response."""
    (numerator,), (denominator,) = _sampled_modes(np.array([resonance]), delay)
    powers = np.expm1(2j * np.pi * frequency) ** np.arange(3)[:, None]
    return np.asarray(numerator @ powers / (denominator @ powers) * _whole_delay(frequency, delay))


def mode_crossings(
    resonances: Floats, frequency: Floats, delay: float, gain: Gains
) -> tuple[Floats, Floats]:
    """Find where `gain` times each resonance's response crosses the real axis to the left of -1.

    Returns, for each resonance, the number of such crossings and their net count by direction.
    The last frequency must be the Nyquist frequency, where the curve meets its mirror image.
    """
    # Leave out the frequencies and the resonances at which even a peak could not reach -1.
    count, sizes = len(resonances), np.abs(gain) * _PEAK
    end = np.flatnonzero(sizes > frequency**2).max(initial=0) + 3
    frequency, gain = frequency[:end], gain[:end]
    numerators, denominators = _sampled_modes(resonances[resonances**2 < sizes.max()], delay)
    powers = np.expm1(2j * np.pi * frequency) ** np.arange(3)[:, None]
    gain = gain * _whole_delay(frequency, delay)
    # The sign of Im(gain * numerator / denominator) takes one real product, and no division.
    pairs = (numerators[:, :, None] * denominators[:, None, :]).reshape(-1, 9)
    above = pairs @ (gain * powers[:, None] * powers.conj()).imag.reshape(9, -1) > 0
    above[:, -1] = ~above[:, -2]
    mode, at = np.divmod(np.flatnonzero(above[:, :-1] != above[:, 1:]), len(frequency) - 1)
    before, after = (
        gain[k]
        * (numerators[mode] * powers.T[k]).sum(1)
        / (denominators[mode] * powers.T[k]).sum(1)
        for k in (at, at + 1)
    )
    share = np.clip(before.imag / (before.imag - after.imag + 1e-300), 0, 1)
    beyond = before.real + share * (after.real - before.real) <= -1
    turns = np.where(above[mode, at], 1.0, -1.0) * np.where(at == len(frequency) - 2, 0.5, 1)
    crossings, net = (np.bincount(mode, each * beyond, count) for each in (1.0, turns))
    return crossings.astype(np.float64), net.astype(np.float64)


def _sampled_modes(resonances: Floats, delay: float) -> tuple[Floats, Floats]:
    """Discretise each mode exactly. Returns its polynomials in z - 1, the lowest power first.

    Polynomials in z itself would lose a slow mode to rounding.
    """
    pole = 2 * np.pi * resonances * complex(-DAMPING, np.sqrt(1 - DAMPING**2))
    step, weight = np.expm1(pole), 1 / (1j * pole.imag * pole)
    early = np.expm1(pole * (1 - modf(delay)[0]))
    numerator = [-step * step.conj(), step - early * step.conj(), early]
    denominator = [np.abs(step) ** 2, -2 * step.real, np.ones(len(step))]
    return (weight * np.array(numerator)).real.T, np.array(denominator).T


def _whole_delay(frequency: Floats, delay: float) -> Gains:
    return np.asarray(np.exp(-2j * np.pi * frequency * (modf(delay)[1] + 1)))
