from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WrapValidator
from typing_extensions import Self

from slopeline.block.settings import LEAD, per_channel
from slopeline.block.standard import Upstream
from slopeline.engine import Fir, FirByRate, Operation, PerChannel
from slopeline.errors import ConfigError, SettingError, log
from slopeline.frame import Stream
from slopeline.kernels import Family, Kernel, Mode, Recipe, specify
from slopeline.kernels.in_loop import InLoop
from slopeline.kernels.loop import Sensor
from slopeline.kernels.loop_settings import UNSTATED, LoopSettings, LoopTooFast
from slopeline_blocks._shared.filter_block import value_for
from slopeline_blocks._shared.kernel_block import KernelBlock

if TYPE_CHECKING:
    from slopeline_blocks._shared.auto_kernel import AutoKernel

_DESIGN_KEYS = ("bandwidth", "notch", "length", "degree", "mode", "lag", "family", "zeros", "lead")
_PER_CHANNEL = ("bandwidth", "crossover")


def _as_list(given: Any) -> Any:
    """Make a list of one number, or of numbers with commas between them as `--set` gives them."""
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


Crossover = Annotated[float | Literal["none"] | None, WrapValidator(_as_given)]
Design = tuple[Kernel | Recipe | None, LoopSettings]
"""What a channel's settings come to. It has no kernel of its own beside the setting `kernel`."""


