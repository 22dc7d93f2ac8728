"""Estimates one channel's centered derivative with no setting. Time is in sample periods."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.polynomial import Legendre, legendre
from numpy.typing import NDArray

from slopeline.core import twin
from slopeline.errors import ConfigError
from slopeline.kernels import design
from slopeline.kernels.subspace import compress
from slopeline.tuning.arrays import Floats, Indices, cubic, rms, trend
from slopeline.tuning.blend import Blend, Smoother
from slopeline.tuning.outliers import without_outliers
from slopeline.tuning.regrid import MAX_STEP, regrid
from slopeline.tuning.spectrum import Spectrum, split_spectrum

_LONGEST_STEP = 64  # a longer one is a gap
_GAP_LENGTH = 2 * MAX_STEP  # sample periods that a gap is shortened to
_FEWEST = 100  # samples in a row, to tell motion from noise by their spectrum
_FEWEST_CYCLES = 0.5  # at the motion's bandwidth; a shorter run would give little but noise
_HIGHEST_DEGREE = 12
_SHORT_DROPOUT = 16  # samples; so many in a row are filled in before the spectrum is known
_OUTLIER_SIGMAS = 8.0  # times the noise's RMS
_REFINEMENTS = 2
_EXCERPT = 1 << 14  # samples on each side


@dataclass(frozen=True)
class Estimate:
    """The estimates, the expected RMS error of each, and the `method` that the data called for.

    "spectrum" is a blend of Wiener smoothers, which on the whole follows motion up to `crossover`
    cycles per sample. "polynomial" is a fit of `degree`, where nothing else stands above the noise.
    "plain" is the shortest kernel, where motion and noise cannot be told apart; its error is NaN.
    `outliers` are the rows that were interpolated.
    """

    values: Floats
    std: Floats
    outliers: Indices
    method: Literal["spectrum", "polynomial", "plain"]
    noise: float = 0.0
    crossover: float = 0.0
    degree: int = 0


def places_of(steps: Floats, gaps: NDArray[np.bool_]) -> tuple[Floats, Indices]:
    """Return each row's time, from the intervals `steps`, and the rows that begin a run.

    Gaps are shortened, so that each run begins on a whole sample period.
    """
    starts = np.flatnonzero(np.r_[True, (gaps | (steps > _LONGEST_STEP))[1:]])
    steps = steps.copy()
    steps[starts] = 0
    spans = np.add.reduceat(steps, starts)
    steps[starts[1:]] = (np.ceil(spans) - spans + _GAP_LENGTH)[:-1]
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
    """Estimate the derivative per sample period at `places`, with NaN for a missing sample.

    Up to `max_missing` consecutive samples are bridged: by default, a tenth of the window. A longer
    dropout ends a run. Without `ends`, rows whose window reaches beyond their run are NaN.
    """
    present = np.isfinite(values)
    out, std = np.full((2, len(values)), np.nan)
    values, is_outlier = without_outliers(values, places)
    outliers = np.flatnonzero(is_outlier)
    if not present.any():
        return Estimate(out, std, outliers, "plain")
    offset = float(values[present.argmax()])
    unit = float(np.abs(values[present] - offset).max()) or 1.0
    times, x = places[present], (values[present] - offset) / unit
    run_of = np.searchsorted(places[starts], times, side="right")
    grid = regrid(times, x, round(places[-1]) + 1)
    short = _SHORT_DROPOUT if max_missing is None else min(max_missing, _SHORT_DROPOUT)
    for piece in _pieces(times, run_of, short):
        first, last = round(times[piece.start]), round(times[piece.stop - 1])
        grid[first : last + 1] = _filled(grid[first : last + 1])
    size = max(abs(offset), unit) / unit
    if spectrum := _spectrum(grid, rate, size):
        for _ in range(_REFINEMENTS):
            if (missed := _overlooked_move(spectrum, grid)) is None:
                break
            before, spectrum = spectrum, _spectrum(grid, rate, size, missed) or spectrum
            if spectrum.bandwidth < 1.1 * before.bandwidth:
                break
        longest = int(np.diff(_runs(grid)).max())
        blend = Blend(spectrum, order, longest)
        most = len(blend.usual.centered.taps) // 10 if max_missing is None else max_missing
        fewest = max(min(round(_FEWEST_CYCLES / spectrum.bandwidth), longest // 2), 4)
        found = _by_blend(blend, times, grid, _pieces(times, run_of, most), fewest, ends)
        choice = Estimate(
            out, std, outliers, "spectrum", unit * spectrum.noise_rms, spectrum.bandwidth
        )
    else:
        pieces = _pieces(times, run_of, len(grid) // 10 if max_missing is None else max_missing)
        found, degree, noise = _by_polynomials(times, x, pieces, order)
        method: Literal["polynomial", "plain"] = "plain" if degree is None else "polynomial"
        choice = Estimate(out, std, outliers, method, unit * noise, degree=degree or 0)
    out[present] = found[0] * unit + (0 if order else offset)
    std[present] = np.where(np.isnan(found[0]), np.nan, found[1] * unit)
    return choice


def _spectrum(
    grid: Floats, rate: float, size: float, missed: Floats | None = None
) -> Spectrum | None:
    runs = _runs(grid)
    if not len(runs) or np.diff(runs).max() < 32 or np.isfinite(grid).sum() < _FEWEST:
        return None
    rest = grid.copy()
    for start, stop in runs[np.diff(runs)[:, 0] >= 32]:
        rest[start:stop] -= trend(grid[start:stop])(np.arange(stop - start))
    try:
        return split_spectrum(rest, rate, size, missed)
    except ConfigError:
        return None


def _overlooked_move(spectrum: Spectrum, grid: Floats) -> Floats | None:
    """Return an excerpt around the largest smoothing residual, unless that is only noise."""
    runs = _runs(grid)
    smoother = Smoother(spectrum, 0, int(np.diff(runs).max()))
    most, found = _OUTLIER_SIGMAS * spectrum.noise_rms, None
    for start, stop in runs[np.diff(runs)[:, 0] >= max(smoother.centered.reach, _FEWEST)]:
        run = grid[start:stop]
        rest = run - trend(run)(np.arange(len(run)))
        residual = np.abs(rest - smoother.apply(rest)[0])
        if residual[at := int(residual.argmax())] > most:
            half = min(len(run) - 1, _EXCERPT)  # odd reflection continues the run smoothly
            most, found = (
                residual[at],
                np.pad(run, half, "reflect", reflect_type="odd")[at:][: 2 * half],
            )
    return found


def _runs(grid: Floats) -> Indices:
    """Return the start and the exclusive end of each run of present values."""
    return np.flatnonzero(np.diff(np.isfinite(grid), prepend=False, append=False)).reshape(-1, 2)


def _pieces(times: Floats, run_of: Indices, most: int) -> list[slice]:
    """Split the samples at gaps, and at dropouts of more than `most` samples."""
    cuts = np.flatnonzero((np.diff(run_of) > 0) | (np.diff(times) > most + 1.5)) + 1
    return list(map(slice, [0, *cuts.tolist()], [*cuts.tolist(), len(times)]))


def _by_blend(
    blend: Blend, times: Floats, grid: Floats, pieces: list[slice], fewest: int, ends: bool
) -> Floats:
    """Smooth each piece of at least `fewest` samples. Return rows of estimates and of errors."""
    found, reach = np.full((2, len(times)), np.nan), blend.usual.centered.reach
    for piece in pieces:
        first, last = round(times[piece.start]), round(times[piece.stop - 1])
        run, places = grid[first : last + 1], times[piece] - first
        if np.isfinite(run).sum() >= fewest:
            values, std = blend.apply(_filled(run))
            if not ends:
                values[:reach] = values[-reach:] = np.nan
            found[:, piece] = cubic(values, places), np.interp(places, np.arange(len(run)), std)
    return found


def _filled(run: Floats) -> Floats:
    """Fill each dropout from a cubic fit to its neighbours. A longer one uses more of them."""
    there = np.flatnonzero(np.isfinite(run))
    if len(there) == len(run) or len(there) < 4:
        return run
    run = run.copy()
    for start, stop in _runs(np.where(np.isnan(run), 0, np.nan)).tolist():
        span = 2 * (stop - start) + 2
        low, at, high = np.searchsorted(there, [start - span, start, stop + span])
        near = there[max(min(low, at - 4), 0) : max(high, at + 4)]
        curve = np.linalg.lstsq(np.vander((near - start) / span, 4), run[near], rcond=None)[0]
        run[start:stop] = np.polyval(curve, np.arange(stop - start) / span)
    return run


def _by_polynomials(
    times: Floats, x: Floats, pieces: list[slice], order: int
) -> tuple[Floats, int | None, float]:
    """Fit each piece. Return estimates and errors, and the longest one's degree and noise."""
    found = np.full((2, len(times)), np.nan)
    summary: tuple[int | None, float] = None, 0.0
    for piece in sorted(pieces, key=lambda piece: piece.stop - piece.start):
        t, y = times[piece], x[piece]
        if len(t) <= order + 1:
            continue
        curve, rest = _polynomial(t, y)
        if curve is None:
            found[0, piece], summary = _plain(t, y, order), (None, 0.0)
        else:
            found[:, piece] = curve.deriv(order)(t), _fit_error(curve, t, rest, order)
            summary = curve.degree(), rms(rest)
    return found, *summary


