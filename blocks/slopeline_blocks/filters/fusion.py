from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import UNCERTAINTY, Resolution
from slopeline.errors import ConfigError, SettingError
from slopeline.formats.fused_file import FusedFile, read_fused_file
from slopeline.frame import SECOND, Part, Stream
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION
from slopeline.kernels.fused import BIAS, STATES, FusedKernel, for_bandwidth
from slopeline.kernels.options import Arithmetic
from slopeline.kernels.transfer import Transfer
from slopeline.tuning.mismatch import diagnose
from slopeline_blocks._shared.filter_block import FilterBlock
from slopeline_blocks._shared.sensor_pair import find_pair

_OTHER_RATE = 1.3  # a stream whose step changes by this factor gets new taps
_LARGEST_FLOAT = 1e36  # above this lie the marks for "no data"


class Fusion(FilterBlock):
    """A position with an accelerometer, or an angle with a gyro, each at its own rate.

    The position x gives x.position, x.velocity, x.acceleration and the second sensor's x.bias, at
    each sample of either. They are missing for the first 1 / bandwidth seconds.
    """

    class Settings(Block.Settings):
        position: str | None = Field(
            None, description="The position's channel. Default: the only other one."
        )
        acceleration: str | None = Field(
            None, description="The accelerometer's channel, in the position's unit per second²."
        )
        velocity: str | None = Field(
            None, description="In its place, a gyro's channel, in the position's unit per second."
        )
        bandwidth: float | None = Field(
            None,
            ge=1e-9,
            le=1e8,
            description="In Hz. Slower motion is taken from the position, and faster motion from "
            "the second sensor.",
        )
        kernel: Path | None = Field(
            None,
            description="A file from `pipeline tune`, in place of `bandwidth`. It names the "
            "channels too.",
        )
        arithmetic: Arithmetic = Field("fixed", description="Fixed point, or float64.")
        resolution: Resolution | None = Field(
            None, description="The value of one count, where the input is floats. Default: 2^-32."
        )
        uncertainty: bool = UNCERTAINTY

    settings: Settings
    operation: engine.Fusion
    takes_late_channels = splits_parts = False
    patience = 0.1  # seconds that a live join waits for one sensor, while the loop gets nothing

    def setup(self) -> None:
        s = self.settings
        if (s.bandwidth is None) == (s.kernel is None):
            raise SettingError("bandwidth", "give either this, in Hz, or a `kernel` file.")
        if s.acceleration and s.velocity:
            raise SettingError("velocity", "only one second sensor can be fused. Remove one.")
        self.measures = 1 if s.velocity else 2 if s.acceleration else None
        self._names = s.position, s.velocity or s.acceleration
        self._tuned = self._read(s.kernel) if s.kernel else None
        self._pair: list[str] = []  # the two channels that were found
        self._units = 0.0, 0.0
        self.operation = engine.Fusion(self._new_fuser, self.report)

    def _read(self, path: Path) -> FusedFile:
        try:
            tuned = read_fused_file(path)
        except ConfigError as error:
            raise SettingError("kernel", str(error)) from None
        if self.measures not in (None, tuned.kernel.measures):
            kind = STATES[tuned.kernel.measures]
            raise SettingError("kernel", f"{path} is for a sensor of {kind}. Name it as `{kind}`.")
        self.measures, self.needs_rate = tuned.kernel.measures, tuned.rate
        self._names = self._names[0] or tuned.columns[0], self._names[1] or tuned.columns[1]
        return tuned

    def kernel_at(self, rate: float) -> FusedKernel:
        """Return the kernel for this rate of the position, in Hz."""
        if self._tuned:
            return self._tuned.kernel
        assert self.settings.bandwidth
        return for_bandwidth(self.measures or 2, self.settings.bandwidth, rate)

    def expect_rate(self, rate: float) -> None:
        self.kernel_at(rate)

    def position_input(self, inputs: Sequence[str]) -> str | None:
        """Return the position's input, if the names tell before any sample has come."""
        own, other = (
            next((each for each in inputs if name and name.startswith(f"{each}.")), None)
            for name in self._names
        )
        rest = [each for each in inputs if each != other] or list(inputs)
        return own or (rest[0] if len(rest) == 1 else None)

    def transfers(self, rate: float | None, channel: str | None) -> dict[str, Transfer]:
        if not (rate and self.measures):
            return {}
        return {STATES[n]: self.kernel_at(rate).transfer(n, rate) for n in range(BIAS)}

    def can_split(self, stream: Stream) -> bool:
        return False

    def value_names(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        columns, _ = find_pair(channels, *self._names, self.measures)
        return tuple(f"{channels[columns[0]]}.{state}" for state in STATES)

    def estimand(self, output: str) -> tuple[str, int] | None:
        name, _, state = output.rpartition(".")
        return None if state == STATES[BIAS] else (name, STATES.index(state))

    def adopt(self, old: Stream, new: Stream) -> None:
        fusion, default = self.operation, self.settings.resolution or DEFAULT_RESOLUTION
        columns, self.measures = find_pair(new.channels, *self._names, self.measures)
        parts = new.parts or (Part(tuple(columns), new.step, new.uniform),)
        x, u = (new.scale[column] if new.scale else default for column in columns)
        for own, column, unit in zip(
            (fusion.position, fusion.sensor), columns, (x, u), strict=True
        ):
            own.column = column
            own.place = next((n for n, part in enumerate(parts) if column in part.columns), -1)
            own.part = parts[own.place] if own.place >= 0 else None
            own.limit = unit * 2.0**63 if self.settings.arithmetic == "fixed" else _LARGEST_FLOAT
        fusion.channels = len(new.channels)
        before, self._pair = self._pair, [new.channels[column] for column in columns]
        if before != self._pair or not self._suits_rates():
            fusion.forget()
        changed, self._units = self._units != (x, u), (x, u)
        if fusion.fuser and changed:
            fusion.fuser.sums = self._sums(fusion.fuser.kernel, fusion.fuser.step)
        output = replace(new.floats, channels=self.value_names(new.channels, False), parts=())
        fusion.output = fusion.output if output == fusion.output else output

    def _suits_rates(self) -> bool:
        """Tell whether the taps in use still suit the sensors' rates."""
        fusion = self.operation
        if not (fuser := fusion.fuser):
            return True
        return all(
            part
            and (
                part.step == step
                if part.uniform
                else 1 / _OTHER_RATE < part.step / step < _OTHER_RATE
            )
            for part, step in [
                (fusion.position.part, fuser.step),
                (fusion.sensor.part, fuser.sensor.step),
            ]
        )

    def _new_fuser(self, step: float, sensor_step: float) -> engine.Fuser:
        if self._tuned and (part := self.operation.position.part):
            engine.check_rate(self._tuned.rate, step, part.uniform, "the position comes")
        kernel = self.kernel_at(SECOND / step)
        steps = step, sensor_step
        diagnosis = partial(diagnose, kernel, step, self.report)
        monitor = engine.ParityMonitor(kernel, steps, diagnosis, self.report)
        return engine.Fuser(kernel, steps, self._sums(kernel, step), monitor, self.report)

    def _sums(self, kernel: FusedKernel, step: float) -> engine.Sums:
        if self.settings.arithmetic == "fixed":
            return engine.FixedSums(kernel, step, self._units)
        return engine.FloatSums(kernel, step)
