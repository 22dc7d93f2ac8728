from fractions import Fraction
from math import factorial, lcm

from pydantic import Field

from slopeline import engine
from slopeline.errors import SettingError
from slopeline.kernels import SHORT, Kernel
from slopeline_blocks._shared.kernel_block import KernelBlock


class Fir(KernelBlock):
    """Your own taps: sum(taps[k] * x[n-k]) / denominator / step**order, for sample n - lag."""

    class Settings(KernelBlock.Settings):
        taps: tuple[int | float, ...] = Field(
            min_length=1, max_length=SHORT, description="Newest sample first."
        )
        denominator: int = Field(1, ge=1, description="Divides every tap.")
        order: int = Field(0, ge=0, le=3, description="The derivative that the taps estimate.")
        lag: int = Field(0, ge=0, description="The output is stamped this many samples back.")

    settings: Settings

    def setup(self) -> None:
        s = self.settings
        if s.lag >= len(s.taps):
            raise SettingError("lag", f"lies outside the taps. Use {len(s.taps) - 1} or less.")
        taps = [Fraction(str(tap)) / s.denominator for tap in s.taps]  # 0.1 is exactly a tenth
        size = float(sum(abs(tap) for tap in taps))
        if not 1e-30 < size < 1e15:
            raise SettingError(
                "taps", "their absolute sum must be from 1e-30 to 1e15. Rescale them."
            )
        if s.order:
            if abs(float(sum(taps))) > size / 10**9:
                raise SettingError(
                    "taps",
                    f"they sum to {float(sum(taps)):.3g}, so a constant would have a derivative. "
                    "Make them sum to 0, or set order to 0.",
                )
            taps[taps.index(max(taps, key=abs))] -= sum(taps)  # what their last digits left over
        denominator = lcm(*(tap.denominator for tap in taps))
        whole = tuple(int(tap * denominator) for tap in taps)
        degree = _degree(Kernel(whole, denominator, s.order, s.lag))
        if s.uncertainty and degree is None:
            raise SettingError(
                "uncertainty",
                f"the taps do not estimate the derivative of order {s.order} with a gain of 1, so "
                "their error is not defined. Rescale them, or remove this.",
            )
        self.order, self.checks_noise = s.order, s.order > 0
        self.kernel = Kernel(whole, denominator, s.order, s.lag, degree)
        self.operation = engine.Fir(self.kernel, self.options, self.report)

    def noise_cure(self) -> str:
        return "Use more taps, or a `differentiator` with a low `bandwidth`."


def _degree(kernel: Kernel) -> int | None:
    """Return the degree up to which the taps are exact, which uneven stamps must then preserve."""
    degree = -1
    for power in range(min(kernel.length, kernel.order + 4)):
        size = sum(abs(w * (kernel.lag - k) ** power) for k, w in enumerate(kernel.weights))
        wanted = factorial(power) if power == kernel.order else 0
        if abs(kernel.moment(power) - wanted) > 1e-9 * size:
            break
        degree = power
    return degree if degree >= kernel.order else None
