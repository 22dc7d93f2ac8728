"""The stateless inner loops in NumPy. Each says what its C form does, and gives the same bits.

Arrays have one row a sample, oldest first, and one column a channel. Taps run the other way:
newest sample first.
"""

from collections.abc import Callable
from itertools import pairwise
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slopeline.core.notch_refit import notch as notch

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

MISSING = -(1 << 63)
"""The count that stands for "no value". As a float it is NaN."""

IGNORED, SECONDS, NANOSECONDS, SEQ = -1, -2, -3, -4
"""The roles of the numbers in a message. Any other role is a channel's column."""

_PARTS, _LONG_SUM = 8, 32


class Template(NamedTuple):
    """What a feed's usual messages have in common."""

    is_json: bool
    text: bytes
    """A message without its numbers."""
    fields: Ints
    """A row for each number: its place in the text, and its role."""


class Target(NamedTuple):
    """What refitted weights estimate, and on which polynomials they are exact."""

    order: int
    degree: int
    lag: int
    step: int
    """The sample period, in the unit of the times; negated if even windows need a refit too."""
    lead: float = 0.0
    """In that unit too: the estimate is for so long after the sample `lag`."""


class Uneven(NamedTuple):
    """A fixed-point filter, with what it takes to refit it."""

    taps: Ints
    shift: int
    total: Ints
    """One tap: the sum of the others."""
    weights: Floats
    target: Target
    gain: float
    """From a sum of weighted counts to the output's counts."""


def quantise(values: Floats, unit: Floats, whole: NDArray[np.bool_]) -> Ints | None:
    """Round to counts of each channel's `unit`; NaN is missing.

    Returns None if a count needs over 64 bits, or a channel marked `whole` holds a fraction.
    """
    with np.errstate(all="ignore"):
        counts = np.rint(values / unit)
        if (np.abs(counts) >= 2.0**63).any() or (values[:, whole] % 1 > 0).any():
            return None
    return np.where(np.isnan(counts), float(MISSING), counts).astype(np.int64)


def floats(counts: Ints, scale: Floats) -> Floats:
    """Return the values that counts stand for."""
    return np.where(counts == MISSING, np.nan, counts * scale)


def fir(taps: Ints, shift: int, rows: Ints) -> Ints | None:
    """Return the exact dot product for each window, shifted right with ties to even.

    A window with a missing value is missing. Returns None if a result overflows.
    """
    length, low = len(taps), int(rows.min())
    missing = windows(rows == MISSING, length).any(axis=2) if low == MISSING else None
    if missing is not None:
        low = int((rows := np.where(rows == MISSING, 0, rows)).min())
    bound = max(-low, int(rows.max())) * int(np.abs(taps).sum())
    sums = windows(rows, length) @ taps  # which may wrap around
    if bound * length >= 1 << 113:  # Python's own integers never overflow
        sums = windows(rows.astype(object), length) @ taps.astype(object)
    elif bound >= 1 << 62 or shift >= 62:  # floats are near enough to count the wraps
        near = windows(rows.astype(np.float64), length) @ taps.astype(np.float64)
        wraps = (near - sums) / 2.0**64
        sums = (np.rint(wraps).astype(np.int64).astype(object) << 64) + sums.astype(object)
    if shift:
        sums = (sums + (1 << shift - 1) - 1 + (sums >> shift & 1)) >> shift
    if missing is not None:
        sums[missing] = 0
    if sums.dtype == object and np.abs(sums).max() >= 1 << 63:
        return None
    out: Ints = sums.astype(np.int64, order="C")
    return out if missing is None else np.where(missing, MISSING, out)


def fir_floats(
    taps: Ints, shift: int, history: Ints, values: Floats, unit: float, scale: float
) -> Floats | None:
    """Do `quantise`, `fir` and `floats` in one pass, and move a window of `history` on in place.

    It may decline with None, and then changes nothing. It only saves time, which NumPy cannot.
    """


