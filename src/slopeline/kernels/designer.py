"""Turns a user's settings into a kernel: applies the defaults, and refuses the impossible."""

import warnings
from collections.abc import Sequence
from math import inf
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from slopeline.errors import SettingError, suggest
from slopeline.kernels.band_pass import BandPass
from slopeline.kernels.in_loop import InLoop
from slopeline.kernels.kernel import MAX_LENGTH, SHORT, Kernel
from slopeline.kernels.loop import Sensor
from slopeline.kernels.loop_settings import UNSTATED, Crossover, LoopSettings, Resonance
from slopeline.kernels.recipe import Band, OfLength, Recipe, shortest, solved

Family = Literal["holoborodko", "savgol", "min-noise", "finite-difference"]
Mode = Literal["causal", "centered"]
Hertz = float | Sequence[float]

MAX_SHIFT = 61  # of a tuned kernel's denominator, which is a power of two
MAX_DEGREE = 32
MAX_ZEROS = 16
MAX_NOTCHES = 16
MAX_LEAD = 1e6  # seconds


def design(
    order: int = 1,
    *,
    length: int | None = None,
    bandwidth: Hertz | None = None,
    notch: Hertz | None = None,
    rate: float | None = None,
    degree: int | None = None,
    mode: Mode | None = None,
    lag: int | None = None,
    family: Family | None = None,
    zeros: int | None = None,
    crossover: Crossover | None = None,
    loop_delay: float | None = None,
    resonance: Resonance | None = None,
    sensor: Sensor | None = None,
    lead: float | None = None,
) -> Kernel:
    """Design a smoother or a differentiator in exact arithmetic.

    Parameters
    ----------
    order : {0, 1, 2, 3}
        0 for a smoother, 1 for velocity, 2 for acceleration and 3 for jerk.
    length : int, optional
        The number of taps.
    bandwidth : float or (float, float), optional
        In Hz, in place of `length`: the quietest kernel whose error stays under 10% up to here.
        Two edges make a band-pass, which must be centered.
    notch : float or sequence of float, optional
        Frequencies to remove, in Hz.
    rate : float, optional
        That of the samples, in Hz, for `bandwidth`, `notch`, `crossover` and `lead`.
    degree : int, optional
        The highest power of time on which the estimate is exact. Default: `order + 1`, or more
        where a band-pass, or a bandwidth near a notch, needs it.
    mode : {"causal", "centered"}, optional
        Whether it refers to the newest sample, as by default, or to the middle one.
    lag : int, optional
        In place of `mode`: how many samples before the newest it refers to.
    family : {"holoborodko", "min-noise", "savgol", "finite-difference"}, optional
        Default: `min-noise` with a bandwidth, a notch or a crossover, and otherwise `holoborodko`.
    zeros : int, optional
        The flatness at the Nyquist frequency, for the `min-noise` family.
    crossover : float or "none", optional
        In Hz, that of the loop which the estimate closes. With no `length` or `bandwidth`, it
        gives the quietest kernel that is safe in that loop. Beside one, an unsafe kernel warns.
    loop_delay : float, optional
        The seconds from a sample to the torque that it causes. Default: one sample period.
    resonance : (float, float) or "none", optional
        In Hz, where the machine may resonate. Default: from twice the crossover up.
    sensor : {"motor", "load"}, optional
        On which side of the machine's spring the sensor is. Default: the motor's.
    lead : float, optional
        The seconds to predict ahead of the newest sample, exactly on the same polynomials.

    Returns
    -------
    Kernel

    Raises
    ------
    SettingError
        If no kernel has these settings.

    Examples
    --------
    >>> from slopeline import design
    >>> kernel = design(order=1, length=7, mode="centered")
    >>> kernel.taps, kernel.denominator
    ((1, 4, 5, 0, -5, -4, -1), 32)
    >>> design(order=1, bandwidth=10, rate=1000).length
    17
    >>> kernel = design(order=1, length=41, notch=50, rate=1000)
    >>> bool(abs(kernel.response(50 / 1000)) < 1e-9)
    True
    >>> round(design(order=1, crossover=5, rate=1000).noise_gain * 1000)
    39
    """
    shape: dict[str, Any] = {"degree": degree, "mode": mode, "lag": lag, "zeros": zeros}
    shape["lead"] = lead
    loop = LoopSettings.parse(crossover, loop_delay, resonance, sensor)
    found = specify(
        order, length=length, bandwidth=bandwidth, notch=notch, family=family, loop=loop, **shape
    )
    if isinstance(found, Kernel) and not loop.hertz:
        return found
    if rate is None:
        raise SettingError(
            "rate", "is needed for a bandwidth, a notch, a crossover or a lead. Give it, in Hz."
        )
    _check_hertz("rate", rate)
    kernel, notices = at_rate(found, loop, rate)
    for notice in notices:
        warnings.warn(notice, RuntimeWarning, stacklevel=2)
    return kernel


