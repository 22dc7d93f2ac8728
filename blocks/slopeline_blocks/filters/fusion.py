from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import LEAD, UNCERTAINTY, Resolution
from slopeline.block.standard import Upstream
from slopeline.errors import ConfigError, SettingError
from slopeline.formats.fused_file import FusedFile, read_fused_file
from slopeline.frame import SECOND, Frame, Part, Stream
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION
from slopeline.kernels.fused import BIAS, STATES, FusedKernel, for_bandwidth
from slopeline.kernels.fused_response import fused_transfer
from slopeline.kernels.options import Arithmetic
from slopeline.kernels.transfer import Transfer
from slopeline.tuning.mismatch import diagnose
from slopeline_blocks._shared.filter_block import FilterBlock
from slopeline_blocks._shared.sensor_pair import awaited, find_pair, find_sensor

_KINDS = "acceleration", "velocity", "command"
_OTHER_RATE = 1.3  # a stream whose step changes by this factor gets new taps
_LARGEST_FLOAT = 1e36  # above this lie the marks for "no data"


class Fusion(FilterBlock):
    """A position with an accelerometer, a gyro or the commanded torque, each at its own rate.

    The position x gives x.position, x.velocity, x.acceleration and the second sensor's x.bias, at
    each sample of either; with a `latency`, only at the second's, and with a `command`, only at the
    position's. They are missing for the first 1 / bandwidth seconds.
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
        command: str | None = Field(
            None,
            description="In its place, the commanded torque or current. It needs a `kernel` from "
            "`pipeline tune --command`.",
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
        latency: float | None = Field(
            None,
            ge=0,
            le=10,
            description="Seconds by which the position may come late. The row for time t then "
            "uses the positions stamped up to t less this, and waits for none.",
        )
        lead: float | None = LEAD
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
        if len(kinds := [kind for kind in _KINDS if getattr(s, kind)]) > 1:
            raise SettingError(kinds[1], "only one second sensor can be fused. Remove one.")
        if s.command and not s.kernel:
            raise SettingError(
                "command",
                "its gain must be learnt. Run `pipeline tune --command`, and give its file as "
                "`kernel`, in place of `bandwidth`.",
            )
        if s.uncertainty and s.latency is not None:
            raise SettingError("uncertainty", "cannot be measured with a `latency`. Remove one.")
        self._kind = kinds[0] if kinds else None
        self._names = s.position, s.velocity or s.acceleration or s.command
        self._tuned = self._read(s.kernel) if s.kernel else None
        self._pair: list[str] = []  # the two channels that were found
        self._units = 0.0, 0.0
        self._inputs: list[str] = []  # if it waits for none of them
        self._is_sifted = False  # whether it gets the rows of one sensor only
        latency = -1 if s.latency is None else round(s.latency * SECOND)
        self.operation = engine.Fusion(self._new_fuser, self.report, latency)

    def _read(self, path: Path) -> FusedFile:
        try:
            tuned = read_fused_file(path)
        except ConfigError as error:
            raise SettingError("kernel", str(error)) from None
        kind, lead = tuned.kernel.kind, round(tuned.kernel.lead / tuned.rate, 9)
        if self._kind not in (None, kind):
            what = "a command" if kind == "command" else f"a sensor of {kind}"
            raise SettingError("kernel", f"{path} is for {what}. Name it as `{kind}`.")
        if lead and self.settings.lead is not None and abs(self.lead - lead) > 1e-9:
            raise SettingError("lead", f"{path} is tuned for {lead:g} s. Remove it, or tune again.")
        self._kind, self.needs_rate, self.lead = kind, tuned.rate, lead or self.lead
        self._names = self._names[0] or tuned.columns[0], self._names[1] or tuned.columns[1]
        return tuned

    @property
    def measures(self) -> int | None:
        """Which derivative the second sensor gives, once that is known."""
        return None if self._kind is None else 1 if self._kind == "velocity" else 2

    def kernel_at(self, rate: float) -> FusedKernel:
        """Return the kernel for this rate of the position, in Hz."""
        if self._tuned:
            kernel, rate = self._tuned.kernel, self._tuned.rate
        else:
            assert self.settings.bandwidth
            kernel = for_bandwidth(self.measures or 2, self.settings.bandwidth, rate)
        if kernel.ahead or not self.lead:
            return kernel
        if self.lead * rate > kernel.length:
            window = f"{kernel.length / rate:.3g} s"
            raise SettingError("lead", f"is longer than the window, {window}. Give it in seconds.")
        return kernel.predicting(self.lead * rate)

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        if len(inputs) > 1 and (self.settings.latency is not None or self._kind == "command"):
            self._inputs, self.takes_late_channels = list(inputs), True
            for each in inputs.values():
                each.sift = self._sift

    def _sift(self, frame: Frame) -> Frame | None:
        """Set aside the samples that are not waited for, and return the rows to be given."""
        self._is_sifted = True
        try:
            self.follow(frame)
        except SettingError:
            # With every input there, it is raised again in the block's own turn.
            return None if frame.stream.incomplete else frame
        rows = self.operation.set_aside(frame)
        if rows is not None and not self.operation.output.channels:
            self.operation.feed(rows)  # they have no name until the position comes
            return None
        return rows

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
        kernel, latency = self.kernel_at(rate), self.settings.latency or 0.0
        return {STATES[n]: fused_transfer(kernel, n, rate, latency) for n in range(BIAS)}

    def can_split(self, stream: Stream) -> bool:
        return False

    def value_names(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        name = self._find(channels)[0]
        return tuple(f"{name}.{state}" for state in STATES) if name else ()

    def _find(self, channels: tuple[str, ...]) -> tuple[str, str]:
        """Return both channels' names, of which one may be awaited, or be unknown and empty."""
        expected = channels + awaited(channels, self._names, self._inputs)
        if not self._names[0] and expected == channels and awaited(channels, ["?"], self._inputs):
            return "", channels[find_sensor(channels, self._names[1], self._kind)[1]]
        columns, self._kind = find_pair(expected, *self._names, self._kind)
        return expected[columns[0]], expected[columns[1]]

    def estimand(self, output: str) -> tuple[str, int] | None:
        name, _, state = output.rpartition(".")
        return None if state == STATES[BIAS] else (name, STATES.index(state))

    def adopt(self, old: Stream, new: Stream) -> None:
        fusion, default = self.operation, self.settings.resolution or DEFAULT_RESOLUTION
        pair = list(self._find(new.channels))
        columns = [new.channels.index(name) if name in new.channels else -1 for name in pair]
        parts = new.parts or (Part(tuple(columns), new.step, new.uniform),)
        x, u = (abs(new.scale[at]) if new.scale and at >= 0 else default for at in columns)
        for own, column, unit in zip(
            (fusion.position, fusion.sensor), columns, (x, u), strict=True
        ):
            own.column = column
            own.place = next((n for n, part in enumerate(parts) if column in part.columns), -1)
            own.part = parts[own.place] if own.place >= 0 else None
            own.limit = unit * 2.0**63 if self.settings.arithmetic == "fixed" else _LARGEST_FLOAT
        is_late = self.settings.latency is not None
        is_apart = fusion.position.place != fusion.sensor.place
        fusion.holds_command = self._kind == "command" and is_apart and not is_late
        if fusion.holds_command:
            fusion.sensor.part = fusion.position.part
        fusion.channels = len(new.channels)
        before, self._pair = self._pair, pair
        if (all(before) and before != self._pair) or not self._suits_rates():
            fusion.forget()
        changed, self._units = self._units != (x, u), (x, u)
        if fusion.fuser and changed:
            fusion.fuser.sums = self._sums(fusion.fuser.kernel, fusion.fuser.step)
        output = replace(new.floats, channels=self.value_names(new.channels, False), parts=())
        if self._is_sifted and (own_rows := (fusion.sensor if is_late else fusion.position).part):
            output = Stream(output.channels, own_rows.step, own_rows.uniform)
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
        part = self.operation.position.part
        assert part
        if self._tuned:
            engine.check_rate(self._tuned.rate, step, part.uniform, "the position comes")
        kernel = self.kernel_at(SECOND / step)
        steps = step, sensor_step
        diagnosis = partial(diagnose, kernel, step, self.report)
        monitor = engine.ParityMonitor(kernel, steps, diagnosis, self.report)
        sums = self._sums(kernel, step)
        return engine.Fuser(kernel, steps, part.uniform, sums, monitor, self.report)

    def _sums(self, kernel: FusedKernel, step: float) -> engine.Sums:
        if self.settings.arithmetic == "fixed":
            return engine.FixedSums(kernel, step, self._units)
        return engine.FloatSums(kernel, step)