def refit(t: Ints, weights: Floats, target: Target) -> Floats | None:
    """For each window of `t`, change `weights` as little as possible to be exact on the target.

    They are still per `step**order`. A window whose steps all equal `step` needs no change; if
    that is so for all, the result is None. Rows of `weights` give a table each.
    """
    length, (order, degree, lag, step, lead) = weights.shape[-1], target
    uneven = np.diff(t) != step
    if length == 1 or not uneven.any():
        return None
    if weights.ndim == 2:
        return np.array([refit(t, own, target) for own in weights])
    times = windows(t, length)
    with np.errstate(all="ignore"):
        pace = (length - 1) / (times[:, :1] - times[:, -1:]).astype(np.float64)
        u = (times - times[:, lag : lag + 1] - float(lead)) * pace
        stretch = np.ones_like(pace)
        for _ in range(order):
            stretch *= float(abs(step)) * pace
        fitted = fit_taps(weights, u, order, degree, sum_in_parts) * stretch
    is_uneven = windows(uneven, length - 1).any(axis=1, keepdims=True)
    return np.ascontiguousarray(np.where(is_uneven, fitted, weights))


def weigh(
    weights: Floats,
    rows: NDArray[Any],
    t: Ints | None = None,
    lag: int = 0,
    most: int = 0,
    least: int = 0,
    degree: int = 0,
) -> Floats:
    """Sum each window's weighted differences from its sample `lag`, in counts or floats.

    `weights` has one row, or one for each window; or it is such a table for each channel.
    The sum is NaN if a value is missing, except that `most` values other than the sample `lag` may
    be. Each run of those is filled from the least-squares polynomial through its nearest neighbours
    at their times `t`. That has `degree`, or as much of it as they allow, but never below `least`.
    """
    window = windows(rows, weights.shape[-1])
    weights = np.broadcast_to(np.moveaxis(np.array(weights, ndmin=3), 0, 1), window.shape)
    changes = differences(window, window[:, :, lag : lag + 1])
    absent = np.isnan(changes)
    dropouts = absent.sum(axis=2)
    with np.errstate(all="ignore"):
        sums = sum_in_parts(weights * np.where(absent, 0.0, changes))
        sums[(dropouts > most) | absent[:, :, lag]] = np.nan
        for row, channel in np.argwhere((dropouts > 0) & ~np.isnan(sums)):
            assert t is not None
            w, x = weights[row, channel], changes[row, channel]
            edges = np.flatnonzero(np.diff(absent[row, channel], prepend=False, append=False))
            for first, end in edges.reshape(-1, 2):
                times = t[row : row + len(w)][::-1]
                sums[row, channel] += _across(w, x, times, first, end, least, degree)
    return np.ascontiguousarray(sums)


def _across(w: Floats, x: Floats, t: Ints, first: int, end: int, least: int, degree: int) -> Any:
    """Return what the missing values from `first` to before `end` add to a sum, once filled."""
    present = np.flatnonzero(~np.isnan(x))
    away = np.where(present < first, first - 1 - present, present - end)
    # So many keep the filled values about as quiet as samples, even with all on one side.
    near = present[np.argsort(away, kind="stable")[: (degree + 2) * (2 * (end - first) - 1)]]
    if (n := len(near)) <= least:
        return np.nan
    u = (t[np.r_[near, first:end]] - t[first]) * (1 / float(t[0] - t[-1]))
    p, q, total, last_norm = np.ones_like(u), np.zeros_like(u), 0.0, 1.0
    for _ in range(min(degree + 1, n)):
        terms = np.stack([p[:n] * p[:n], x[near] * p[:n], u[:n] * (p[:n] * p[:n])])
        norm, got, centre = in_order_sum(terms)
        total += float(in_order_sum(w[first:end] * p[n:])) * (got / norm)
        p, q, last_norm = (u - centre / norm) * p - norm / last_norm * q, p, norm
    return total


def add_sums(out: Ints, sums: Floats, gain: float) -> int:
    """Add `sums` times `gain` to the counts. Returns how many overflowed, and so became missing."""
    with np.errstate(all="ignore"):
        sums = np.rint(sums * gain)
        absent = (out == MISSING) | np.isnan(sums)
        fits = (sums == 0) | (np.abs(sums) < 2.0**62) & (np.abs(out + sums) < 31 * 2.0**58)
    out += np.where(fits, sums, 0).astype(np.int64)
    out[absent | ~fits] = MISSING
    return int((~absent & ~fits).sum())


