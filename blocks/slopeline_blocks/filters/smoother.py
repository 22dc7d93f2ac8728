from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, WrapValidator

from slopeline.block.upstream import Upstream
from slopeline.errors import ConfigError, SettingError, log
from slopeline.filters.band import BandStage
from slopeline.filters.stage import Stage
from slopeline.filters.tuned import TunedStages
from slopeline.kernels import Family, Kernel, Mode, specify
from slopeline.kernels.in_loop import InLoop
from slopeline.kernels.loop import Sensor
from slopeline.kernels.loop_settings import LoopSettings, LoopTooFast
from slopeline_blocks._shared.kernel_block import KernelBlock

if TYPE_CHECKING:
    from slopeline_blocks._shared.auto_kernel import AutoKernel

_DESIGN_KEYS = ("bandwidth", "notch", "length", "degree", "mode", "lag", "family", "zeros")


def _as_list(given: Any) -> Any:
    """One number, or numbers with commas between them as `--set` gives them, stand for a list."""
    if isinstance(given, str):
        return given.split(",")
    return given if isinstance(given, list | tuple) else [given]


Frequencies = Annotated[
    tuple[Annotated[float, Field(ge=1e-9, le=1e8)], ...], BeforeValidator(_as_list)
]


def _as_given(given: Any, check: Callable[[Any], Any]) -> Any:
    """Leave a wrong value to `LoopSettings`, which has one message for all the forms allowed."""
    try:
        return check(given.split(",") if isinstance(given, str) and "," in given else given)
    except ValueError:
        return given