def _polynomial(t: Floats, y: Floats) -> tuple[Legendre | None, Floats]:
    """Fit the degree with the best BIC. The curve is None unless the residual looks white."""
    count, highest = len(t), min(len(t) // 3, _HIGHEST_DEGREE)
    waves = legendre.legvander(np.interp(t, t[[0, -1]], [-1, 1]), highest)
    triangle = compress(np.column_stack([waves, y]))
    left = np.cumsum(triangle[::-1, -1] ** 2)[::-1][1:] / count + 1e-28
    degree = int(np.argmin(count * np.log(left) + 2 * np.log(count + 4) * np.arange(highest + 1)))
    curve = Legendre.fit(t, y, degree)
    rest = y - curve(t)
    autocorrelation = [abs(rest[k:] @ rest[:-k]) / count / left[degree] for k in (1, 2, 3)]
    exact = left[degree] < 1e-20
    return curve if exact or (count >= 12 and max(autocorrelation) < 0.6) else None, rest


def _fit_error(curve: Legendre, t: Floats, rest: Floats, order: int) -> Floats:
    """Return the standard error of the fit's derivative, from its residual `rest`.

    It allows for one more degree than was fitted, as a term that small would go unnoticed.
    """
    degree = min(max(curve.degree() + 1, order), len(t) - 1)
    offset, scale = curve.mapparms()
    waves = legendre.legvander(offset + scale * t, degree)
    slopes = waves[:, : degree + 1 - order] @ legendre.legder(np.eye(degree + 1), order, scale)
    gains = np.linalg.norm(slopes @ np.linalg.pinv(compress(waves)), axis=1)
    return np.asarray(gains * np.sqrt(rest @ rest / max(len(t) - curve.degree() - 1, 1)))


def _plain(t: Floats, y: Floats, order: int) -> Floats:
    """Differentiate by local polynomial fits, as long as the default kernel."""
    length = min(design(order, mode="centered").length, len(t))
    first = np.clip(np.arange(len(t)) - length // 2, 0, len(t) - length)
    around = first[:, None] + np.arange(length)
    u = t[around] - t[:, None]
    taps = twin.fit_taps(np.zeros(length), u, order, order + 1, twin.in_order_sum)
    return np.asarray((taps * y[around]).sum(axis=1))
