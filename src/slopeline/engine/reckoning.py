"""Carries a fusion's states on in time: by the second sensor, and then by a lead."""

from math import nan

from slopeline.engine.fused_sums import FloatSums
from slopeline.frame import SECOND, Floats
from slopeline.kernels.fused import BIAS, FusedKernel


class DeadReckoning:
    """Integrates the second sensor. A late sensor's integral lacks its last delay, which is added.

    `step` is the position's sample period, in nanoseconds.
    """

    _measures: int
    _gain: float
    _delay: float  # in samples
    _step: float

    def __init__(self, kernel: FusedKernel, step: float) -> None:
        self._measures, self._gain = kernel.measures, kernel.gain
        self._delay, self._step = kernel.delay, step

    def moved(
        self, state: list[float], span: int, before: float, after: float, bias: float
    ) -> list[float]:
        """Return the states `span` nanoseconds later, given the sensor's value at both ends."""
        x: float = state[0]
        v: float = state[1]
        a: float = state[2]
        seconds, change = span / SECOND, after - before
        gained = (before + change / 2 - bias) * seconds
        gained = (gained + change * self._delay * self._step / SECOND) / self._gain
        if self._measures == 1:
            return [x + gained, v + change, a, state[BIAS]]
        return [x + (v + gained / 2) * seconds, v + gained, a + change / self._gain, state[BIAS]]


class Lead:
    """Predicts the states: at a tick by taps, and from there by how the present states change."""

    _sums: FloatSums
    _seconds: float
    _ahead: list[float]  # at the latest tick,
    _present: list[float]  # where these were the states

    def __init__(self, kernel: FusedKernel, step: float) -> None:
        self._sums, self._seconds = FloatSums(kernel, step, True), kernel.lead * step / SECOND
        self.forget()

    def forget(self) -> None:
        self._ahead = self._present = [nan, nan, nan]

    def tick(self, window: Floats, state: list[float]) -> None:
        self._ahead, self._present = self._sums.of(window), state.copy()

    def of(self, state: list[float]) -> list[float]:
        """Return the prediction from these present states. The bias stays as it is."""
        x: float = state[0] - self._present[0]
        v: float = state[1] - self._present[1]
        a: float = state[2] - self._present[2]
        lead, ahead = self._seconds, self._ahead
        x += (v + a * lead / 2) * lead
        return [ahead[0] + x, ahead[1] + v + a * lead, ahead[2] + a, state[BIAS]]
