"""Tell whether a tuned kernel makes its machine oscillate.

A kernel that destabilises a loop starts a tone, which grows until the estimate is clamped. But
ordinary periodic motion can look just the same, so the monitor tests the cause: it switches to the
wideband fallback, and sees whether the tone dies away. A burst of motion may end just then by
chance. So the tone must also come back with the tuned kernel, last longer than it did the first
time, and die away again.
"""

from enum import Enum, auto

import numpy as np

from slopeline.frame import Floats

_CLAMPED = 0.1  # the share of a window's estimates from which a tone is looked for
_PURITY = 0.5  # the share of the power that makes a tone
_MOST_EXCESS = 20.0  # amplitude over the clamp's limit. Beyond, the tuned kernel has no say.
_LOBE = 2  # FFT bins on each side of a tone
_SUSTAINED, _CALM = 0.85, 0.4  # of the amplitude: from one window to the next, and after a trial
_WAITS = 2, 5  # windows for which a tone must last before the first trial, and before the second
_TRIAL = 3  # windows in which it must die away
_RETURN = 8  # windows in which it must come back


class State(Enum):
    QUIET = auto()
    SUSPECT = auto()  # the tuned kernel runs, and must not be replaced
    TRIAL = auto()  # the fallback runs
    EXTERNAL = auto()  # the tone has outlasted a trial
    CONFIRMED = auto()


class OscillationMonitor:
    """Follows one channel, a window at a time. `frequency` is the tone's, in cycles a sample."""

    def __init__(self) -> None:
        self.state = State.QUIET
        self.frequency = 0.0
        self._amplitude = 0.0
        self._windows = 0  # for which the tone or the trial has lasted
        self._calmed = 0  # trials that have ended the tone
        self._patience = 0  # windows left for it to come back

    @property
    def needs_fallback(self) -> bool:
        return self.state in (State.TRIAL, State.CONFIRMED)

    @property
    def allows_refit(self) -> bool:
        return self.state in (State.QUIET, State.EXTERNAL)

    def is_interested(self, clamped: float) -> bool:
        """Tell whether `update` needs a window of which this share was clamped."""
        return self.state != State.CONFIRMED and (self.state != State.QUIET or clamped > _CLAMPED)

    def update(self, deviation: Floats, limit: float) -> None:
        """Take a window of the tuned estimate less the fallback's, which is clamped at `limit`."""
        present = np.isfinite(deviation)
        if present.mean() < 0.8:  # a dropout says nothing about the tone
            self.state, self._calmed = State.QUIET, 0
            return
        deviation = np.where(present, deviation - deviation[present].mean(), 0.0)
        taper = np.hanning(len(deviation))
        power = np.abs(np.fft.rfft(deviation * taper)) ** 2 * 4 / (len(taper) * taper @ taper)
        known = round(self.frequency * len(taper))
        if self.state == State.TRIAL:
            self._judge_trial(_amplitude_near(power, known))
            return
        peak = int(power.argmax())
        amplitude = _amplitude_near(power, peak)
        is_tone = peak >= _LOBE and amplitude**2 > _PURITY * power.sum()
        is_same = abs(peak - known) <= 1 + known // 8
        if not (is_tone and limit < amplitude < _MOST_EXCESS * limit):
            self._lose_tone()
        elif self.state == State.QUIET or not is_same:
            self.state, self._windows, self._calmed = State.SUSPECT, 1, 0
        elif self.state == State.SUSPECT:
            self._windows = self._windows * (amplitude > _SUSTAINED * self._amplitude) + 1
            if self._windows == _WAITS[self._calmed]:
                self.state, self._windows = State.TRIAL, 0
        if is_tone and amplitude > limit:
            self.frequency, self._amplitude = peak / len(taper), amplitude

    def _lose_tone(self) -> None:
        self._windows, self._patience = 0, self._patience - 1
        if not self._calmed or self._patience <= 0:
            self.state, self._calmed = State.QUIET, 0

    def _judge_trial(self, amplitude: float) -> None:
        self._windows += 1
        if amplitude < _CALM * self._amplitude:
            self._calmed += 1
            self.state = State.CONFIRMED if self._calmed == len(_WAITS) else State.SUSPECT
            self._windows, self._patience = 0, _RETURN
        elif self._windows == _TRIAL:
            self.state, self._calmed = State.EXTERNAL, 0


def _amplitude_near(power: Floats, place: int) -> float:
    return float(np.sqrt(power[max(place - _LOBE, 0) : place + _LOBE + 1].sum()))
