"""From a user's settings to a kernel: the defaults, the families and what is impossible."""

from functools import lru_cache
from numbers import Integral
from typing import Literal, get_args

from slopeline.errors import SettingError, suggest
from slopeline.kernels.kernel import Kernel
from slopeline.kernels.solve import solve

Family = Literal["holoborodko", "savgol", "min-noise", "finite-difference"]
Mode = Literal["causal", "centered"]

MAX_LENGTH = 1025
MAX_TUNED_LENGTH = 8193  # of a kernel that is fitted to a recording, and not designed
MAX_SHIFT = 61  # of such a kernel's denominator, which is a power of two
MAX_DEGREE = 32
MAX_ZEROS = 16


def design(
    order: int = 1,
    *,
    length: int | None = None,
    degree: int | None = None,
    mode: Mode | None = None,
    lag: int | None = None,
    family: Family = "holoborodko",
    zeros: int | None = None,
) -> Kernel:
    """Design a smoother (order 0) or a differentiator (orders 1 to 3) in exact arithmetic.

    `length` is the number of taps, and `degree` the highest power of time on which the estimate
    is exact: `order + 1` unless given. The estimate is `causal` unless `mode` or `lag` says
    otherwise. `zeros` is the flatness at the Nyquist frequency, for the `min-noise` family.
    """
    _check_choice("family", family, get_args(Family))
    _check_choice("mode", mode or "causal", get_args(Mode))
    _check_range("order", order, 0, 3)
    _check_range("length", length, 1, MAX_LENGTH)
    _check_range("degree", degree, 0, MAX_DEGREE)
    _check_range("lag", lag, 0, MAX_LENGTH - 1)
    _check_range("zeros", zeros, 0, MAX_ZEROS)
    if mode is not None and lag is not None:
        raise SettingError("lag", "takes the place of mode. Give one of the two.")
    if zeros is not None and family != "min-noise":
        raise SettingError("zeros", f"the {family} family sets its own. Use family min-noise.")
    if degree is not None and degree < order:
        raise SettingError("degree", f"must be at least the order. Use {order} or more.")

    centered = mode == "centered"
    if family == "finite-difference":
        length = length or _shortest((order + 1 if degree is None else degree) + 1, centered, lag)
        degree = _finite_difference_degree(order, length, degree)
    elif degree is None:
        degree = order + 1
    if zeros is None:
        zeros = 2 if family == "min-noise" else 0
    # Two taps beyond the bare polynomial fit are the fewest that reject any noise.
    length = length or _shortest(degree + 1 + max(zeros, 2), centered, lag)
    _check_fit(length, degree, zeros, centered, lag)

    if family == "holoborodko":
        zeros = length - 1 - degree
    lag = length // 2 if centered else lag or 0
    return _solved(int(order), int(length), int(lag), int(degree), int(zeros))


@lru_cache(maxsize=256)
def _solved(order: int, length: int, lag: int, degree: int, zeros: int) -> Kernel:
    taps, denominator = solve(order, length, lag, degree, zeros)
    return Kernel(tuple(taps), denominator, order=order, lag=lag, degree=degree)


def _shortest(length: int, centered: bool, lag: int | None) -> int:
    return length | 1 if centered else max(length, (lag or 0) + 1)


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


def _check_fit(length: int, degree: int, zeros: int, centered: bool, lag: int | None) -> None:
    needed = _shortest(degree + 1 + zeros, centered, None)
    if length < degree + 1 + zeros:
        what = f"degree {degree}" + (f" with {zeros} zeros" if zeros else "")
        raise SettingError(
            "length",
            f"{length} is too short for {what}. Use at least {needed}, or a lower degree.",
        )
    if centered and length % 2 == 0:
        raise SettingError(
            "length", f"a centered kernel needs an odd length. Use {length + 1}, or give a lag."
        )
    if lag is not None and lag >= length:
        raise SettingError(
            "lag", f"{lag} lies outside {length} taps. Use {length - 1} or less, or more taps."
        )


def _check_range(key: str, value: object, low: int, high: int) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise SettingError(key, f"must be a whole number from {low} to {high}, not {value!r}.")


def _check_choice(key: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise SettingError(key, f"{value!r} is unknown. {suggest(value, choices)}")
