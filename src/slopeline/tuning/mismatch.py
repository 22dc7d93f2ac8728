"""Noticing, while two sensors are fused, that the second has the wrong sign or unit."""

import numpy as np

from slopeline.errors import Report
from slopeline.frame import SECOND
from slopeline.kernels.fused import FusedKernel
from slopeline.tuning.agreement import WRONG_GAIN, mismatch

_LOOKS = 32  # at windows, for one verdict
_LOOKS_A_WINDOW = 8
_SURE = 0.9  # the correlation that makes a gain worth telling of


class MismatchMonitor:
    """Compares the derivative that each sensor gives, smoothed alike and with no bias left."""

    def __init__(self, kernel: FusedKernel, step: float, report: Report) -> None:
        self._measures, self._report = kernel.measures, report
        self._every = max(kernel.length // _LOOKS_A_WINDOW, 1)
        # Short against the window, to pass motion; and a second difference, to stop a drift.
        size = max(kernel.length // 2, 4)
        bump = np.diff(np.pad(np.hanning(size) ** 2, 2), 2)
        derivative = np.diff(np.pad(bump, self._measures), self._measures)
        sensed = np.convolve(bump, [0.5, 0.5] if self._measures == 1 else [0, 1, 0])
        per_second = (SECOND / step) ** self._measures
        self.weights = np.column_stack([derivative * per_second, sensed])[::-1].copy()
        """For the latest rows of a window: a column for each sensor."""
        self._looks: list[tuple[float, float]] = []

    def add(self, position: float, sensed: float) -> int:
        """Take each sensor's weighted sum, and return how many windows go by until the next."""
        wait = 1 + 7 * len(self._looks) ** 2 % (2 * self._every)  # so as to lock on no tone
        self._looks.append((position, sensed))
        if len(self._looks) == _LOOKS:
            self._judge()
        return wait

    def _judge(self) -> None:
        x, u = np.array(self._looks).T
        self._looks.clear()
        shared = x * u
        # A single knock or glitch proves nothing.
        spread = np.abs(shared).max() < np.abs(shared).sum() / 5
        if spread and abs(shared.sum()) > _SURE * np.linalg.norm(x) * np.linalg.norm(u):
            gain = float(shared.sum() / (x @ x))
            if not 1 / WRONG_GAIN < gain < WRONG_GAIN:
                cause = mismatch(gain, self._measures)
                self._report("mismatch", f"the second sensor makes the values wrong: {cause}")