class Smoother(KernelBlock):
    """Takes the noise off a signal."""

    short_way = "through"

    class Settings(KernelBlock.Settings):
        bandwidth: Frequencies | None = Field(
            None,
            description="In Hz: the quietest kernel whose error stays under 10% up to here, at "
            "the input's own rate. `[LOW, HIGH]` is a band-pass, which must be centered.",
        )
        notch: Frequencies | None = Field(
            None, description="A frequency to remove, in Hz, or a list of them."
        )
        length: int | None = Field(
            None,
            description="Taps, in place of `bandwidth`: more are quieter but slower. "
            "Default: degree + 3.",
        )
        degree: int | None = Field(
            None, description="It is exact on polynomials up to this degree. Default: order + 1."
        )
        mode: Mode | None = Field(
            None, description="causal (the default) has no lag; centered waits for half the window."
        )
        lag: int | None = Field(None, description="Samples to wait for, in place of `mode`.")
        family: Family | None = Field(
            None,
            description="What spare taps are spent on. Default: min-noise with `bandwidth`, "
            "`notch` or `crossover`, and otherwise holoborodko.",
        )
        zeros: int | None = Field(None, description="Zeros at Nyquist, for min-noise. Default: 2.")
        kernel: Literal["auto"] | Path | None = Field(
            None,
            description="In place of the settings above: a file from `pipeline tune`, or `auto` "
            "for a causal kernel that tunes itself while it runs.",
        )
        crossover: Annotated[float | Literal["none"] | None, WrapValidator(_as_given)] = Field(
            None,
            description="In Hz, that of the loop which it closes. Alone, it gives the quietest "
            "kernel that is safe in that loop; `auto` keeps to such kernels. `none`: no loop.",
        )
        loop_delay: float | None = Field(
            None, description="Seconds from a sample to its torque. Default: one sample period."
        )
        resonance: Annotated[
            tuple[float, float] | float | Literal["none"] | None, WrapValidator(_as_given)
        ] = Field(
            None,
            description="`[LOW, HIGH]` in Hz, where the machine may resonate; `none` if it is "
            "rigid. Default: from twice the crossover up.",
        )
        sensor: Sensor | None = Field(
            None, description="Which side of the machine's spring it is on. Default: motor."
        )
        low_rate: Literal["refuse", "warn"] = Field(
            "refuse",
            description="If the input's rate is too low for `crossover`: refuse to run, or warn "
            "and run a kernel that is not safe in that loop.",
        )
        save: Path | None = Field(
            None, description="With `auto`: a kernel file to write when the run ends."
        )

    settings: Settings
    channel_kernels: Mapping[str, Kernel] = MappingProxyType({})
    """Those of a kernel file, where they differ from channel to channel."""
    unsafe_notice: str | None = None
    """What it has to say, if its loop has proved too fast for the rate."""
    _is_live = True
    _is_quiet = False  # while a config is only checked, and once a recording's user has been told
    _auto: "AutoKernel | None" = None

    def setup(self) -> None:
        order = getattr(self.settings, "order", 0)
        self.loop_settings, self._is_for_loop = LoopSettings.among(vars(self.settings)), False
        if kernel := self.settings.kernel:
            for key in self.settings.model_fields_set.intersection(_DESIGN_KEYS):
                if (kernel, getattr(self.settings, key)) != ("auto", "causal"):
                    raise SettingError(key, "`kernel` settles this. Remove one of the two.")
        if kernel == "auto":
            self._use_auto(1 if order is None else order)
            return
        if self.settings.save:
            raise SettingError("save", "is for `kernel: auto`. Add that, or remove this.")
        if kernel:
            self._use_file(Path(kernel), order)
            return
        shape = {key: getattr(self.settings, key) for key in _DESIGN_KEYS}
        found = specify(1 if order is None else order, loop=self.loop_settings, **shape)
        if isinstance(found, Kernel):
            self.use(found)
        else:
            self._stage = BandStage(found, self.options, self.report, self.too_fast)
            self._is_for_loop = isinstance(found, InLoop)

    def expect_rate(self, rate: float) -> None:
        self._is_quiet = True
        if isinstance(self._stage, BandStage):
            self.kernel = self._stage.kernel_at(rate)
        elif self._auto:
            self._auto.new_refits().wide_kernel(rate)
        self._is_quiet = False
        if self.kernel and not self._is_for_loop:
            kernels = self.kernel, *self.channel_kernels.values()
            if doubt := next(
                filter(None, (self.loop_settings.doubt(k, rate) for k in kernels)), None
            ):
                self.report("unsafe_kernel", doubt)

    def too_fast(self, error: LoopTooFast, substitute: str) -> None:
        """Refuse a rate that is too low for the loop, or tell of it once the run has begun."""
        if self.settings.low_rate == "refuse":
            raise error
        self.unsafe_notice = error.notice(substitute)
        if self._is_quiet:
            return
        if self._is_live:
            self.report("unsafe_kernel", self.unsafe_notice)
        else:  # a recording closes no loop
            log.info("%s: %s", self.name, self.unsafe_notice)
            self._is_quiet = True

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        self._is_live = not all(each.recorded for each in inputs.values())
        if self._auto:
            self._auto.live = any(each.live for each in inputs.values())

    def bandwidths(self) -> dict[str, float]:
        """Of each channel, in Hz, if they change while it runs."""
        return self._auto.bandwidths() if self._auto else {}

    def share_with(self, copy: Self) -> None:
        copy._is_live = self._is_live
        if self._auto:
            copy._stage = self._auto.new_stage()

    async def open(self) -> None:
        if self._auto:
            self._auto.open()

    async def close(self) -> None:
        if self._auto:
            self._auto.close()

    def _use_auto(self, order: int) -> None:
        from slopeline_blocks._shared.auto_kernel import AutoKernel

        if self.settings.max_gap:
            raise SettingError("max_gap", "with `kernel: auto`, set this on the source.")
        if self.settings.irregular == "pairs":
            raise SettingError("irregular", "pairs suits only a centered kernel. Remove it.")
        self._auto, self.retunable = (
            AutoKernel(self, order, self.loop_settings, self.too_fast),
            False,
        )
        self._stage = self._auto.new_stage()

    def _use_file(self, path: Path, order: int | None) -> None:
        from slopeline.formats.kernel_file import read_kernel_file

        try:
            tuned = read_kernel_file(path)
        except ConfigError as error:
            raise SettingError("kernel", str(error)) from None
        if order is not None and tuned.kernel.order != order:
            raise SettingError("kernel", f"{path} is for order {tuned.kernel.order}, not {order}.")
        self.kernel, self.needs_rate = tuned.kernel, tuned.rate
        self.channel_kernels = tuned.channels
        # Its window spans whole moves, which no polynomial of its degree follows.
        options = replace(self.options, boundary="missing")
        self._stage = TunedStages(
            tuned.rate, tuned.for_channel, lambda kernel: Stage(kernel, options, self.report)
        )
