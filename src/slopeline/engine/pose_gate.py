"""Tells a fault of a position or an orientation from a fault of its prediction."""

import numpy as np

from slopeline.engine.native import Doubles, doubles, sqrt
from slopeline.engine.rotation import distance3, dot3
from slopeline.frame import Floats

# The verdicts. The pose is used after the first three.
POSE_FITS = 0
POSE_HAS_MOVED = 1  # it has stayed where it jumped to, so the estimate must jump too
ESTIMATE_HAS_DRIFTED = 2  # the innovation keeps growing, as after a shock that the IMU clipped
POSE_IS_FAULTY = 3
POSE_IS_ERRATIC = 4  # it jumps every time, so it is noisier than was thought

_GATE_SIGMAS = 7.0
_DOUBT_SIGMAS = 2.5  # within which coasting may have erred as far as the pose has jumped


class InnovationGate:
    """Rejects a jump in the innovation, and the poses that stay with it."""

    accepted: int
    """The time of the last pose that passed, in nanoseconds."""
    rejections: int
    """In a row."""
    is_flipped: bool
    """Whether the last innovation was rejected, and too large to be anything but a flip."""
    _least: float
    _growth: float
    _flip: float
    _patience: float
    _erratic: int  # rejections in a row that were far from the one before
    _first_size: float  # of the innovation that began this run of rejections
    _latest: Floats

    def __init__(self, least: float, growth: float, flip: float, patience: float) -> None:
        """Pass anything under `least`, plus `growth` for each second of coasting.

        A jump that is under `flip` is followed after `patience` seconds at most.
        """
        self._least, self._growth, self._flip, self._patience = least, growth, flip, patience
        self.accepted = self.rejections = self._erratic = 0
        self._latest, self._first_size, self.is_flipped = np.zeros(3), 0.0, False

    def judge(self, innovation: Doubles, at: int, sigma: float, coasted: float) -> int:
        """Return the verdict on an innovation, which has this standard deviation along itself."""
        latest, size = doubles(self._latest, 3), sqrt(dot3(innovation, at, innovation, at))
        stays: bool = self.rejections > 0 and distance3(innovation, at, latest, 0) < size / 2
        limit = self._least + _GATE_SIGMAS * sigma + self._growth * coasted
        self._erratic = 0 if stays or not self.rejections else self._erratic + 1
        verdict: int = POSE_IS_FAULTY
        if size < self._least or (size < limit and not stays):
            verdict = POSE_FITS
        elif size > self._flip:
            self._erratic = 0  # the axis of half a turn has no sign
        elif not stays:
            self._first_size = size
            verdict = POSE_IS_ERRATIC if self._erratic > 2 else POSE_IS_FAULTY
        elif size > 2 * self._first_size:
            verdict = ESTIMATE_HAS_DRIFTED
        elif size < self._least + _DOUBT_SIGMAS * sigma or coasted > self._patience:
            verdict = POSE_HAS_MOVED
        for n in range(3):
            latest[n] = innovation[at + n]
        self.rejections = self.rejections + 1 if verdict >= POSE_IS_FAULTY else 0
        self.is_flipped = self.rejections > 0 and size > self._flip
        return verdict
