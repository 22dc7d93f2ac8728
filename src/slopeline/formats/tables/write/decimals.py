"""Formats many numbers at once, with the same characters as `repr` but several times faster.

Each number becomes a row of bytes, in which zero bytes are padding.
"""

import numpy as np
from numpy.typing import NDArray

from slopeline.frame import Floats, Ints

Text = NDArray[np.uint8]

_WIDTH = 24  # digits
_QUADS = (np.indices((10,) * 4, np.uint8).reshape(4, -1).T + ord("0")).ravel().view(np.uint32)
_FROM = np.triu(np.full((_WIDTH + 1, _WIDTH), 255, np.uint8))
_SPANS = (_FROM[:, None] & ~_FROM).reshape(-1, _WIDTH)  # a mask for each start and stop
_DECADES = np.array([float(f"1e{power}") for power in range(-4, 16)])  # these need no exponent
_SCALES = np.array([float(10**places) for places in range(22)])


def seconds(t: Ints) -> Text:
    """Format nanoseconds as seconds with nine decimals."""
    return _formatted(t < 0, np.abs(t), np.full(len(t), 9), trim=False)


def floats(values: Floats) -> Text:
    """Format the shortest decimals that parse back to the same floats. NaN gives no text."""
    size = np.abs(values)
    usual = (size >= _DECADES[0]) & (size < _DECADES[-1])
    size[~usual] = 1
    places = 21 - _DECADES.searchsorted(size, "right")
    digits, sure = _shortest(size, _SCALES[places])
    text = _formatted(np.signbit(values), digits * usual, places, trim=True)
    text[missing := np.isnan(values)] = 0
    if (others := ~(usual & sure | missing | (values == 0))).any():
        spelled = np.array(list(map(repr, values[others].tolist())), f"S{text.shape[1]}")
        text[others] = spelled[:, None].view(np.uint8)
    return text


def _shortest(x: Floats, scale: Floats) -> tuple[Ints, NDArray[np.bool_]]:
    """Return the 17 digits of `x * scale`, with up to two rounded off if `x` still round-trips.

    The second result is False where rounding error leaves that undecided.
    """
    (a, b), (c, d), product = _halves(x), _halves(scale), x * scale
    rest = ((a * c - product) + a * d + b * c) + b * d  # what the product lost, exactly (Dekker)
    whole = product.astype(np.int64)
    hundreds = whole // 100 * 100
    rest += whole - hundreds
    reach = np.spacing(x) * scale / 2
    last, sure = np.rint(rest), np.ones(len(x), np.bool_)
    for unit in 1, 10, 100:
        rounded = np.rint(rest / unit) * unit
        error = np.abs(rounded - rest)
        fits, no_tie = error < reach, unit / 2 - error > 1e-9
        last = np.where(fits, rounded, last)
        sure = np.where(fits, no_tie, sure) & (np.abs(error - reach) > 1e-9)
    return hundreds + last.astype(np.int64), sure


def _halves(x: Floats) -> tuple[Floats, Floats]:
    """Split into two 26-bit parts, whose products are exact."""
    large = x * (2**27 + 1)
    high = large - (large - x)
    return high, x - high


def _formatted(negative: NDArray[np.bool_], number: Ints, places: Ints, trim: bool) -> Text:
    """Format `number` with `places` decimals. `trim` drops trailing zeros."""
    quads = np.empty((len(number), _WIDTH // 4), np.uint32)
    for column in reversed(range(_WIDTH // 4)):
        higher = number // 10_000
        quads[:, column], number = _QUADS.take(number - higher * 10_000), higher
    digits = quads.view(np.uint8)
    point = _WIDTH - places
    shown = digits != ord("0")
    rows = np.arange(len(digits))
    shown[rows, point - 1] = shown[rows, point] = True
    stop = _WIDTH - shown[:, ::-1].argmax(axis=1) * trim
    text = np.empty((len(digits), 2 * _WIDTH + 2), np.uint8)
    text[:, 0], text[:, _WIDTH + 1] = negative * ord("-"), ord(".")
    text[:, 1 : _WIDTH + 1] = digits & _span(shown.argmax(axis=1), point)
    text[:, _WIDTH + 2 :] = digits & _span(point, stop)
    return text


def _span(start: Ints, stop: Ints) -> Text:
    return _SPANS.take(start * (_WIDTH + 1) + stop, axis=0)
