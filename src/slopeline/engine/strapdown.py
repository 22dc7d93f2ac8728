"""Dead reckoning: integrates an IMU's samples to a body's position, velocity and orientation."""

import numpy as np

from slopeline.engine.native import Doubles, doubles, sqrt
from slopeline.engine.rotation import cross3, multiply_quaternions, quaternion_of, rotate3
from slopeline.engine.sample_ring import SampleRing
from slopeline.frame import SECOND, Floats

# Where each part of the state starts. Its error, in the Kalman filter, has the same places.
AT_POSITION = 0  # m, of the pose's origin, in the world's frame
AT_VELOCITY = 3  # m/s, of the IMU, in the world's frame
AT_ANGLE = 6  # rad, in the world's frame; only an error, of the quaternion AT_ORIENTATION
AT_FORCE_BIAS = 9  # m/s², of the accelerometer, in the body's frame
AT_RATE_BIAS = 12  # rad/s, of the gyro, in the body's frame
AT_GRAVITY = 15  # m/s², in the world's frame, which is never quite level
AT_LEVER_ARM = 18  # m, from the pose's origin to the IMU, in the body's frame
AT_MISALIGNMENT = 21  # rad, in the body's frame; only an error, of the quaternion AT_MOUNTING
AT_DELAY = 24  # s by which the IMU's stamps are later than the pose's, for the same moment
ERROR_STATES = 25
AT_ORIENTATION = 25  # from the body's frame to the world's
AT_MOUNTING = 29  # from the IMU's frame, as its samples are stored, to the body's
STATE_SIZE = 33

# The mean reading between two samples may be off by:
_JOLT_SHARE = 0.15  # of their second difference, as a knock is too short to be sampled well,
_GAP_JERK = 15.0  # and so many m/s²
_GAP_ACCELERATION = 5.0  # or rad/s for each second of samples that are lost


class Strapdown:
    """A body's state at one time. A sample is a specific force in m/s² and a rate in rad/s."""

    state: Floats
    time: int
    """In nanoseconds of the IMU's stamps."""
    sample: int
    """The number of the last sample that is not later."""
    velocity_variance: float
    """What jolts and lost samples have added to it, in m²/s², since it was last cleared."""
    angle_variance: float
    """The same, in rad²."""
    _work: Floats

    def __init__(self) -> None:
        self.state, self._work = np.zeros(STATE_SIZE), np.zeros(20)
        self.time = self.sample = 0
        self.velocity_variance = self.angle_variance = 0.0

    def copy_from(self, other: "Strapdown") -> None:
        own, given = doubles(self.state, STATE_SIZE), doubles(other.state, STATE_SIZE)
        for n in range(STATE_SIZE):
            own[n] = given[n]
        self.time, self.sample = other.time, other.sample
        self.velocity_variance, self.angle_variance = other.velocity_variance, other.angle_variance

    def advance(self, imu: SampleRing, until: int, period: float) -> None:
        """Integrate up to a time that the samples have reached. They come every `period` s."""
        work = doubles(self._work, 20)
        while self.time < until:
            following = imu.time(self.sample + 1)
            stop = min(following, until)
            seconds = (stop - self.time) / float(SECOND)
            self._add_variances(imu, seconds, period)
            self.interpolate(imu, (stop - self.time) / 2.0, work)
            self.integrate(work, seconds)
            self.time = stop
            if stop == following:
                self.sample += 1

    def _add_variances(self, imu: SampleRing, seconds: float, period: float) -> None:
        """Allow for what happens between two samples, at a jolt or where they are far apart."""
        values, b = doubles(imu.values, imu.size), imu.place(self.sample)
        a, c = imu.place(max(self.sample - 1, imu.first)), imu.place(self.sample + 1)
        step = (imu.time(self.sample + 1) - imu.time(self.sample)) / float(SECOND)
        gap = max(step - 1.5 * period, 0.0)
        force = _JOLT_SHARE * _bend(values, a, b, c) + _GAP_JERK * gap
        rate = _JOLT_SHARE * _bend(values, a + 3, b + 3, c + 3) + _GAP_ACCELERATION * gap
        self.velocity_variance += force * force * step * seconds
        self.angle_variance += rate * rate * step * seconds

    def interpolate(self, imu: SampleRing, ahead: float, out: Doubles) -> None:
        """Write the IMU's reading at so many nanoseconds after `time`, before the next sample."""
        values, began = doubles(imu.values, imu.size), imu.time(self.sample)
        a, b, share = imu.place(self.sample), imu.place(self.sample), 0.0
        if self.time > began or ahead > 0:
            b = imu.place(self.sample + 1)
            share = (self.time - began + ahead) / (imu.time(self.sample + 1) - began)
        for n in range(6):
            out[n] = values[a + n] + share * (values[b + n] - values[a + n])

    def calibrate(self, reading: Doubles) -> None:
        """Turn a reading into the body's frame, and take the biases off it."""
        x = doubles(self.state, STATE_SIZE)
        rotate3(x, AT_MOUNTING, reading, 0, reading, 0)
        rotate3(x, AT_MOUNTING, reading, 3, reading, 3)
        for n in range(6):
            reading[n] -= x[AT_FORCE_BIAS + n]

    def integrate(self, reading: Doubles, seconds: float) -> None:
        """Take one step by the midpoint rule, with the mean reading over it, which it changes."""
        x, work = doubles(self.state, STATE_SIZE), doubles(self._work, 20)
        self.calibrate(reading)
        rotate3(x, AT_ORIENTATION, x, AT_LEVER_ARM, work, 6)
        quaternion_of(reading, 3, seconds / 2, work, 12)
        multiply_quaternions(x, AT_ORIENTATION, work, 12, x, AT_ORIENTATION)
        rotate3(x, AT_ORIENTATION, reading, 0, reading, 0)
        multiply_quaternions(x, AT_ORIENTATION, work, 12, x, AT_ORIENTATION)
        rotate3(x, AT_ORIENTATION, x, AT_LEVER_ARM, work, 9)
        for n in range(3):
            gained = (reading[n] + x[AT_GRAVITY + n]) * seconds
            swing = work[9 + n] - work[6 + n]
            x[AT_POSITION + n] += (x[AT_VELOCITY + n] + gained / 2) * seconds - swing
            x[AT_VELOCITY + n] += gained

    def origin_velocity(self, reading: Doubles, out: Doubles, k: int) -> None:
        """Write the velocity of the pose's origin, in the world, for a calibrated reading."""
        x = doubles(self.state, STATE_SIZE)
        cross3(reading, 3, x, AT_LEVER_ARM, out, k)
        rotate3(x, AT_ORIENTATION, out, k, out, k)
        for n in range(3):
            out[k + n] = x[AT_VELOCITY + n] - out[k + n]


def _bend(values: Doubles, a: int, b: int, c: int) -> float:
    """Return the length of the second difference of three vectors."""
    square: float = 0.0
    for n in range(3):
        difference = values[a + n] - 2 * values[b + n] + values[c + n]
        square += difference * difference
    return sqrt(square)
