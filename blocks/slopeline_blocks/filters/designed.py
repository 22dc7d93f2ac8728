"""The smoother and the differentiator."""

from pathlib import Path

from pydantic import Field

from slopeline.errors import ConfigError, SettingError
from slopeline.filters.stage import Stage
from slopeline.kernels import Family, Kernel, Mode, design
from slopeline_blocks.filters.base import KernelBlock
from slopeline_blocks.filters.tuned import TunedStages

_DESIGN_KEYS = ("length", "degree", "mode", "lag", "family", "zeros")


class Smoother(KernelBlock):
    """Takes the noise off a signal."""

    class Settings(KernelBlock.Settings):
        length: int | None = Field(
            None,
            description="Taps, up to 1,025: more are quieter but slower. Default: degree + 3.",
        )
        degree: int | None = Field(
            None, description="It is exact on polynomials up to this degree. Default: order + 1."
        )
        mode: Mode | None = Field(
            None, description="causal (the default) has no lag; centered waits for half the window."
        )
        lag: int | None = Field(None, description="Samples to wait for, in place of `mode`.")
        family: Family = Field("holoborodko", description="What spare taps are spent on.")
        zeros: int | None = Field(None, description="Zeros at Nyquist, for min-noise. Default: 2.")
        kernel: Path | None = Field(
            None, description="A file from `pipeline tune`, in place of the settings above."
        )

    settings: Settings
    _stage: Stage | TunedStages  # type: ignore[assignment]

    def setup(self) -> None:
        if (path := self.settings.kernel) is None:
            super().setup()
            return
        from slopeline.kernel_file import read_kernel_file

        for key in self.settings.model_fields_set.intersection(_DESIGN_KEYS):
            raise SettingError(key, "the `kernel` file settles this. Remove one of the two.")
        try:
            tuned = read_kernel_file(path)
        except ConfigError as error:
            raise SettingError("kernel", str(error)) from None
        order = getattr(self.settings, "order", 0)
        if order is not None and tuned.kernel.order != order:
            raise SettingError("kernel", f"{path} is for order {tuned.kernel.order}, not {order}.")
        self.kernel, self.needs_rate = tuned.kernel, tuned.rate
        self._stage = TunedStages(tuned, self.new_stage)

    def choose_kernel(self) -> Kernel:
        order = getattr(self.settings, "order", 0)
        shape = {key: getattr(self.settings, key) for key in _DESIGN_KEYS}
        return design(1 if order is None else order, **shape)


class Differentiator(Smoother):
    """The first, second or third derivative, per second."""

    class Settings(Smoother.Settings):
        order: int | None = Field(
            None, ge=1, le=3, description="1 (the default) is velocity, 2 acceleration, 3 jerk."
        )
