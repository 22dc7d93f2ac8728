"""Learns the noise of a pose and of an IMU from the innovations: each pose less its prediction."""

import numpy as np

from slopeline.engine.native import doubles, sqrt
from slopeline.frame import Floats

_LEARNING_RATE = 0.03  # for each pose
_FIRST_LEARNING_RATE = 0.4
_FIRST_JITTER, _LEAST_JITTER, _MOST_JITTER = 1e-3, 1e-5, 0.03  # s


class NoiseLevels:
    """The noise of the position and the accelerometer, or of the orientation and the gyro.

    The levels follow the gradient of the innovations' likelihood. Innovations that are too large
    raise both, and ones that keep their sign move the blame from the pose to the IMU.
    """

    pose: float
    """The variance of one axis of a pose, in m² or rad²."""
    jitter: float
    """The variance of a pose's stamp, in s²."""
    imu: float
    """The variance that the velocity or the angle gains in a second."""
    _least_pose: float
    _least_imu: float
    _poses: int
    _past: Floats  # a fading sum of each axis's normalised innovations, with a variance of 1

    def __init__(self, pose: float, least_pose: float, imu: float, least_imu: float) -> None:
        """Take the first and the lowest levels, as standard deviations."""
        self.pose, self._least_pose = pose * pose, least_pose * least_pose
        self.imu, self._least_imu = imu * imu, least_imu * least_imu
        self.jitter, self._poses, self._past = _FIRST_JITTER * _FIRST_JITTER, 0, np.zeros(3)

    def variance(self, speed: float) -> float:
        """Return that of one axis of a pose, which changes at this rate."""
        return self.pose + self.jitter * speed * speed

    def learn(self, axis: int, innovation: float, gain: float, speed: float) -> None:
        """Take one axis's innovation, in standard deviations, and the Kalman gain that it met."""
        past = doubles(self._past, 3)
        self._poses += axis == 0
        share = max(gain / 2, 0.01)
        excess, persistence = innovation * innovation - 1, innovation * past[axis]
        past[axis] = (1 - share) * past[axis] + sqrt(share * (2 - share)) * innovation
        of_imu = persistence + sqrt(share) * excess
        of_pose = (1 - share) * excess - sqrt(share) * persistence
        rate = max(_FIRST_LEARNING_RATE / (1 + self._poses * self._poses / 1600.0), _LEARNING_RATE)
        own = self.pose / self.variance(speed)
        self.imu = min(max(self.imu * _factor(_LEARNING_RATE * of_imu), self._least_imu), 1e4)
        self.pose = min(max(self.pose * _factor(rate * own * of_pose), self._least_pose), 1e6)
        jitter = max(
            self.jitter * _factor(rate * (1 - own) * of_pose), _LEAST_JITTER * _LEAST_JITTER
        )
        self.jitter = min(jitter, _MOST_JITTER * _MOST_JITTER)


def _factor(change: float) -> float:
    """Return a positive factor for a relative change that is shared among three axes."""
    return max(1 + change / 3, 0.5)
