"""The best offline estimate: a Wiener smoother. It is `auto`, and the tuner's stand-in for truth.

Its error is uncorrelated with every sample. So the squared error of any kernel against the truth
is its squared error against this estimate plus a constant, and a fit to one is a fit to the other.
With any other smoother, noise that leaks into the target would be learned as if it were motion.
"""

from dataclasses import dataclass

import numpy as np

from slopeline.kernels.subspace import ExactSpace
from slopeline.kernels.transfer import Gains
from slopeline.tuning.arrays import Floats, convolve, delayed
from slopeline.tuning.spectrum import Spectrum

MAX_REACH = 1 << 14

_CYCLES = 3.0  # of the crossover frequency, on each side; the ideal taps have died down by then
_WAVES = 64
_SEEN = 2.0  # times the crossover frequency; from there on motion is lost in the noise's scatter


@dataclass(frozen=True)
class Centered:
    """The taps, and the RMS error that is expected of them."""

    taps: Floats
    error: float

    @property
    def reach(self) -> int:
        return len(self.taps) // 2

    def apply(self, values: Floats) -> Floats:
        """The estimate for each sample that has `reach` present ones on both sides."""
        return delayed(convolve(values, self.taps), -self.reach)


def design_centered(spectrum: Spectrum, order: int, room: int) -> Centered:
    """`room` is the most samples that it may reach on each side."""
    reach = max(min(max(round(_CYCLES / spectrum.crossover), 16), room, MAX_REACH), 4)
    length = 2 * reach + 1
    # The slowest cosines over the window: a few dozen describe smooth taps of any length.
    speeds = np.arange(min(length, _WAVES)) * np.pi / length
    basis = np.cos(np.outer(np.arange(length) + 0.5, speeds))
    size = 8 * max(length, 64)
    # Far above the waves' own frequencies the response is faint, and a sparse grid will do.
    bins = np.unique(np.r_[1 : min(400, size // 2), np.geomspace(1, size // 2, 800).astype(int)])
    omega = 2 * np.pi * bins / size
    response = _centered_gains(speeds, length, omega)
    ideal = (1j * omega) ** order

    motion = power_near(spectrum, spectrum.motion, bins / size)
    noise = power_near(spectrum, spectrum.noise, bins / size)
    total = motion + noise
    rows = np.sqrt(total)[:, None] * np.column_stack([response, ideal * motion / total])
    coefficients = ExactSpace.of(basis, order, reach).solve(np.vstack([rows.real, rows.imag]))

    gain = response @ coefficients
    # Further up, the motion's spectrum is a guess, which must not add an error without bound.
    seen = np.where(bins / size <= _SEEN * spectrum.crossover, motion, 0)
    error = np.sqrt(np.abs(gain - ideal) ** 2 @ seen + np.abs(gain) ** 2 @ noise)
    return Centered(basis @ coefficients, float(error))


def _centered_gains(speeds: Floats, length: int, omega: Floats) -> Gains:
    """Of each cosine, against the window's middle: the sums of geometric series."""

    def series(turn: Floats) -> Floats:
        return np.asarray(
            length * np.sinc(turn * length / (2 * np.pi)) / np.sinc(turn / (2 * np.pi))
        )

    phase = np.exp(0.5j * speeds * length)
    below, above = series(speeds - omega[:, None]), series(speeds + omega[:, None])
    return np.asarray((phase * below + phase.conj() * above) / 2)


def power_near(spectrum: Spectrum, density: Floats, frequency: Floats) -> Floats:
    """The power near each frequency. The first takes in all the slower motion, too."""
    logs = np.interp(np.log(frequency), np.log(spectrum.frequency), np.log(density + 1e-300))
    power: Floats = np.exp(logs) * np.gradient(frequency)
    power[0] += (density * spectrum.widths)[spectrum.frequency < frequency[0]].sum()
    return power