class Smoother(KernelBlock):
    """Takes the noise off a signal."""

    class Settings(KernelBlock.Settings):
        bandwidth: Annotated[
            Frequencies | dict[str, Frequencies] | None, per_channel(Frequencies | None)
        ] = Field(
            None,
            description="In Hz: the quietest kernel whose error stays under 10% up to here, at "
            "the input's own rate. `[LOW, HIGH]` is a band-pass, which must be centered. "
            "A map gives one for each channel, like {hip: 3, knee: 12}.",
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
        lead: float | None = LEAD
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
        crossover: Annotated[Crossover | dict[str, Crossover], per_channel(Crossover)] = Field(
            None,
            description="In Hz, that of the loop which it closes. Alone, it gives the quietest "
            "kernel that is safe in that loop; `auto` keeps to such kernels. `none`: no loop. "
            "A map gives one for each channel.",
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
    _is_live = True
    _is_quiet = False  # while a config is only checked, and once a recording's user has been told
    _auto: "AutoKernel | None" = None

    def setup(self) -> None:
        s, order = self.settings, getattr(self.settings, "order", 0)
        self.order = 1 if order is None else order
        self.checks_noise = self.order > 0
        self._maps = {k: given for k in _PER_CHANNEL if isinstance(given := getattr(s, k), dict)}
        for key in s.model_fields_set.intersection(_DESIGN_KEYS) if s.kernel else ():
            if s.kernel != "auto" or (key != "lead" and getattr(s, key) != "causal"):
                raise SettingError(key, "`kernel` settles this. Remove one of the two.")
        if s.save and s.kernel != "auto":
            raise SettingError("save", "is for `kernel: auto`. Add that, or remove this.")
        names = [name for given in self._maps.values() for name in given]
        self._designs = {name: self._design(name) for name in names or [""]}
        self._filters: dict[str, Operation] = {}
        if s.kernel == "auto":
            self._use_auto()
        elif s.kernel:
            self._use_file(Path(s.kernel), order)
            return
        self._make_operation()
        self._use_kernels({n: k for n, (k, _) in self._designs.items() if isinstance(k, Kernel)})

    def expect_rate(self, rate: float) -> None:
        self._is_quiet, kernels = True, {}
        for name, (_, loop) in self._designs.items():
            if self._auto:
                self._auto.new_refits(loop).wide_kernel(rate)
            elif isinstance(own := self._filters.get(name), FirByRate):
                kernels[name] = own.kernel_at(rate)
        self._is_quiet = False
        self._use_kernels(kernels)
        for name in "", *self.tuned_channels():
            found, loop = self._designs.get(name if self._maps else "", (None, UNSTATED))
            kernel = self.channel_kernels.get(name, self.kernel)
            if kernel and not isinstance(found, InLoop) and (doubt := loop.doubt(kernel, rate)):
                self.report("unsafe_kernel", f"for {name!r}, {doubt}" if self._maps else doubt)
                return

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
        return self._auto.bandwidths() if self._auto else {}

    def checked_for_noise(self, output: str) -> str | None:
        edges = self.settings.bandwidth
        is_band_pass = len((edges.get(output) if isinstance(edges, dict) else edges) or ()) > 1
        return None if is_band_pass else super().checked_for_noise(output)

    def noise_cure(self) -> str:
        s = self.settings
        if s.crossover not in (None, "none") and not (s.bandwidth or s.length):
            return "Its loop allows no quieter kernel. Lower `crossover`, or use a finer sensor."
        if self._auto and s.crossover == "none":
            return "Give it a low `bandwidth` in place of `kernel`, or use a finer sensor."
        if self._auto:
            return "If it closes no loop, set `crossover: none`. Otherwise give its `crossover`."
        if s.kernel:
            return "Tune its kernel again, on a recording of this motion."
        return (
            super().noise_cure() if s.bandwidth else "Give it a low `bandwidth`, or `kernel: auto`."
        )

    def tuned_channels(self) -> list[str]:
        return list(filter(None, dict.fromkeys([*self._designs, *self.channel_kernels])))

    def loop(self, channel: str | None) -> LoopSettings:
        return self._designs.get((channel or "") if self._maps else "", (None, UNSTATED))[1]

    def adopt(self, old: Stream, new: Stream) -> None:
        for key, given in self._maps.items():
            self.require(key, given, new)

    def can_split(self, stream: Stream) -> bool:
        self.adopt(self.stream, stream)
        return super().can_split(stream)

    def share_with(self, copy: Self) -> None:
        copy._is_live = self._is_live
        if self._auto:
            copy._auto = self._auto
            copy._make_operation()

    async def open(self) -> None:
        if self._auto:
            self._auto.open()

    async def close(self) -> None:
        if self._auto:
            self._auto.close()

    def _design(self, channel: str) -> Design:
        own: dict[str, Any] = {k: value_for(k, v, channel) for k, v in self._maps.items()}
        own = vars(self.settings) | own
        loop, shape = LoopSettings.among(own), {key: own[key] for key in _DESIGN_KEYS}
        return None if self.settings.kernel else specify(self.order, loop=loop, **shape), loop

    def _design_of(self, channel: str) -> Design:
        return self._designs.get(channel) or self._design(channel)

    def _make_operation(self) -> None:
        """Make the filters. Each is made once here, to refuse settings that cannot run it."""
        self._filters = {name: self._new_filter(own) for name, own in self._designs.items()}
        self.operation = self._filters.get("") or PerChannel(self._design_of, self._new_filter)

    def _new_filter(self, design: Design) -> Operation:
        found, loop = design
        if self._auto:
            return self._auto.new_filter(loop)
        assert found
        if isinstance(found, Kernel):
            return Fir(found, self.options, self.report)
        return FirByRate(found, self.options, self.report, self.too_fast)

    def _use_kernels(self, kernels: dict[str, Kernel]) -> None:
        if self._maps and kernels:
            self.channel_kernels = {**self.channel_kernels, **kernels}
        elif kernels:
            self.kernel = kernels[""]

    def _use_auto(self) -> None:
        from slopeline_blocks._shared.auto_kernel import AutoKernel

        if self.settings.max_gap:
            raise SettingError("max_gap", "with `kernel: auto`, set this on the source.")
        if self.settings.irregular == "pairs":
            raise SettingError("irregular", "pairs suits only a centered kernel. Remove it.")
        self._auto, self.retunable = AutoKernel(self, self.order, self.lead, self.too_fast), False

    def _use_file(self, path: Path, order: int | None) -> None:
        from slopeline.formats.kernel_file import read_kernel_file

        try:
            tuned = read_kernel_file(path)
        except ConfigError as error:
            raise SettingError("kernel", str(error)) from None
        if order is not None and tuned.kernel.order != order:
            raise SettingError("kernel", f"{path} is for order {tuned.kernel.order}, not {order}.")
        self.order, self.lead = tuned.kernel.order, tuned.kernel.lead
        self.kernel, self.needs_rate = tuned.for_channel(None), tuned.rate
        self.channel_kernels = {name: tuned.for_channel(name) for name in tuned.channels}
        self.operation = tuned.new_filter(self.options, self.report)
