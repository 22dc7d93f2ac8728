"""The offline estimate that stands in for the truth: a Wiener smoother.

Its error is uncorrelated with every sample. So the squared error of any kernel against the truth
is its squared error against this estimate plus a constant, and a fit to one is a fit to the other.
With any other smoother, noise that leaks into the target would be learned as if it were motion.
"""

from dataclasses import dataclass

import numpy as np

from slopeline.tuning.arrays import Floats, convolve, delayed, longest_window
from slopeline.tuning.exact import ExactSpace
from slopeline.tuning.spectrum import Spectrum

_CYCLES = 3.0  # of the crossover frequency, on each side; the ideal taps have died down by then
_MAX_REACH = 4096
_WAVES = 96
_SEEN = 2.0  # times the crossover frequency; from there on motion is lost in the noise's scatter


@dataclass(frozen=True)
class Centered:
    """The estimate for each sample, and the RMS error that is expected of it."""

    values: Floats
    error: float


def centered_estimate(values: Floats, spectrum: Spectrum, order: int) -> Centered:
    room = longest_window(np.isfinite(values), 0.7) // 2
    reach = max(min(max(round(_CYCLES / spectrum.crossover), 16), room, _MAX_REACH), 4)
    basis = _waves(reach)
    size = 1 << max(16 * reach, 4096).bit_length()
    # Far above the waves' own frequencies the response is faint, and a sparse grid will do.
    bins = np.unique(np.r_[1 : min(1024, size // 2), np.geomspace(1, size // 2, 2048).astype(int)])
    omega = 2 * np.pi * bins / size
    response = np.column_stack([np.fft.rfft(wave, size)[bins] for wave in basis.T])
    ideal = (1j * omega) ** order * np.exp(-1j * omega * reach)

    motion = _power_in_bins(spectrum, spectrum.motion, bins / size)
    noise = _power_in_bins(spectrum, spectrum.noise, bins / size)
    total = motion + noise
    rows = np.sqrt(total)[:, None] * np.column_stack([response, ideal * motion / total])
    coefficients = ExactSpace.of(basis, order, reach).solve(np.vstack([rows.real, rows.imag]))

    gain = response @ coefficients
    # Further up, the motion's spectrum is a guessed power law. If that falls more slowly than the
    # derivative's gain rises, it would add an error that grows with the rate, without bound.
    seen = np.where(bins / size <= _SEEN * spectrum.crossover, motion, 0)
    error = np.sqrt(np.abs(gain - ideal) ** 2 @ seen + np.abs(gain) ** 2 @ noise)
    return Centered(delayed(convolve(values, basis @ coefficients), -reach), float(error))


def _waves(reach: int) -> Floats:
    """The slowest cosines over the window: a few dozen describe smooth taps of any length."""
    length = 2 * reach + 1
    return np.cos(
        np.outer(np.arange(length) + 0.5, np.arange(min(length, _WAVES))) * np.pi / length
    )


def _power_in_bins(spectrum: Spectrum, density: Floats, frequency: Floats) -> Floats:
    """The power near each frequency. The first takes in all the slower motion, too."""
    logs = np.interp(np.log(frequency), np.log(spectrum.frequency), np.log(density + 1e-300))
    power: Floats = np.exp(logs) * np.gradient(frequency)
    power[0] += (density * spectrum.widths)[spectrum.frequency < frequency[0]].sum()
    return power
