"""Designs the Wiener smoother that is the offline estimate, and the target of the tuner.

Its error is uncorrelated with every sample. So the squared error of any kernel against the truth is
its squared error against this estimate plus a constant, and a fit to one is a fit to the other.
With any other smoother, noise that leaks into the target would be learned as motion.
"""

from dataclasses import dataclass

import numpy as np

from slopeline.kernels.subspace import ExactSpace
from slopeline.kernels.transfer import Gains
from slopeline.tuning.arrays import Floats, convolve, delayed
from slopeline.tuning.spectrum import Spectrum

MAX_REACH = 1 << 14

_CYCLES = 3.0  # at the motion's bandwidth, on each side; the ideal taps have decayed by then
_COSINES = 64
_MEASURABLE = 2.0  # times the motion's bandwidth; above that, motion is lost in the noise's scatter


@dataclass(frozen=True)
class Centered:
    """The taps, and the RMS error that is expected of them."""

    taps: Floats
    error: float

    @property
    def reach(self) -> int:
        return len(self.taps) // 2

    def apply(self, values: Floats) -> Floats:
        """Return the estimate at each sample that has `reach` present ones on both sides."""
        return delayed(convolve(values, self.taps), -self.reach)


def design_centered(spectrum: Spectrum, order: int, room: int) -> Centered:
    """Design the smoother, with at most `room` samples on each side."""
    reach = max(min(max(round(_CYCLES / spectrum.bandwidth), 16), room, MAX_REACH), 4)
    length = 2 * reach + 1
    # A low-frequency cosine basis: a few dozen terms describe smooth taps of any length.
    basis_omega = np.arange(min(length, _COSINES)) * np.pi / length
    basis = np.outer(np.arange(length) + 0.5, basis_omega)
    np.cos(basis, out=basis)
    size = 8 * max(length, 64)
    # Far above the cosines' frequencies the response is small, and a sparse grid will do.
    bins = np.unique(np.r_[1 : min(400, size // 2), np.geomspace(1, size // 2, 800).astype(int)])
    omega = 2 * np.pi * bins / size
    response = _centered_gains(basis_omega, length, omega)
    ideal = (1j * omega) ** order

    motion = power_near(spectrum, spectrum.motion, bins / size)
    noise = power_near(spectrum, spectrum.noise, bins / size)
    total = motion + noise
    rows = np.sqrt(total)[:, None] * np.column_stack([response, ideal * motion / total])
    coefficients = ExactSpace.of(basis, order, reach).solve(np.vstack([rows.real, rows.imag]))

    gain = response @ coefficients
    # Further up, the motion's spectrum is a guess, which must not add an error without bound.
    seen = np.where(bins / size <= _MEASURABLE * spectrum.bandwidth, motion, 0)
    error = np.sqrt(np.abs(gain - ideal) ** 2 @ seen + np.abs(gain) ** 2 @ noise)
    return Centered(basis @ coefficients, float(error))


def _centered_gains(basis_omega: Floats, length: int, omega: Floats) -> Gains:
    """Return each cosine's frequency response about the window's centre, in closed form."""

    def series(turn: Floats) -> Floats:
        return np.asarray(
            length * np.sinc(turn * length / (2 * np.pi)) / np.sinc(turn / (2 * np.pi))
        )

    phase = np.exp(0.5j * basis_omega * length)
    below, above = series(basis_omega - omega[:, None]), series(basis_omega + omega[:, None])
    return np.asarray((phase * below + phase.conj() * above) / 2)


def power_near(spectrum: Spectrum, density: Floats, frequency: Floats) -> Floats:
    """Return the power in the band around each frequency. The first includes all below it."""
    logs = np.interp(np.log(frequency), np.log(spectrum.frequency), np.log(density + 1e-300))
    power: Floats = np.exp(logs) * np.gradient(frequency)
    power[0] += (density * spectrum.widths)[spectrum.frequency < frequency[0]].sum()
    return power
