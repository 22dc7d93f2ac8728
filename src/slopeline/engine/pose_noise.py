"""Learns the noise of a pose and of an IMU, and tells a pose's faults from the estimate's.

Both work on the innovation: a position or an orientation less its prediction, on three axes.
"""

import numpy as np

from slopeline.engine.native import Doubles, doubles, sqrt
from slopeline.engine.rotation import distance3, dot3
from slopeline.frame import Floats

POSE_FITS, POSE_IS_FAULTY, POSE_IS_ERRATIC, ESTIMATE_HAS_DRIFTED = 0, 1, 2, 3

_LEARNING_RATE = 0.03  # for each pose
_FIRST_LEARNING_RATE = 0.4
_FIRST_JITTER, _LEAST_JITTER, _MOST_JITTER = 1e-3, 1e-5, 0.03  # s
_GATE_SIGMAS = 7.0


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
        jitter = max(self.jitter * _factor(rate * (1 - own) * of_pose), _LEAST_JITTER**2)
        self.jitter = min(jitter, _MOST_JITTER**2)


def _factor(change: float) -> float:
    """Return a positive factor for a relative change that is shared among three axes."""
    return max(1 + change / 3, 0.5)


class InnovationGate:
    """Rejects a position or an orientation that jumps, for as long as it stays where it jumped to.

    An innovation that grows smoothly is the estimate's fault, as after a shock that the IMU clipped.
    """

    accepted: int
    """The time of the last pose that passed, in nanoseconds."""
    rejections: int
    """In a row."""
    _least: float
    _growth: float
    _erratic: int  # rejections in a row that were far from the one before
    _seen: Floats  # the first rejected innovation, and the latest

    def __init__(self, least: float, growth: float) -> None:
        """Let anything pass that is under `least`, plus `growth` for each second of coasting."""
        self._least, self._growth, self._seen = least, growth, np.zeros(6)
        self.accepted = self.rejections = self._erratic = 0

    def judge(self, innovation: Doubles, at: int, variance: float, coasted: float) -> int:
        """Return the verdict on an innovation, which has this variance along its direction."""
        seen, size = doubles(self._seen, 6), sqrt(dot3(innovation, at, innovation, at))
        stays: bool = self.rejections > 0 and distance3(innovation, at, seen, 3) < size / 2
        limit = self._least + _GATE_SIGMAS * sqrt(variance)
        if size < self._least or (size < limit + self._growth * coasted and not stays):
            self.rejections = 0
            return POSE_FITS
        self._erratic = 0 if stays or not self.rejections else self._erratic + 1
        for n in range(3):
            seen[3 + n] = innovation[at + n]
            if not self.rejections or self._erratic > 2:
                seen[n] = innovation[at + n]
        self.rejections += 1
        if stays and distance3(innovation, at, seen, 0) > sqrt(dot3(seen, 0, seen, 0)):
            self.rejections = 0
            return ESTIMATE_HAS_DRIFTED
        return POSE_IS_ERRATIC if self._erratic > 2 else POSE_IS_FAULTY
