from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from slopeline import engine
from slopeline.block import Block, Output
from slopeline.block.standard import Standard, Upstream
from slopeline.errors import SettingError, log, suggest
from slopeline.frame import SECOND, STD, Floats, Frame, Ints, Stream
from slopeline.tuning.pose_mismatch import AXES, GRAVITY, Comparison
from slopeline_blocks._shared.pose_inputs import PoseInputs
from slopeline_blocks._shared.pose_settings import (
    IMU_KEYS,
    POSE_KEYS,
    PoseSettings,
    given_names,
    setup_of,
    usual_names,
)

_VECTORS = "position", "velocity", "acceleration", "angular_velocity"
_VALUES = (*(f"{v}.{a}" for v in _VECTORS for a in "xyz"), *(f"orientation.{a}" for a in "wxyz"))
_FEWEST_SAMPLES = 10  # of each sensor, to compare them


class PoseFusion(Block, Standard):
    """A late pose with an IMU: the present state of a rigid body, at each of the IMU's samples.

    It gives position.x, velocity.x and acceleration.x in the world's frame with gravity removed,
    angular_velocity.x in the body's, the same for y and z, and orientation.w to orientation.z. It
    learns the biases, the noise and the delay between the sensors.
    """

    class Settings(PoseSettings):
        pass

    settings: Settings
    takes_late_channels = True

    def setup(self) -> None:
        s = self.settings
        self.lead = s.lead
        self._setup = setup = setup_of(s)
        self._names = {key: given_names(s, key) for key in (*POSE_KEYS, *IMU_KEYS)}
        self._found: set[str] = set()  # the keys whose channels a stream has had
        self._prefixes = dict.fromkeys(self._names, "")  # of each one's channels: its input's name
        self._output = Stream(_VALUES + tuple(name + STD for name in _VALUES if s.uncertainty))
        latency, lead, coast = (round(t * SECOND) for t in (s.latency, s.lead, s.max_coast))
        self.operation = engine.PoseFusion(
            engine.PoseFilter(-GRAVITY * AXES[s.up], setup.lever_arm, s.max_coast),
            engine.PoseQueue(setup.position_unit, latency, self.report),
            np.array([setup.mounting * setup.acceleration_unit, setup.mounting * setup.rate_unit]),
            (latency, lead, coast),
            self._diagnose,
            self.report,
        )

    def check_inputs(self, inputs: Sequence[str]) -> None:
        self._sensor_inputs(inputs)

    def _sensor_inputs(self, inputs: Sequence[str]) -> tuple[str, str]:
        """Return the pose's input and the IMU's, which may be the same."""
        if len(inputs) == 1:
            return inputs[0], inputs[0]
        if len(inputs) > 2:
            raise SettingError("input", "takes two at most: the pose's, and the IMU's.")
        pose, imu = self._input_of(POSE_KEYS, inputs), self._input_of(IMU_KEYS, inputs)
        pose = pose or next(each for each in inputs if each != imu)
        imu = imu or next(each for each in inputs if each != pose)
        if pose == imu:
            raise SettingError("input", f"both sensors are in {pose!r}. Remove the other input.")
        return pose, imu

    def _input_of(self, keys: Sequence[str], inputs: Sequence[str]) -> str | None:
        """Return the input that these settings name, if they name one."""
        found = None
        for key, name in [(each, name) for each in keys for name in self._names[each]]:
            if (own := name.partition(".")[0]) not in inputs:
                example = f"{inputs[key in IMU_KEYS]}.{name}"
                raise SettingError(key, f"{name!r} must begin with its input, like {example}.")
            if found not in (None, own):
                both = " and ".join(f"`{each}`" for each in keys)
                raise SettingError(key, f"{both} must come from one input. Join them before it.")
            found = own
        return found

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        self._inputs = pose, imu = self._sensor_inputs(list(inputs))
        self.operation.poses.is_live = not inputs[pose].recorded
        if pose != imu:
            self._prefixes = {key: f"{pose if key in POSE_KEYS else imu}." for key in self._names}

    def own_inlets(
        self, target: engine.Vertex, sources: Mapping[str, Sequence[str]]
    ) -> dict[str, engine.Inlet]:
        pose, imu = self._inputs
        can_wait = not (self.operation.poses.is_live or set(sources[pose]) & set(sources[imu]))
        finders = partial(self._columns, POSE_KEYS), partial(self._columns, IMU_KEYS)
        inputs = PoseInputs(self.operation, target, finders, can_wait)
        return {name: inputs.inlet(name == pose, name == imu) for name in sources}

    def _columns(self, keys: Sequence[str], stream: Stream) -> list[int]:
        """Find a sensor's channels. The first whole stream must have them; later, one may be -1."""
        columns = []
        for key in keys:
            channels = [self._prefixes[key] + name for name in stream.channels]
            if stream.incomplete and not self._names[key]:
                columns += [-1] * (4 if key == "orientation" else 3)
                continue
            names = self._names[key] = self._names[key] or usual_names(key, channels)
            if not (absent := [name for name in names if name not in channels]):
                self._found.add(key)
            elif key not in self._found and not stream.incomplete:
                problem = f"the input has no channel {absent[0]!r}. {suggest(absent[0], channels)}"
                raise SettingError(key, problem)
            columns += [-1 if name in absent else channels.index(name) for name in names]
        return columns

    def process(self, frame: Frame) -> Output:
        stream = frame.stream
        if (stream.step, stream.uniform) != (self._output.step, self._output.uniform):
            self._output = replace(self._output, step=stream.step, uniform=stream.uniform)
        columns = self._columns(IMU_KEYS, stream)
        self.operation.read_from(columns, len(stream.channels), self._output)
        return self.operation.feed(frame)

    def sole_operation(self) -> engine.Operation | None:
        return self.operation if type(self).process is PoseFusion.process else None

    def outputs(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        return self._output.channels

    def finish(self) -> None:
        if self.operation.kalman.poses > _FEWEST_SAMPLES:
            delay, *vectors = self.operation.kalman.calibration()
            force, rate, arm = (", ".join(f"{x:.3f}" for x in each) for each in vectors)
            log.info(
                "%s: the IMU's stamps are %.1f ms %s than the pose's. Its biases are [%s] m/s² and "
                "[%s] rad/s, and its `lever_arm` is [%s].",
                *(self.name, abs(delay) * 1000, "later" if delay > 0 else "earlier"),
                *(force, rate, arm),
            )

    def summary(self, inputs: Sequence[str]) -> str:
        s, (pose, imu) = self.settings, self._sensor_inputs(inputs)
        ahead = f"{s.lead * 1000:g} ms ahead" if s.lead else "with no delay"
        return (
            f"A dash: {self.name} learns its gains as it runs, so it has no fixed response. It "
            f"gives a row for each IMU sample of {imu}, {ahead}, from the poses of {pose} that are "
            f"at least {s.latency * 1000:g} ms old (`latency`). After {s.max_coast:g} s without a "
            "pose its values are missing. `uncertainty: true` gives their expected errors."
        )

    def _diagnose(self, poses: tuple[Ints, Floats], imu: tuple[Ints, Floats]) -> float:
        """Warn of a wrong axis, sign or unit. Return the delay if all is well, and else NaN."""
        if min(len(poses[0]), len(imu[0])) < _FEWEST_SAMPLES:
            return np.nan
        pose_t, imu_t = ((t - imu[0][0]) / SECOND for t in (poses[0], imu[0]))
        both = Comparison(self._setup, pose_t, poses[1], imu_t, imu[1])
        found = both.cures(self.operation.kalman.delay() / SECOND)
        for sensor, cures in found.items():
            if cures:
                self.report(
                    f"{sensor}_mismatches",
                    f"the {sensor} disagrees with the pose, so do not trust the output. It would "
                    f"agree if {'; or if '.join(cures)}.",
                )
        return np.nan if any(found.values()) else both.delay
