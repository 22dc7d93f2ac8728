"""The Kalman filter of `pose_fusion`. It stands at the time of the last pose, which is past."""

import numpy as np

from slopeline.engine.native import Doubles, doubles, isfinite, nearest, sqrt
from slopeline.engine.pose_covariance import MOVING_STATES, PoseCovariance
from slopeline.engine.pose_noise import (
    ESTIMATE_HAS_DRIFTED,
    POSE_FITS,
    POSE_IS_ERRATIC,
    InnovationGate,
    NoiseLevels,
)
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
_HUBER_SIGMAS = 4.0  # beyond which an innovation pulls no harder
_STARTING_POSES = 2  # which give position and velocity, and so tell nothing of the noise
_READING, _INNOVATION, _SPEED, _SPARE = 0, 6, 13, 19  # places in the work array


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
    """Counts the poses that did not fit."""
    _initial: Floats
    _before: Strapdown
    _work: Floats

    def __init__(self, gravity: Floats, lever_arm: Floats) -> None:
        self.body, self._before, self.covariance = Strapdown(), Strapdown(), PoseCovariance()
        self._initial, self._work, self.surprises = np.zeros(STATE_SIZE), np.zeros(32), 0
        self._initial[AT_GRAVITY : AT_GRAVITY + 3] = gravity
        self._initial[AT_LEVER_ARM : AT_LEVER_ARM + 3] = lever_arm
        self._initial[AT_ORIENTATION] = self._initial[AT_MOUNTING] = 1.0
        self.position_gate = InnovationGate(0.003, 0.15)
        self.orientation_gate = InnovationGate(0.05, 0.3)
        self.forget()

    def forget(self) -> None:
        """Drop all that it has learned of the sensors."""
        self.body.state[:], self.poses = self._initial, 0
        self.covariance.reset(ERROR_STATES)
        self.linear = NoiseLevels(0.03, 1e-5, 0.05, 2e-3)
        self.angular = NoiseLevels(0.03, 2e-5, 0.005, 1e-4)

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
        body.time, body.sample, body.unseen, self.poses = time, imu.end - 1, 0.0, 0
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
                self.linear.imu * seconds + body.gap_variance(False),
                self.angular.imu * seconds + body.gap_variance(True),
            )
            body.unseen = 0.0

    def is_moving(self) -> bool:
        """Tell whether the body is surely moving, so that no two of its poses can be the same."""
        x = doubles(self.body.state, STATE_SIZE)
        return dot3(x, AT_VELOCITY, x, AT_VELOCITY) > 0.0025 + 9 * self._velocity_variance()

    def is_doubtful(self) -> bool:
        """Tell whether it has learned a calibration or a noise that a sound IMU rarely has."""
        x, initial = doubles(self.body.state, STATE_SIZE), doubles(self._initial, STATE_SIZE)
        return (
            distance3(x, AT_FORCE_BIAS, initial, AT_FORCE_BIAS) > 1.0
            or distance3(x, AT_RATE_BIAS, initial, AT_RATE_BIAS) > 0.1
            or distance3(x, AT_MOUNTING + 1, initial, AT_MOUNTING + 1) > 0.1
            or self.linear.imu > 0.02
            or self.angular.imu > 5e-4
        )

    def correct(self, imu: SampleRing, pose: Doubles, at: int, rate_noise: float) -> bool:
        """Take a pose of the state's own time, and tell whether both its parts were used.

        `rate_noise` is the variance of one sample of the gyro.
        """
        x, w = doubles(self.body.state, STATE_SIZE), doubles(self._work, 32)
        self.body.interpolate(imu, 0.0, w)
        self.body.calibrate(w)
        self.body.origin_velocity(w, w, _SPEED)
        rotate3(x, AT_ORIENTATION, w, _READING + 3, w, _SPEED + 3)
        _drop_noise(w, _SPEED, self._velocity_variance())
        _drop_noise(w, _SPEED + 3, 3 * rate_noise + 1e-4)
        for n in range(3):
            w[_INNOVATION + n] = pose[at + n] - x[AT_POSITION + n]
        rotation_between(x, AT_ORIENTATION, pose, at + 3, w, _INNOVATION + 3)
        has_orientation = self._passes(self.orientation_gate, self.angular, AT_ANGLE, 3)
        has_position = self._passes(self.position_gate, self.linear, AT_POSITION, 0)
        if has_orientation:
            self._measure(self.angular, AT_ANGLE, 3)
        if has_position:
            self._measure(self.linear, AT_POSITION, 0)
        self.poses += has_position and has_orientation
        self._apply_correction()
        return has_position and has_orientation

    def _velocity_variance(self) -> float:
        total: float = 0.0
        for n in range(3):
            total += self.covariance.measured_variance(AT_VELOCITY + n, 0.0)
        return total

    def _passes(self, gate: InnovationGate, noise: NoiseLevels, state: int, part: int) -> bool:
        """Judge the position or the orientation. If the estimate is at fault, loosen it."""
        w, at = doubles(self._work, 32), _INNOVATION + part
        square, coasted = dot3(w, at, w, at), (self.body.time - gate.accepted) / float(SECOND)
        variance: float = 0.0
        for n in range(3 if square > 0 else 0):
            speed = w[_SPEED + part + n]
            own = self.covariance.measured_variance(state + n, speed) + noise.variance(speed)
            variance += own * w[at + n] * w[at + n] / square
        verdict = gate.judge(w, at, variance, coasted)
        self.surprises += verdict != POSE_FITS
        if verdict == POSE_IS_ERRATIC:
            noise.pose = min(4 * noise.pose, square)
        elif verdict == ESTIMATE_HAS_DRIFTED:
            self.covariance.widen(state, square)
            noise.imu = min(4 * noise.imu, 1e4)
            if state == AT_POSITION:
                self.covariance.widen(AT_VELOCITY, 4 * square / (coasted * coasted))
        if verdict in (POSE_FITS, ESTIMATE_HAS_DRIFTED):
            gate.accepted = self.body.time
        return verdict in (POSE_FITS, ESTIMATE_HAS_DRIFTED)

    def _measure(self, noise: NoiseLevels, state: int, part: int) -> None:
        w, covariance = doubles(self._work, 32), self.covariance
        for n in range(3):
            speed = w[_SPEED + part + n]
            innovation = covariance.remaining(state + n, speed, w[_INNOVATION + part + n])
            predicted = covariance.measured_variance(state + n, speed)
            variance = predicted + noise.variance(speed)
            sigmas = innovation / sqrt(variance)
            excess = max(abs(sigmas) / _HUBER_SIGMAS, 1.0)
            covariance.update(state + n, speed, innovation, variance * excess)
            if self.poses >= _STARTING_POSES:
                noise.learn(n, sigmas / excess, predicted / variance, speed)

    def _apply_correction(self) -> None:
        x, w = doubles(self.body.state, STATE_SIZE), doubles(self._work, 32)
        change = doubles(self.covariance.correction, ERROR_STATES)
        total: float = 0.0
        for n in range(ERROR_STATES):
            x[n] += change[n]
            total += change[n]
            change[n] = 0.0
        if not (isfinite(total) and abs(total) < 1e12):
            self.forget()
            return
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
