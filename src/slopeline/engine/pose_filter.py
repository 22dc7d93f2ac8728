"""The Kalman filter of `pose_fusion`. It stands at the time of the last pose, which is past."""

from math import inf

import numpy as np

from slopeline.engine.native import Doubles, doubles, nearest, sqrt
from slopeline.engine.pose_covariance import MOVING_STATES, PoseCovariance
from slopeline.engine.pose_gate import (
    POSE_FITS,
    POSE_HAS_MOVED,
    POSE_IS_ERRATIC,
    POSE_IS_FAULTY,
    InnovationGate,
)
from slopeline.engine.pose_noise import NoiseLevels
from slopeline.engine.rotation import (
    distance3,
    dot3,
    multiply_quaternions,
    quaternion_of,
    rotate3,
    rotation_between,
)
from slopeline.engine.sample_ring import SampleRing
from slopeline.engine.strapdown import (
    AT_ANGLE,
    AT_DELAY,
    AT_FORCE_BIAS,
    AT_GRAVITY,
    AT_LEVER_ARM,
    AT_MISALIGNMENT,
    AT_MOUNTING,
    AT_ORIENTATION,
    AT_POSITION,
    AT_RATE_BIAS,
    AT_VELOCITY,
    ERROR_STATES,
    STATE_SIZE,
    Strapdown,
)
from slopeline.frame import SECOND, Floats

LONGEST_DELAY = 0.25  # s between the sensors' stamps, either way
LONGEST_PREDICTION = 50_000_000  # ns that one step of the covariance may span
SETTLING_POSES = 5  # that must fit, before the state can be used
_HUBER_SIGMAS = 4.0  # beyond which an innovation pulls no harder
_STARTING_POSES = 2  # which give position and velocity, and so tell nothing of the noise
_RATE_MEMORY = 0.5  # s, over which the motion must change to show a delay
_PATIENCE = 0.8  # of the longest coast, for which a pose that has jumped is rejected
# A tracker's smallest errors are smooth, so they would pass for motion that the IMU has missed.
_LEAST_POSITION_NOISE = 1e-4  # m
_LEAST_ANGLE_NOISE = 1e-3  # rad
_FLIP = 1.0  # rad
_DIVERGED = 1e16  # m²/s²
_INNOVATION, _RATES, _SPARE, _WORK = 6, 13, 22, 32  # places in the work array, and its size


