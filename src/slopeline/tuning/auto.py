"""The best centered derivative of one channel, with no setting. Time is counted in usual steps."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from numpy.typing import NDArray

from slopeline.core import twin
from slopeline.errors import ConfigError
from slopeline.kernels import design
from slopeline.kernels.subspace import compress
from slopeline.tuning.arrays import Floats, Indices, cubic, rms
from slopeline.tuning.centered import design_centered
from slopeline.tuning.extension import Extension
from slopeline.tuning.regrid import MAX_STEP, regrid
from slopeline.tuning.spectrum import Spectrum, split_spectrum

_LONGEST_STEP = 64  # a longer one is a gap
_APART = 2 * MAX_STEP  # steps that a gap is shortened to
_FEWEST = 100  # samples in a row, to tell motion from noise by their spectrum
_FEWEST_CYCLES = 0.5  # of the crossover frequency; a shorter run would give little but noise
_HIGHEST_DEGREE = 12
_SHORT_HOLE = 16  # samples; so many in a row are filled in before the spectrum is known
_STANDS_OUT = 8.0  # times the noise's RMS
_SECOND_LOOKS = 2
_EXCERPT = 1 << 14  # samples on each side


@dataclass(frozen=True)
class Estimate:
    """`method` is what the data called for.

    - spectrum: a Wiener smoother that follows motion up to `crossover` cycles a step;
    - polynomial: one of `degree`, as nothing else stands above the noise;
    - plain: the shortest kernel, as motion and noise cannot be told apart.
    """

    values: Floats
    method: Literal["spectrum", "polynomial", "plain"]
    noise: float = 0.0
    error: float = 0.0
    crossover: float = 0.0
    degree: int = 0


def places_of(steps: Floats, gaps: NDArray[np.bool_]) -> tuple[Floats, Indices]:
    """Each row's time, from the step before it; and the rows that begin a run.

    Gaps are shortened, such that each run begins on a whole step.
    """
    starts = np.flatnonzero(np.r_[True, (gaps | (steps > _LONGEST_STEP))[1:]])
    steps = steps.copy()
    steps[starts] = 0
    spans = np.add.reduceat(steps, starts)
    steps[starts[1:]] = (np.ceil(spans) - spans + _APART)[:-1]
    return np.cumsum(steps), starts


def estimate(
    places: Floats,
    starts: Indices,
    values: Floats,
    order: int,
    rate: float,
    *,
    max_missing: int | None = None,
    ends: bool = True,
) -> Estimate:
    """The derivative at each of `places`, per step, with NaN where the sample is missing.

    Up to `max_missing` samples in a row are bridged: by default, a tenth of the window. A longer
    hole ends a run. Without `ends`, rows whose window would reach beyond their run are missing.
    """
    present = np.isfinite(values)
    out = np.full(len(values), np.nan)
    if not present.any():
        return Estimate(out, "plain")
    offset = float(values[present.argmax()])
    unit = float(np.abs(values[present] - offset).max()) or 1.0
    times, x = places[present], (values[present] - offset) / unit
    run_of = np.searchsorted(places[starts], times, side="right")
    grid = regrid(times, x, round(places[-1]) + 1)
    short = _SHORT_HOLE if max_missing is None else min(max_missing, _SHORT_HOLE)
    for piece in _pieces(times, run_of, short):
        first, last = round(times[piece.start]), round(times[piece.stop - 1])
        grid[first : last + 1] = _filled(grid[first : last + 1])
    size = max(abs(offset), unit) / unit
    if spectrum := _spectrum(grid, rate, size):
        for _ in range(_SECOND_LOOKS):
            if (missed := _missed(spectrum, grid)) is None:
                break
            before, spectrum = spectrum, _spectrum(grid, rate, size, missed) or spectrum
            if spectrum.crossover < 1.1 * before.crossover:
                break
        smoother = _Smoother(spectrum, order, int(np.diff(_runs(grid)).max()), ends)
        most = len(smoother.centered.taps) // 10 if max_missing is None else max_missing
        found = smoother.at(times, grid, _pieces(times, run_of, most))
        noise, error = unit * spectrum.noise_rms, unit * smoother.centered.error
        choice = Estimate(out, "spectrum", noise, error, spectrum.crossover)
    else:
        pieces = _pieces(times, run_of, len(grid) // 10 if max_missing is None else max_missing)
        found, degree, noise = _by_polynomials(times, x, pieces, order)
        method: Literal["polynomial", "plain"] = "plain" if degree is None else "polynomial"
        choice = Estimate(out, method, unit * noise, degree=degree or 0)
    out[present] = found * unit + (0 if order else offset)
    return choice


def _spectrum(
    grid: Floats, rate: float, size: float, missed: Floats | None = None
) -> Spectrum | None:
    runs = _runs(grid)
    if not len(runs) or np.diff(runs).max() < 32 or np.isfinite(grid).sum() < _FEWEST:
        return None
    rest = grid.copy()
    for start, stop in runs[np.diff(runs)[:, 0] >= 32]:
        rest[start:stop] -= _trend(grid[start:stop])(np.arange(stop - start))
    try:
        return split_spectrum(rest, rate, size, missed)
    except ConfigError:
        return None


def _missed(spectrum: Spectrum, grid: Floats) -> Floats | None:
    """The signal around the place where smoothing takes off most, unless that is only noise."""
    runs = _runs(grid)
    smoother = _Smoother(spectrum, 0, int(np.diff(runs).max()), ends=True)
    most, found = _STANDS_OUT * spectrum.noise_rms, None
    for start, stop in runs[np.diff(runs)[:, 0] >= max(smoother.centered.reach, _FEWEST)]:
        run = grid[start:stop]
        taken = np.abs(run - smoother.smoothed(run))
        if taken[at := int(taken.argmax())] > most:
            half = min(len(run) - 1, _EXCERPT)  # turned about its ends, the run goes on smoothly
            most, found = (
                taken[at],
                np.pad(run, half, "reflect", reflect_type="odd")[at:][: 2 * half],
            )
    return found


def _runs(grid: Floats) -> Indices:
    """A row for each run of present values: where it starts, and where it has ended."""
    return np.flatnonzero(np.diff(np.isfinite(grid), prepend=False, append=False)).reshape(-1, 2)


def _pieces(times: Floats, run_of: Indices, most: int) -> list[slice]:
    """The samples between gaps, and between holes of more than `most`."""
    cuts = np.flatnonzero((np.diff(run_of) > 0) | (np.diff(times) > most + 1.5)) + 1
    return list(map(slice, [0, *cuts.tolist()], [*cuts.tolist(), len(times)]))


class _Smoother:
    def __init__(self, spectrum: Spectrum, order: int, longest: int, ends: bool) -> None:
        self.centered = design_centered(spectrum, order, longest // 2)
        self._order = order
        self._extension = Extension(spectrum, order, self.centered.reach) if ends else None
        self._fewest = max(min(round(_FEWEST_CYCLES / spectrum.crossover), longest // 2), 4)

    def at(self, times: Floats, grid: Floats, pieces: list[slice]) -> Floats:
        found = np.full(len(times), np.nan)
        for piece in pieces:
            first, last = round(times[piece.start]), round(times[piece.stop - 1])
            run = grid[first : last + 1]
            if np.isfinite(run).sum() >= self._fewest:
                found[piece] = cubic(self.smoothed(_filled(run)), times[piece] - first)
        return found

    def smoothed(self, run: Floats) -> Floats:
        reach, steps = self.centered.reach, np.arange(len(run))
        trend = _trend(run) if len(run) >= 2 * reach else Polynomial([0.0])
        run = run - trend(steps)
        before = after = np.full(reach, np.nan)
        if self._extension:
            before, after = self._extension.after(run[::-1])[::-1], self._extension.after(run)
        smooth = self.centered.apply(np.r_[before, run, after])[reach:-reach]
        return np.asarray(smooth + trend.deriv(self._order)(steps))


def _trend(run: Floats) -> Polynomial:
    """A cubic, which is set apart so that it is differentiated exactly, right to the ends."""
    steps = np.arange(0, len(run), len(run) // 2000 + 1)
    return Polynomial.fit(steps, run[steps], 3)


def _filled(run: Floats) -> Floats:
    """Each hole from the cubic through its neighbours, of which a longer hole takes more."""
    there = np.flatnonzero(np.isfinite(run))
    if len(there) == len(run) or len(there) < 4:
        return run
    run = run.copy()
    for start, stop in _runs(np.where(np.isnan(run), 0, np.nan)).tolist():
        span = 2 * (stop - start) + 2
        low, at, high = np.searchsorted(there, [start - span, start, stop + span])
        near = there[max(min(low, at - 4), 0) : max(high, at + 4)]
        curve = np.linalg.lstsq(np.vander((near - start) / span, 4), run[near])[0]
        run[start:stop] = np.polyval(curve, np.arange(stop - start) / span)
    return run


def _by_polynomials(
    times: Floats, x: Floats, pieces: list[slice], order: int
) -> tuple[Floats, int | None, float]:
    """The estimates, and the degree and the noise of the longest piece. None: no degree fits."""
    found = np.full(len(times), np.nan)
    summary: tuple[int | None, float] = None, 0.0
    for piece in sorted(pieces, key=lambda piece: piece.stop - piece.start):
        t, y = times[piece], x[piece]
        if len(t) <= order + 1:
            continue
        curve, rest = _polynomial(t, y)
        if curve is None:
            found[piece], summary = _plain(t, y, order), (None, 0.0)
        else:
            found[piece], summary = curve.deriv(order)(t), (curve.degree(), rms(rest))
    return found, *summary


def _polynomial(t: Floats, y: Floats) -> tuple[Legendre | None, Floats]:
    """The one with the best Bayesian information criterion, if what it leaves looks like noise."""
    count, highest = len(t), min(len(t) // 3, _HIGHEST_DEGREE)
    waves = legendre.legvander(np.interp(t, t[[0, -1]], [-1, 1]), highest)
    triangle = compress(np.column_stack([waves, y]))
    left = np.cumsum(triangle[::-1, -1] ** 2)[::-1][1:] / count + 1e-28
    degree = int(np.argmin(count * np.log(left) + 2 * np.log(count + 4) * np.arange(highest + 1)))
    curve = Legendre.fit(t, y, degree)
    rest = y - curve(t)
    echoes = [abs(rest[k:] @ rest[:-k]) / count / left[degree] for k in (1, 2, 3)]
    exact = left[degree] < 1e-20
    return curve if exact or (count >= 12 and max(echoes) < 0.6) else None, rest


def _plain(t: Floats, y: Floats, order: int) -> Floats:
    """Local polynomials on as many samples as the default kernel has."""
    length = min(design(order, mode="centered").length, len(t))
    first = np.clip(np.arange(len(t)) - length // 2, 0, len(t) - length)
    around = first[:, None] + np.arange(length)
    u = t[around] - t[:, None]
    taps = twin.fit_taps(np.zeros(length), u, order, order + 1, twin.in_order_sum)
    return np.asarray((taps * y[around]).sum(axis=1))