def at_rate(found: Kernel | Recipe, loop: LoopSettings, rate: float) -> tuple[Kernel, list[str]]:
    """Return the kernel for a rate in Hz, and warnings of any setting that it does not meet."""
    kernel, notice = (found, None) if isinstance(found, Kernel) else found.at(rate)
    doubt = None if isinstance(found, InLoop) else loop.doubt(kernel, rate)
    return kernel, [each for each in (notice, doubt) if each]


def specify(
    order: int = 1,
    *,
    length: int | None = None,
    bandwidth: Hertz | None = None,
    notch: Hertz | None = None,
    degree: int | None = None,
    mode: Mode | None = None,
    lag: int | None = None,
    family: Family | None = None,
    zeros: int | None = None,
    lead: float | None = None,
    loop: LoopSettings = UNSTATED,
) -> Kernel | Recipe:
    """Do the part of `design` that needs no rate. Return a `Recipe` if the rest needs one."""
    edges, notches = _edges(bandwidth), tuple(sorted(set(_frequencies("notch", notch))))
    by_loop = loop.crossover is not None and length is None and not edges
    if by_loop and not loop.hertz:
        raise SettingError(
            "crossover",
            "none chooses no kernel. Add a `bandwidth`, or `kernel: auto` (in diff, --auto).",
        )
    if family is None:
        family = "min-noise" if edges or notches or by_loop else "holoborodko"
    most = SHORT if family == "holoborodko" else MAX_LENGTH  # its integers grow a bit per tap
    _check_choice("family", family, get_args(Family))
    _check_choice("mode", mode or "causal", get_args(Mode))
    _check_range("order", order, 0, 3)
    _check_range("length", length, 1, most)
    _check_range("degree", degree, 0, MAX_DEGREE)
    _check_range("lag", lag, 0, most - 1)
    _check_range("zeros", zeros, 0, MAX_ZEROS)
    if mode is not None and lag is not None:
        raise SettingError("lag", "takes the place of mode. Give one of the two.")
    if zeros is not None and family != "min-noise":
        raise SettingError("zeros", f"the {family} family sets its own. Use family min-noise.")
    if degree is not None and degree < order:
        raise SettingError("degree", f"must be at least the order. Use {order} or more.")

    centered = mode == "centered"
    lead = checked_lead(lead, centered or bool(lag))
    if lead and degree == order:
        raise SettingError(
            "degree",
            f"at {degree}, the estimate is a constant, and cannot follow `lead`. Raise it by one.",
        )
    if edges or notches or by_loop:
        _check_in_hertz(edges, notches, length, family)
        # Zeros cost taps, so a min-noise kernel gives them up where it would be too narrow.
        tried = {"min-noise": (2, 1, 0), "savgol": (0,), "holoborodko": (None,)}[family]
        tried = tried if zeros is None else (int(zeros),)
        least = int(order + 1 if degree is None else degree)
        shape = int(order), least, None if centered else int(lag or 0), tried, notches
        # At a high degree, a one-sided kernel amplifies the middle band too much for a loop.
        highest = least if degree is not None else MAX_DEGREE if centered else least + 2
        if by_loop:
            in_family = centered or family != "min-noise" or zeros is not None
            return InLoop(*shape, loop, in_family, lead=lead)
        if len(edges) == 2:
            _check_centered(centered, lag)
            return BandPass(*shape, edges[0], edges[1], highest)
        if edges:
            return Band(*shape, edges[0], highest, lead=lead)
        if length:
            _check_fit(length, least, tried[0] or 0, centered, lag, len(notches))
        return OfLength(*shape, length and int(length), lead=lead)
    if family == "finite-difference":
        length = length or shortest((order + 1 if degree is None else degree) + 1, centered, lag)
        degree = _finite_difference_degree(order, length, degree)
    elif degree is None:
        degree = order + 1
    if zeros is None:
        zeros = 2 if family == "min-noise" else 0
    # Two taps beyond the bare polynomial fit are the fewest that reject any noise.
    length = length or shortest(degree + 1 + max(zeros, 2), centered, lag)
    _check_fit(length, degree, zeros, centered, lag)

    if family == "holoborodko":
        zeros = length - 1 - degree
    if lead:
        return OfLength(int(order), int(degree), 0, (int(zeros),), (), int(length), lead=lead)
    lag = length // 2 if centered else lag or 0
    return solved(int(order), int(length), int(lag), int(degree), int(zeros))