class PoseFilter:
    """Estimates a `Strapdown` state from poses: each is a position in m and a unit quaternion."""

    body: Strapdown
    covariance: PoseCovariance
    linear: NoiseLevels
    angular: NoiseLevels
    position_gate: InnovationGate
    orientation_gate: InnovationGate
    poses: int
    """How many it has used since it last started."""
    surprises: int
    """Counts the times that it has had to give way to the poses."""
    jumps: int
    """Counts those in which it has followed a jump."""
    _initial: Floats
    _usual_rates: Floats  # a fading mean
    _before: Strapdown
    _work: Floats

    def __init__(self, gravity: Floats, lever_arm: Floats, max_coast: float) -> None:
        self.body, self._before, self.covariance = Strapdown(), Strapdown(), PoseCovariance()
        self._initial, self._work, self.surprises = np.zeros(STATE_SIZE), np.zeros(_WORK), 0
        self._usual_rates, self.jumps = np.zeros(MOVING_STATES), 0
        self._initial[AT_GRAVITY : AT_GRAVITY + 3] = gravity
        self._initial[AT_LEVER_ARM : AT_LEVER_ARM + 3] = lever_arm
        self._initial[AT_ORIENTATION] = self._initial[AT_MOUNTING] = 1.0
        self.position_gate = InnovationGate(0.003, 0.15, inf, _PATIENCE * max_coast)
        self.orientation_gate = InnovationGate(0.05, 0.3, _FLIP, _PATIENCE * max_coast)
        self.forget()

    def forget(self) -> None:
        """Drop all that it has learned of the sensors."""
        self.body.state[:], self.poses = self._initial, 0
        self.covariance.reset(ERROR_STATES)
        self.linear = NoiseLevels(0.03, _LEAST_POSITION_NOISE, 0.05, 2e-3)
        self.angular = NoiseLevels(0.03, _LEAST_ANGLE_NOISE, 0.005, 1e-4)

    def assume_delay(self, seconds: float) -> None:
        """Start afresh from another delay. It must `start` again."""
        self._initial[AT_DELAY] = seconds
        self.forget()

    def delay(self) -> int:
        """Return the nanoseconds to add to a pose's stamp, to put it among the IMU's."""
        return nearest(doubles(self.body.state, STATE_SIZE)[AT_DELAY] * SECOND)

    def calibration(self) -> tuple[float, Floats, Floats, Floats]:
        """Return the delay in s, both biases and the lever arm, as it has learned them."""
        state = self.body.state
        force, rate = np.split(state[AT_FORCE_BIAS:AT_GRAVITY], 2)
        return state.item(AT_DELAY), force, rate, state[AT_LEVER_ARM:AT_MISALIGNMENT]

    def start(self, imu: SampleRing, time: int, pose: Doubles, at: int) -> None:
        """Begin at a pose, whose time the IMU's samples must span. The calibration is kept."""
        body, x = self.body, doubles(self.body.state, STATE_SIZE)
        for n in range(3):
            x[AT_POSITION + n], x[AT_VELOCITY + n] = pose[at + n], 0.0
        for n in range(4):
            x[AT_ORIENTATION + n] = pose[at + 3 + n]
        body.time, body.sample, self.poses = time, imu.end - 1, 0
        while imu.time(body.sample) > time:
            body.sample -= 1
        self.covariance.reset(MOVING_STATES)
        self.position_gate.rejections = self.orientation_gate.rejections = 0
        self.position_gate.accepted = self.orientation_gate.accepted = time

    def predict(self, imu: SampleRing, until: int, period: float) -> None:
        """Move the state and its covariance on to a time that the IMU has reached."""
        body = self.body
        while body.time < until:
            self._before.copy_from(body)
            body.advance(imu, min(until, body.time + LONGEST_PREDICTION), period)
            seconds = (body.time - self._before.time) / float(SECOND)
            self.covariance.linearise(self._before, body, seconds)
            self.covariance.predict(
                seconds,
                self.linear.imu * seconds + body.velocity_variance,
                self.angular.imu * seconds + body.angle_variance,
            )
            body.velocity_variance = body.angle_variance = 0.0

    def is_moving(self) -> bool:
        """Tell whether the body is surely moving, so that no two of its poses can be the same."""
        x = doubles(self.body.state, STATE_SIZE)
        return dot3(x, AT_VELOCITY, x, AT_VELOCITY) > 0.0025 + 9 * self._velocity_variance()

    def doubt(self) -> float:
        """Return the largest ratio of a learned bias, turn or noise to what a sound IMU has."""
        x, initial = doubles(self.body.state, STATE_SIZE), doubles(self._initial, STATE_SIZE)
        return max(
            distance3(x, AT_FORCE_BIAS, initial, AT_FORCE_BIAS) / 1.0,
            distance3(x, AT_RATE_BIAS, initial, AT_RATE_BIAS) / 0.1,
            distance3(x, AT_MOUNTING + 1, initial, AT_MOUNTING + 1) / 0.1,
            sqrt(self.linear.imu) / 0.14,
            sqrt(self.angular.imu) / 0.022,
            self.surprises / 1.5,
        )

    def correct(self, imu: SampleRing, pose: Doubles, at: int, rate_noise: float) -> bool:
        """Take a pose of the state's own time, and tell whether both its parts were used.

        `rate_noise` is the variance of one sample of the gyro.
        """
        x, w = doubles(self.body.state, STATE_SIZE), doubles(self._work, _WORK)
        self._find_rates(imu, rate_noise, _RATES)
        self.covariance.holds_delay = not self._is_excited(rate_noise)
        for n in range(3):
            w[_INNOVATION + n] = pose[at + n] - x[AT_POSITION + n]
        rotation_between(x, AT_ORIENTATION, pose, at + 3, w, _INNOVATION + 3)
        has_orientation = self._passes(self.orientation_gate, self.angular, AT_ANGLE, 3)
        has_position = self._passes(self.position_gate, self.linear, AT_POSITION, 0)
        if has_orientation:
            self._measure(self.angular, AT_ANGLE, 3)
        if has_position:
            self._measure(self.linear, AT_POSITION, 0)
        self._apply_correction()
        self._find_rates(imu, rate_noise, _SPARE)
        for n in range(MOVING_STATES):
            w[_SPARE + n] -= w[_RATES + n]
        self.covariance.follow_rates(w, _SPARE)
        if has_position and has_orientation:
            self.poses += 1
        elif self.poses < SETTLING_POSES:  # the earlier ones are as likely to be at fault
            self.poses = 0
        if not abs(dot3(x, AT_VELOCITY, x, AT_VELOCITY) + x[AT_DELAY]) < _DIVERGED:
            self.forget()
        return has_position and has_orientation

    def _find_rates(self, imu: SampleRing, rate_noise: float, at: int) -> None:
        """Write how fast each moving state changes, which is how a delay shows in it."""
        x, w = doubles(self.body.state, STATE_SIZE), doubles(self._work, _WORK)
        self.body.interpolate(imu, 0.0, w)
        self.body.calibrate(w)
        self.body.origin_velocity(w, w, at + AT_POSITION)
        rotate3(x, AT_ORIENTATION, w, 0, w, at + AT_VELOCITY)
        rotate3(x, AT_ORIENTATION, w, 3, w, at + AT_ANGLE)
        for n in range(3):
            w[at + AT_VELOCITY + n] += x[AT_GRAVITY + n]
        _drop_noise(w, at + AT_ANGLE, 3 * rate_noise)

    def _is_excited(self, rate_noise: float) -> bool:
        """Tell whether the motion changes by more than noise. If not, the delay would wander."""
        w, usual = doubles(self._work, _WORK), doubles(self._usual_rates, MOVING_STATES)
        seconds = (self.body.time - self.orientation_gate.accepted) / float(SECOND)
        weight = seconds / (seconds + _RATE_MEMORY) if self.poses > _STARTING_POSES else 1.0
        for n in range(MOVING_STATES):
            usual[n] += weight * (w[_RATES + n] - usual[n])
        linear = distance3(w, _RATES + AT_POSITION, usual, AT_POSITION)
        angular = distance3(w, _RATES + AT_ANGLE, usual, AT_ANGLE)
        return linear > 0.02 + 4 * sqrt(self._velocity_variance()) or (
            angular > 0.03 + 6 * sqrt(rate_noise)
        )

    def _velocity_variance(self) -> float:
        total: float = 0.0
        for n in range(3):
            total += self.covariance.measured_variance(AT_VELOCITY + n, 0.0)
        return total

    def _passes(self, gate: InnovationGate, noise: NoiseLevels, state: int, part: int) -> bool:
        """Judge the position or the orientation. If the estimate is at fault, loosen it."""
        w, at = doubles(self._work, _WORK), _INNOVATION + part
        square, coasted = dot3(w, at, w, at), (self.body.time - gate.accepted) / float(SECOND)
        variance: float = 0.0
        for n in range(3 if square > 0 else 0):
            speed = w[_RATES + state + n]
            own = self.covariance.measured_variance(state + n, speed) + noise.variance(speed)
            variance += own * w[at + n] * w[at + n] / square
        verdict = gate.judge(w, at, sqrt(variance), coasted)
        if verdict == POSE_FITS:
            gate.accepted = self.body.time
            return True
        self.surprises += verdict != POSE_IS_FAULTY or self.poses < SETTLING_POSES
        if self.poses < SETTLING_POSES:
            noise.pose = max(noise.pose, square / 4 if state == AT_POSITION else 0.01)
        elif verdict == POSE_IS_ERRATIC:
            noise.pose = max(min(4 * noise.pose, square), noise.pose)
        if verdict >= POSE_IS_FAULTY:
            return False
        if verdict == POSE_HAS_MOVED:
            self.covariance.widen(state, 100 * square)
            self.jumps += 1
        else:
            self.covariance.widen(state, square)
            noise.imu = min(4 * noise.imu, 1e4)
            self.covariance.widen(AT_VELOCITY, 0.0 if part else 4 * square / (coasted * coasted))
        gate.accepted = self.body.time
        return True

    def _measure(self, noise: NoiseLevels, state: int, part: int) -> None:
        w, covariance = doubles(self._work, _WORK), self.covariance
        for n in range(3):
            speed = w[_RATES + state + n]
            innovation = covariance.remaining(state + n, speed, w[_INNOVATION + part + n])
            predicted = covariance.measured_variance(state + n, speed)
            variance = predicted + noise.variance(speed)
            sigmas = innovation / sqrt(variance)
            excess = max(abs(sigmas) / _HUBER_SIGMAS, 1.0)
            covariance.update(state + n, speed, innovation, variance * excess)
            if self.poses >= _STARTING_POSES:
                noise.learn(n, sigmas / excess, predicted / variance, speed)

    def _apply_correction(self) -> None:
        x, w = doubles(self.body.state, STATE_SIZE), doubles(self._work, _WORK)
        change = doubles(self.covariance.correction, ERROR_STATES)
        for n in range(ERROR_STATES):
            x[n] += change[n]
            change[n] = 0.0
        quaternion_of(x, AT_ANGLE, 1.0, w, _SPARE)
        multiply_quaternions(w, _SPARE, x, AT_ORIENTATION, x, AT_ORIENTATION)
        quaternion_of(x, AT_MISALIGNMENT, 1.0, w, _SPARE)
        multiply_quaternions(w, _SPARE, x, AT_MOUNTING, x, AT_MOUNTING)
        for n in range(3):
            x[AT_ANGLE + n] = x[AT_MISALIGNMENT + n] = 0.0
        x[AT_DELAY] = min(max(x[AT_DELAY], -LONGEST_DELAY), LONGEST_DELAY)


def _drop_noise(vector: Doubles, at: int, variance: float) -> None:
    """Shrink a rate that may be only noise to zero, as noise must not pass for a sign of delay."""
    square = dot3(vector, at, vector, at)
    factor = 1 - 4 * variance / square if square > 4 * variance else 0.0
    for n in range(3):
        vector[at + n] *= factor
