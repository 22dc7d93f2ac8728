"""The gradient of an image."""

from itertools import groupby, product
from numbers import Integral
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from slopeline.api.samples import numbers_of
from slopeline.errors import ConfigError, SettingError, suggest
from slopeline.frame import Floats
from slopeline.kernels.options import Boundary
from slopeline.kernels.plane import border_weights

_SIZES = range(3, 16, 2)


def gradient(
    image: ArrayLike,
    spacing: float | tuple[float, float] = 1.0,
    *,
    size: int = 7,
    boundary: Boundary = "fit",
    channel_axis: int | None = None,
) -> tuple[Floats, Floats]:
    """Return the slope of an image at each pixel, with noise suppressed alike in every direction.

    The kernels follow Pavel Holoborodko's noise-robust gradient operators.

    Parameters
    ----------
    image : array_like
        Rows and columns of real numbers, with NaN for a missing one.
    spacing : float or (float, float)
        The distance between pixels; or that between rows, and that between columns.
    size : int
        The width of the square window: odd, from 3 to 15. A wider one is quieter, and blurs more.
    boundary : {"fit", "missing"}
        What the pixels get whose window crosses the border. A fit uses only real pixels.
    channel_axis : int, optional
        The axis of a colour image's channels. Each channel gets its own gradient.

    Returns
    -------
    down, across : ndarray
        The slopes along the first axis and the second, as from `numpy.gradient`, in float64 and
        in the shape of `image`. They are NaN where the window holds a missing or infinite pixel.

    Raises
    ------
    ConfigError
        If `image` is not an image of at least 2 by 2 pixels, or a setting is wrong.

    Examples
    --------
    >>> import numpy as np
    >>> from slopeline import gradient
    >>> y, x = np.mgrid[:20, :30]
    >>> down, across = gradient(3 * y + x**2)
    >>> down[10, :4].round(9), across[10, 1:5].round(9)
    (array([3., 3., 3., 3.]), array([2., 4., 6., 8.]))
    """
    if not isinstance(size, Integral) or size not in _SIZES:
        raise SettingError("size", f"must be an odd number from 3 to {_SIZES[-1]}, not {size!r}.")
    if boundary not in (choices := get_args(Boundary)):
        raise SettingError("boundary", f"{boundary!r} is unknown. {suggest(boundary, choices)}")
    row_step, column_step = _steps(spacing)
    pixels = _pixels(image, channel_axis)
    down = _across(pixels.swapaxes(-1, -2), int(size), boundary).swapaxes(-1, -2) / row_step
    across = _across(pixels, int(size), boundary) / column_step
    if channel_axis is None:
        return down, across
    return np.moveaxis(down, 0, channel_axis), np.moveaxis(across, 0, channel_axis)


def _across(pixels: Floats, size: int, boundary: Boundary) -> Floats:
    """Return the slope along the last axis.

    It sums differences, so that a flat patch gives exactly 0.
    """
    out = np.full_like(pixels, np.nan)
    for (rows, down), (columns, across) in product(*(_zones(n, size) for n in pixels.shape[-2:])):
        if boundary == "missing" and len(down) * len(across) < size**2:
            continue
        centre = pixels[..., rows, columns]
        total, weights = np.zeros_like(centre), border_weights(size, down, across)
        with np.errstate(all="ignore"):
            for (y, x), weight in zip(product(down, across), weights.flat, strict=True):
                total += weight * (pixels[..., _moved(rows, y), _moved(columns, x)] - centre)
        out[..., rows, columns] = np.where(np.isfinite(total), total, np.nan)
    return out


def _zones(count: int, size: int) -> list[tuple[slice, range]]:
    """Split an axis into stretches whose windows are cut alike, with their offsets."""
    half, zones = size // 2, []
    for offsets, run in groupby(
        range(count), lambda n: range(-min(half, n), min(half, count - 1 - n) + 1)
    ):
        places = list(run)
        zones.append((slice(places[0], places[-1] + 1), offsets))
    return zones


def _moved(places: slice, by: int) -> slice:
    return slice(places.start + by, places.stop + by)


def _steps(spacing: object) -> list[float]:
    try:
        steps = np.broadcast_to(np.asarray(spacing, dtype=np.float64), 2)
        if np.isfinite(steps).all() and steps.all():
            return list(map(float, steps))
    except (TypeError, ValueError):
        pass
    raise SettingError("spacing", "must be one number or two, and finite and not 0.")


def _pixels(image: ArrayLike, channel_axis: int | None) -> Floats:
    """Convert to float64, with any channels first."""
    try:
        values = numbers_of(image)
        if values.dtype.kind in "iu":  # too large for floats, though their differences may not be
            values = (values - values.min()).astype(np.uint64)
        pixels = values.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ConfigError("image must hold real numbers, in rows of equal length.") from None
    if channel_axis is not None:
        if pixels.ndim != 3 or not isinstance(channel_axis, Integral) or not -3 <= channel_axis < 3:
            raise SettingError(
                "channel_axis",
                f"{channel_axis!r} names no axis of channels in the shape {pixels.shape}. "
                "Use -1 for rows, columns and channels, or leave it out for a grey image.",
            )
        pixels = np.moveaxis(pixels, channel_axis, 0)
    elif pixels.ndim != 2:
        cure = "For colour, pass channel_axis=-1" if pixels.ndim == 3 else "Use `differentiate`"
        raise ConfigError(f"image has the shape {pixels.shape}, not rows and columns. {cure}.")
    if min(pixels.shape[-2:]) < 2:
        raise ConfigError(
            f"image has {pixels.shape[-2]} by {pixels.shape[-1]} pixels, and a gradient needs at "
            "least 2 by 2. For a single line, use `differentiate`."
        )
    return pixels
