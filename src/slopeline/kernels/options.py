"""How a kernel is run, as against what its taps are."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from slopeline.errors import SettingError, suggest
from slopeline.kernels import Kernel
from slopeline.kernels.fixed_point import integer_taps

Boundary = Literal["missing", "fit"]
Irregular = Literal["fit", "pairs"]
Arithmetic = Literal["fixed", "float"]


@dataclass(frozen=True)
class Options:
    """The filter blocks' settings of the same names describe each."""

    arithmetic: Arithmetic = "fixed"
    boundary: Boundary = "missing"
    irregular: Irregular = "fit"
    max_gap: float | None = None
    resolution: float | None = None
    max_missing: int | None = None
    quiet_ends: bool = False
    """Fit an end only to over half a window, as fewer samples would give little but noise."""
    pace: float = 1.0
    """The seconds of the stream's clock in a real one."""

    def check(self, kernel: Kernel) -> None:
        """Raise a SettingError unless these options can run `kernel`."""
        for key, kind in (
            ("arithmetic", Arithmetic),
            ("boundary", Boundary),
            ("irregular", Irregular),
        ):
            if (value := getattr(self, key)) not in get_args(kind):
                raise SettingError(key, f"{value!r} is unknown. {suggest(value, get_args(kind))}")
        most = self.max_missing or 0
        if isinstance(most, bool) or not isinstance(most, Integral) or most < 0:
            raise SettingError("max_missing", f"must be a whole number from 0 up, not {most!r}.")
        mirrored = kernel.taps == tuple(-tap for tap in reversed(kernel.taps))
        centered = kernel.length == 2 * kernel.lag + 1
        if self.irregular == "pairs" and not (kernel.order == 1 and centered and mirrored):
            raise SettingError(
                "irregular", "pairs suits only a centered first derivative. Use fit."
            )
        if self.irregular == "pairs" and kernel.notch:
            raise SettingError("irregular", "pairs would let a notch's hum through. Use fit.")
        if self.boundary == "fit" and kernel.degree is None and not kernel.low_pass:
            raise SettingError(
                "boundary",
                "these taps are exact on no polynomial, so none can be fitted. Remove it.",
            )
        if self.arithmetic == "fixed":
            integer_taps(kernel)