def checked_lead(lead: object, waits: bool = False) -> float:
    """Return a `lead` in seconds, or 0 for None. `waits`: whether the filter has a lag."""
    if lead is None:
        return 0.0
    if isinstance(lead, bool) or not isinstance(lead, Real) or not 0 <= float(lead) <= MAX_LEAD:
        raise SettingError("lead", f"must be from 0 to {MAX_LEAD:g} seconds, not {lead!r}.")
    if lead and waits:
        raise SettingError(
            "lead",
            "predicts ahead of the newest sample, while a centered filter or one with a `lag` "
            "waits for later ones. Set `mode` to causal, or leave out `lead`.",
        )
    return float(lead)


def _finite_difference_degree(order: int, length: int, degree: int | None) -> int:
    if length <= order:
        raise SettingError("length", f"order {order} needs at least {order + 1} taps.")
    if length > MAX_DEGREE + 1:
        raise SettingError(
            "length",
            f"a finite difference has at most {MAX_DEGREE + 1} taps, as more only add noise. "
            "For a longer kernel use another family.",
        )
    if degree is not None and degree != length - 1:
        raise SettingError(
            "degree", f"a finite difference of {length} taps has degree {length - 1}. Leave it out."
        )
    return length - 1


def _check_fit(
    length: int, degree: int, zeros: int, centered: bool, lag: int | None, notches: int = 0
) -> None:
    rows = degree + 1 + zeros + 2 * notches
    needed = shortest(rows, centered, None)
    if length < rows:
        what = f"degree {degree}" + (f" with {zeros} zeros" if zeros else "")
        what += " and two taps for each notch" if notches else ""
        raise SettingError(
            "length", f"{length} is too short for {what}. Use at least {needed}, or a lower degree."
        )
    if centered and length % 2 == 0:
        raise SettingError(
            "length", f"a centered kernel needs an odd length. Use {length + 1}, or give a lag."
        )
    if lag is not None and lag >= length:
        raise SettingError(
            "lag", f"{lag} lies outside {length} taps. Use {length - 1} or less, or more taps."
        )


def _check_in_hertz(
    edges: tuple[float, ...], notches: tuple[float, ...], length: int | None, family: Family
) -> None:
    if edges and length is not None:
        raise SettingError("bandwidth", "takes the place of length. Give one of the two.")
    if family == "finite-difference":
        key = "bandwidth" if edges else "notch" if notches else "crossover"
        why = "has no taps to spare" if key == "notch" else "gets no quieter with length"
        raise SettingError(key, f"a finite difference {why}. Use another family.")
    if len(notches) > MAX_NOTCHES:
        raise SettingError("notch", f"has {len(notches)} frequencies. Give at most {MAX_NOTCHES}.")
    low, high = (0.0, 0.0, *edges)[-2:]
    for hertz in notches:
        if low <= hertz <= high:
            raise SettingError(
                "notch",
                f"{hertz:g} Hz lies inside the bandwidth, {low:g} to {high:g} Hz, which the kernel "
                "must follow. Narrow `bandwidth`, or leave this notch out.",
            )


def _check_centered(centered: bool, lag: int | None) -> None:
    if not centered:
        raise SettingError(
            "mode" if lag is None else "lag",
            "a band-pass must be centered: with less delay, it would shift the phase in its band "
            "or amplify the motion below it. Set `mode` to centered, or give one `bandwidth`.",
        )


def _edges(bandwidth: Hertz | None) -> tuple[float, ...]:
    edges = _frequencies("bandwidth", bandwidth)
    if bandwidth is not None and len(edges) not in (1, 2):
        raise SettingError("bandwidth", f"has {len(edges)} frequencies. Give one, or LOW and HIGH.")
    if len(edges) == 2 and edges[0] >= edges[1]:
        raise SettingError(
            "bandwidth", f"{edges[0]:g} Hz is not below {edges[1]:g} Hz. Give LOW, then HIGH."
        )
    return edges


def _frequencies(key: str, given: Hertz | None) -> tuple[float, ...]:
    values = [] if given is None else np.array(given, dtype=object, ndmin=1).tolist()
    for value in values:
        _check_hertz(key, value)
    return tuple(map(float, values))


def _check_hertz(key: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < inf:
        raise SettingError(key, f"must be a positive number of Hz, not {value!r}.")


def _check_range(key: str, value: object, low: int, high: int) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise SettingError(key, f"must be a whole number from {low} to {high}, not {value!r}.")


def _check_choice(key: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise SettingError(key, f"{value!r} is unknown. {suggest(value, choices)}")