def fir_uneven(design: Uneven, t: Ints, rows: Ints, end: int, out: Ints) -> int:
    """Fill `out` from the windows of `rows` that end before the row `end`, at their times `t`.

    An even window gets the exact sum of `fir`, and any other that of its refitted weights. Returns
    how many values overflowed, and so are missing.
    """
    taps, shift, total, weights, target, gain = design
    t, rows = (each[end - len(out) - len(taps) + 1 : end] for each in (t, rows))
    uneven = np.r_[0, np.cumsum(np.diff(t) != target.step)]
    is_even = uneven[len(taps) - 1 :] == uneven[: len(out)]
    beyond = np.zeros(out.shape, bool)
    if (fitted := refit(t, weights, target)) is not None:
        newest, sums = rows[len(taps) - 1 :], weigh(fitted, rows)
        out[:] = _saturated(total, shift, newest)
        add_sums(out, sums, gain)
        beyond = (out == MISSING) & ~np.isnan(sums)
    if is_even.any():
        out[is_even] = _saturated(taps, shift, rows)[is_even]
        is_whole = ~windows(rows == MISSING, len(taps))[is_even].any(axis=2)
        beyond[is_even] = (out[is_even] == MISSING) & is_whole
    return int(beyond.sum())


def _saturated(taps: Ints, shift: int, rows: Ints) -> Ints:
    """Do `fir`, but make each result that overflows missing."""
    if (out := fir(taps, shift, rows)) is not None:
        return out
    each = [fir(taps, shift, own[::-1, None]) for row in windows(rows, len(taps)) for own in row]
    counts = [MISSING if one is None else one.item() for one in each]
    return np.array(counts, np.int64).reshape(-1, rows.shape[1])


def resample(t: Ints, rows: Floats, step: float, length: int) -> Floats:
    """Read two channels back at `length` even steps that end at the last row.

    Each value comes from the cubic through the nearest four rows.
    """
    ages, wanted = (t - t[-1]) / step, np.arange(1.0 - length, 1.0)
    near = np.clip(ages.searchsorted(wanted) - 2, 0, len(t) - 4) + np.arange(4)[:, None]
    a, b, c, d = ages[near] - wanted
    shares = [
        c * d / ((c - b) * (d - b)) * a / (a - b),
        b * d / ((b - c) * (d - c)) * a / (a - c),
        b * c / ((b - d) * (c - d)) * a / (a - d),
    ]
    rows = rows[near]
    return np.asarray(rows[0] + (np.array(shares)[..., None] * (rows[1:] - rows[0])).sum(axis=0))


def missing(rows: NDArray[Any]) -> int:
    """Count the missing values among counts or floats."""
    return int(np.count_nonzero(np.isnan(rows) if rows.dtype.kind == "f" else rows == MISSING))


def unpack(template: Template, messages: list[bytes], seq: int) -> tuple[Ints, Floats] | None:
    """Read their times and values. None if any is unusual, or its `seq` does not count on.

    It only saves time, which NumPy cannot. So here every message is unusual.
    """


def pack(pattern: bytes, places: Ints, seq: int, t: Ints, values: Floats) -> list[bytes]:
    """Fill `pattern` for each row, with seconds, nanoseconds, `seq` and values at `places`."""
    table = np.tile(np.frombuffer(pattern, np.uint8), (len(t), 1))
    columns = [ns / 10**9 for ns in t.tolist()], t, range(seq, seq + len(t)), *values.T
    for n, (at, column) in enumerate(zip(places.tolist(), columns, strict=True)):
        table[:, at : at + 8].view(">i8" if n in (1, 2) else ">f8")[:, 0] = column
    return [row.tobytes() for row in table]


