"""The row that `pose_fusion` gives: the newest state, predicted ahead, and its expected errors."""

import numpy as np

from slopeline.engine.imu_trend import SHORTEST_SMOOTHING, ImuTrend
from slopeline.engine.native import Doubles, doubles, sqrt
from slopeline.engine.pose_covariance import MOVING_STATES
from slopeline.engine.pose_filter import PoseFilter
from slopeline.engine.rotation import cross3, dot3, rotate3, rotation_matrix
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

# A row has position, velocity, acceleration, angular velocity and a quaternion, in that order.
POSE_OUTPUTS = 16
_OUT_VELOCITY, _OUT_ACCELERATION, _OUT_RATE, _OUT_ORIENTATION = 3, 6, 9, 12


class PoseOutput:
    """Writes rows. It predicts along the `ImuTrend`, which is exact at a constant jerk."""

    _ahead: Strapdown
    _reading: Floats  # calibrated, at the row's time
    _work: Floats
    _weights: Floats

    def __init__(self) -> None:
        self._ahead, self._reading = Strapdown(), np.zeros(6)
        self._work, self._weights = np.zeros(24), np.zeros(ERROR_STATES)

    def write(self, now: Strapdown, trend: ImuTrend, lead: float, out: Doubles, at: int) -> None:
        """Write the state `lead` seconds after `now`. The row must hold the IMU's last sample."""
        body, reading, w = self._ahead, doubles(self._reading, 6), doubles(self._work, 24)
        level, slope = doubles(trend.level, 6), doubles(trend.slope, 6)
        x = doubles(body.state, STATE_SIZE)
        body.copy_from(now)
        for n in range(6):
            w[n] = level[n] + slope[n] * lead / 2
            reading[n] = out[at + n] + slope[n] * lead
        if lead > 0:
            body.integrate(w, lead)
        body.calibrate(reading)
        body.origin_velocity(reading, out, at + _OUT_VELOCITY)
        cross3(reading, 3, x, AT_LEVER_ARM, w, 0)
        cross3(reading, 3, w, 0, w, 0)  # centripetal
        rotate3(x, AT_MOUNTING, slope, 3, w, 3)
        cross3(w, 3, x, AT_LEVER_ARM, w, 3)  # tangential
        for n in range(3):
            w[n] = reading[n] - w[n] - w[3 + n]
        rotate3(x, AT_ORIENTATION, w, 0, w, 0)
        for n in range(3):
            out[at + n] = x[AT_POSITION + n]
            out[at + _OUT_ACCELERATION + n] = w[n] + x[AT_GRAVITY + n]
            out[at + _OUT_RATE + n] = reading[3 + n]
        for n in range(4):
            out[at + _OUT_ORIENTATION + n] = x[AT_ORIENTATION + n]

    def write_errors(
        self, kalman: PoseFilter, trend: ImuTrend, lead: float, out: Doubles, at: int
    ) -> None:
        """Add the standard deviation of each value, after the row that `write` has just made."""
        body, covariance = self._ahead, kalman.covariance
        x, reading = doubles(body.state, STATE_SIZE), doubles(self._reading, 6)
        w, h = doubles(self._work, 24), doubles(self._weights, ERROR_STATES)
        axes, force, unit, turned, row = 0, 9, 12, 15, 18  # places in w
        seconds = (body.time - kalman.body.time) / float(SECOND) + lead
        covariance.linearise(kalman.body, body, seconds)
        rotation_matrix(x, AT_ORIENTATION, w, axes)
        rotate3(x, AT_ORIENTATION, reading, 0, w, force)
        of_velocity = kalman.linear.imu * seconds + body.velocity_variance
        of_angle = kalman.angular.imu * seconds + body.angle_variance
        arm = dot3(x, AT_LEVER_ARM, x, AT_LEVER_ARM)
        swing = arm * trend.mean_noise(3)  # the gyro's noise, as a velocity of the origin
        of_force = max(trend.mean_noise(0), trend.mean_miss(0))
        of_force += swing / (4 * SHORTEST_SMOOTHING * SHORTEST_SMOOTHING)
        of_rate = max(trend.mean_noise(3), trend.mean_miss(3))
        to, angle = at + POSE_OUTPUTS, 0.0
        for i in range(3):
            for n in range(3):
                w[unit + n], w[row + n] = 1.0 if n == i else 0.0, w[axes + 3 * n + i]

            self._carry(kalman, AT_POSITION + i, out[at + _OUT_VELOCITY + i])
            own = of_velocity * seconds * seconds / 3 + of_force * lead * lead * lead * lead / 72
            out[to + i] = sqrt(covariance.variance_of(h) + own)

            self._carry(kalman, AT_VELOCITY + i, out[at + _OUT_ACCELERATION + i])
            cross3(reading, 3, w, row, w, turned)
            for n in range(3):
                h[AT_LEVER_ARM + n] += w[turned + n]
            own = of_velocity + swing + of_force * lead * lead / 6
            out[to + _OUT_VELOCITY + i] = sqrt(covariance.variance_of(h) + own)

            self._carry(kalman, -1, 0.0)
            cross3(w, force, w, unit, h, AT_ANGLE)
            cross3(reading, 0, w, row, h, AT_MISALIGNMENT)
            for n in range(3):
                h[AT_FORCE_BIAS + n] = -w[row + n]
            h[AT_GRAVITY + i] = 1.0
            out[to + _OUT_ACCELERATION + i] = sqrt(covariance.variance_of(h) + of_force)

            self._carry(kalman, -1, 0.0)
            cross3(reading, 3, w, unit, h, AT_MISALIGNMENT)
            h[AT_RATE_BIAS + i] = -1.0
            out[to + _OUT_RATE + i] = sqrt(covariance.variance_of(h) + of_rate)

            rotate3(x, AT_ORIENTATION, reading, 3, w, turned)
            self._carry(kalman, AT_ANGLE + i, w[turned + i])
            angle += (covariance.variance_of(h) + of_angle + of_rate * lead * lead / 6) / 3
        for n in range(4):
            part = x[AT_ORIENTATION + n]
            out[to + _OUT_ORIENTATION + n] = sqrt(angle * max(1 - part * part, angle)) / 2

    def _carry(self, kalman: PoseFilter, state: int, speed: float) -> None:
        """Set the weights to how a state that changes at `speed` depends on the filter's errors.

        For the state -1, clear them.
        """
        h = doubles(self._weights, ERROR_STATES)
        f = doubles(kalman.covariance.transition, MOVING_STATES * ERROR_STATES)
        for n in range(ERROR_STATES):
            h[n] = f[state * ERROR_STATES + n] if state >= 0 else 0.0
        h[AT_DELAY] = speed if kalman.delay() > 0 else 0.0
