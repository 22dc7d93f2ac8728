"""Follows the slope and the noise of an IMU's six channels, to predict its readings."""

import numpy as np

from slopeline.engine.native import Doubles, doubles
from slopeline.frame import Floats

SHORTEST_SMOOTHING = 0.005  # s
_SMOOTHING = 0.15  # of the lead; more is quieter, but lags behind real motion
_NOISE_MEMORY = 0.02  # the weight of each new sample or prediction


class ImuTrend:
    """Double exponential smoothing. It also tests one prediction at a time against the samples."""

    level: Floats
    slope: Floats
    """Per second."""
    _noise: Floats  # the variance of a sample, from its second difference
    _miss: Floats  # the mean square error of a prediction
    _recent: Floats  # the last two samples
    _tested: Floats  # the level and the slope of the prediction under test
    _age: float  # of that, in seconds
    _samples: int

    def __init__(self) -> None:
        self.level, self.slope, self._noise, self._miss = np.zeros((4, 6))
        self._recent, self._tested = np.zeros((2, 12))
        self._samples, self._age = 0, 0.0

    def restart(self) -> None:
        self._samples = 0

    def take(self, sample: Doubles, at: int, seconds: float, lead: float) -> None:
        """Take a sample so many seconds after the last, to predict `lead` seconds ahead."""
        level, slope = doubles(self.level, 6), doubles(self.slope, 6)
        noise, recent = doubles(self._noise, 6), doubles(self._recent, 12)
        smoothing = max(_SMOOTHING * lead, SHORTEST_SMOOTHING)
        kept = smoothing / (smoothing + seconds)
        self._samples, self._age = self._samples + 1, self._age + seconds
        weight = max(1.0 / max(self._samples - 2, 1), _NOISE_MEMORY)
        for n in range(6):
            value = sample[at + n]
            if self._samples == 1:
                level[n], slope[n] = value, 0.0
            error = value - level[n] - slope[n] * seconds
            level[n] = value - kept * kept * error
            slope[n] += (1 - kept) / (smoothing + seconds) * error
            if self._samples > 2:
                bend = value - 2 * recent[n] + recent[6 + n]
                noise[n] += weight * (bend * bend / 6 - noise[n])
            recent[6 + n] = recent[n]
            recent[n] = value
        if self._age >= lead or self._samples == 1:
            self._test(sample, at, lead)

    def _test(self, sample: Doubles, at: int, lead: float) -> None:
        """Score the prediction that is due, and make the next."""
        level, slope = doubles(self.level, 6), doubles(self.slope, 6)
        miss, tested = doubles(self._miss, 6), doubles(self._tested, 12)
        for n in range(6):
            if self._samples > 1:
                error = (sample[at + n] - tested[n] - tested[6 + n] * self._age) * lead / self._age
                miss[n] += min(max(_NOISE_MEMORY, 3 * lead), 0.5) * (error * error - miss[n])
            tested[n], tested[6 + n] = level[n], slope[n]
        self._age = 0.0

    def mean_noise(self, first: int) -> float:
        """Return the mean variance of a sample of three channels."""
        noise = doubles(self._noise, 6)
        return (noise[first] + noise[first + 1] + noise[first + 2]) / 3

    def mean_miss(self, first: int) -> float:
        """Return the mean square error of the prediction of three channels."""
        miss = doubles(self._miss, 6)
        return (miss[first] + miss[first + 1] + miss[first + 2]) / 3