def pack_json(pattern: bytes, places: Ints, seq: int, t: Ints, values: Floats) -> list[bytes]:
    """Do `pack` for text, into which the numbers are inserted. One that is not finite is null."""
    pieces = [pattern[a:b] for a, b in pairwise([0, *places.tolist(), len(pattern)])]
    text = b"%s".join(piece.replace(b"%", b"%%") for piece in pieces)
    return [
        text % tuple(b"%r" % x if isfinite(x) else b"null" for x in (ns / 10**9, ns, n, *row))
        for n, (ns, row) in enumerate(zip(t.tolist(), values.tolist(), strict=True), seq)
    ]


def fit_taps(
    weights: Floats, u: Floats, order: int, degree: int, total: Callable[[Floats], Floats]
) -> Floats:
    """Move `weights` as little as possible to be exact on polynomials at each row of times `u`.

    It takes one step along each of the polynomials that are orthogonal on those times, which
    needs no matrix and stays accurate at high degrees. The estimate refers to time 0.
    """
    fitted = weights + np.zeros_like(u)
    p, q = np.ones_like(u), np.zeros_like(u)  # this polynomial and the one before
    dp: list[Any] = [1.0] + [0.0] * order  # their derivatives at time 0
    dq: list[Any] = [0.0] * (order + 1)
    last_norm: Any = 1.0
    for _ in range(degree + 1):
        norm, got, centre = total(np.stack([p * p, fitted * p, u * (p * p)]))[..., None]
        a, b = centre / norm, norm / last_norm
        fitted += (dp[order] - got) / norm * p
        p, q = (u - a) * p - b * q, p
        lower = [0.0, *dp]
        dp, dq = [m * lower[m] - a * dp[m] - b * dq[m] for m in range(order + 1)], dp
        last_norm = norm
    return fitted


def differences(rows: NDArray[Any], base: NDArray[Any]) -> Floats:
    """Subtract counts or floats, rounding once. The result is NaN where either is missing."""
    if rows.dtype.kind == "f":
        with np.errstate(all="ignore"):
            return np.asarray(rows - base)
    # The larger less the smaller always fits 64 unsigned bits.
    distance = (np.maximum(rows, base) - np.minimum(rows, base)).astype(np.uint64)
    signed = np.where(rows < base, -1.0, 1.0) * distance
    return np.where((rows == MISSING) | (base == MISSING), np.nan, signed)


def windows(rows: NDArray[Any], length: int) -> NDArray[Any]:
    """Return a view with a new last axis that holds each window, newest sample first."""
    rows = np.ascontiguousarray(rows)
    shape, strides = (len(rows) - length + 1, *rows.shape[1:], length), rows.strides
    if rows.dtype == object:  # which has no buffer
        return np.lib.stride_tricks.as_strided(rows, shape, (*strides, strides[0]))[..., ::-1]
    return np.ndarray(shape, rows.dtype, rows, 0, (*strides, strides[0]))[..., ::-1]


def sum_in_parts(terms: Floats) -> Floats:
    """Sum a long last axis as vector instructions do: every eighth term, and then those sums."""
    if terms.shape[-1] < _LONG_SUM:
        return in_order_sum(terms)
    padded = np.zeros((*terms.shape[:-1], -(-terms.shape[-1] // _PARTS) * _PARTS))
    padded[..., : terms.shape[-1]] = terms
    parts = padded.reshape(*terms.shape[:-1], -1, _PARTS)
    return in_order_sum(np.add.accumulate(parts, axis=-2)[..., -1, :])


def in_order_sum(terms: Floats) -> Floats:
    """Sum the last axis from first to last. `sum` picks its order by the array's size."""
    return np.add.accumulate(terms, axis=-1)[..., -1]


@np.errstate(all="ignore")
def ranges(rows: Floats) -> Floats:
    """Return each channel's lowest and highest value, and its smallest and largest step, as rows.

    A step to or from a missing value counts as 0, and leaves the channel's other three unspecified.
    """
    steps = np.fmax(np.abs(rows[1:] - rows[:-1]), 0.0)
    return np.array([rows.min(axis=0), rows.max(axis=0), steps.min(axis=0), steps.max(axis=0)])
