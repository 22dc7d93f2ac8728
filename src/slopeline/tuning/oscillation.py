"""Tell whether a tuned kernel makes its machine oscillate.

A kernel that destabilises a loop starts a tone, at a frequency that the kernel does not follow.
But ordinary periodic motion can look just the same, so the monitor tests the cause: it switches to
the wideband fallback, and sees whether the tone dies away at once. A burst of motion may end just
then by chance. So the tone must also come back with the tuned kernel, last longer than it ever has,
and die away again.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from slopeline.frame import Floats
from slopeline.kernels import Kernel
from slopeline.kernels.transfer import Gains

FEWEST_CYCLES = 3  # of a tone in a window

_UNFOLLOWED = 0.5  # the tuned kernel's difference from the fallback, against the fallback's gain
_PURITY = 0.6  # the share of the power that makes a tone
_MOST_EXCESS = 20.0  # amplitude over the clamp's limit. Beyond, the tuned kernel has no say.
_SUSTAINED = 0.85  # of the last window's amplitude
_CALM = 0.6, 0.35  # of the amplitude before a trial, in its first window and in its second
_GROWN = 2.0  # times its amplitude, at which a tone that outlasted a trial is tried again
_LONGER, _LONGEST = 2, 20  # windows for which a tone must outlast its earlier runs, and at most
_RETURN = 12  # windows in which it must come back


@dataclass(frozen=True)
class Deviation:
    """The spectrum of a tuned estimate less the fallback's, where the two kernels differ much."""

    power: Floats
    """By FFT bin. A tone's bins add up to the square of its amplitude."""
    rows: int

    @classmethod
    def of(cls, values: Floats, tuned: Kernel, fallback: Kernel) -> "Deviation | None":
        """Analyse a window of samples. Returns None if too many are missing."""
        steps = values[1:] - values[:-1]
        bends = steps[1:] - steps[:-1]  # which keep large, slow motion out of the other bins
        absent, rows = ~np.isfinite(bends), len(bends)
        if rows - np.count_nonzero(absent) < 0.8 * rows + 8:
            return None
        bends[absent] = 0.0
        spectrum = np.abs(np.fft.rfft(bends * _window(rows)[0]))
        return cls((spectrum * _gains(tuned, fallback, rows)) ** 2, rows)

    def amplitude(self, frequency: float) -> float:
        place = round(frequency * self.rows)
        return float(np.sqrt(self.power[max(place - 1, 0) : place + 2].sum()))

    def tone(self) -> float | None:
        """Return the frequency, in cycles a sample, of a tone that has most of the power."""
        peak = int(self.power.argmax())
        is_pure = self.amplitude(peak / self.rows) ** 2 > _PURITY * self.power.sum()
        return peak / self.rows if peak >= FEWEST_CYCLES and is_pure else None


@lru_cache(maxsize=32)
def _window(rows: int) -> tuple[Floats, Floats]:
    """Return a Hann window, and the gains that undo it and the second differences."""
    taper, differencing = np.hanning(rows), 4 * np.sin(np.pi * np.fft.rfftfreq(rows)) ** 2
    differencing[: FEWEST_CYCLES - 1] = np.inf
    return taper, 2 / np.sqrt(rows * taper @ taper) / differencing


@lru_cache(maxsize=128)  # as a live sample waits for every channel's window
def _gains(tuned: Kernel, fallback: Kernel, rows: int) -> Floats:
    """Return the gain from each bin of the second differences to the `Deviation`."""
    own, other = (_response(kernel.weights, rows) for kernel in (tuned, fallback))
    apart = np.abs(own - other)
    return np.asarray(_window(rows)[1] * apart * (apart > _UNFOLLOWED * np.abs(other)))


def _response(taps: Floats, rows: int) -> Gains:
    """Return the taps' complex gain at the FFT bins of a window, which may be shorter than they."""
    folds = -(-len(taps) // rows)
    return np.fft.rfft(taps, folds * rows)[::folds]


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
        self._amplitude = self._tried = 0.0  # in the last window, and before the last trial
        self._age = 0  # windows for which the tone has lasted
        self._wait = _LONGER  # the age at which it is tried
        self._windows = 0  # since a trial began, or since it ended the tone
        self._has_calmed = False  # whether the last trial did

    @property
    def needs_fallback(self) -> bool:
        return self.state in (State.TRIAL, State.CONFIRMED)

    @property
    def is_confirmed(self) -> bool:
        return self.state == State.CONFIRMED

    @property
    def is_testing(self) -> bool:
        return self.state in (State.SUSPECT, State.TRIAL)

    def update(self, deviation: Deviation | None, noise: float, limit: float) -> None:
        """Take the next window. `noise` is the deviation's RMS noise, and `limit` its clamp."""
        self._windows += 1
        tone = deviation and deviation.tone()
        least = noise / 2 if self._age else noise
        if not deviation:  # a dropout says nothing about the tone
            self.state, self._age, self._has_calmed = State.QUIET, 0, False
        elif self.state == State.TRIAL:
            self._judge_trial(deviation.amplitude(self.frequency))
        elif tone and least < (amplitude := deviation.amplitude(tone)) < _MOST_EXCESS * limit:
            self._follow(tone, amplitude, 1.5 / deviation.rows)
        elif self._age or not self._has_calmed or self._windows > _RETURN:
            self._end_run()
            self.state, self._has_calmed = State.QUIET, False

    def _follow(self, tone: float, amplitude: float, resolution: float) -> None:
        if abs(tone - self.frequency) > resolution + tone / 8:
            self.state, self._age, self._wait, self._has_calmed = State.QUIET, 0, _LONGER, False
        self._age += 1
        if self.state != State.EXTERNAL or amplitude > _GROWN * self._tried:
            self.state = State.SUSPECT
            if self._age >= self._wait and amplitude > _SUSTAINED * self._amplitude:
                self.state, self._windows, self._tried = State.TRIAL, 0, amplitude
        self.frequency, self._amplitude = tone, amplitude

    def _judge_trial(self, amplitude: float) -> None:
        self._age += 1
        if amplitude >= _CALM[self._windows - 1] * self._amplitude:
            self.state, self._has_calmed = State.EXTERNAL, False
        elif amplitude < _CALM[-1] * self._amplitude:
            self._end_run()
            self.state = State.CONFIRMED if self._has_calmed else State.SUSPECT
            self._windows, self._has_calmed = 0, True

    def _end_run(self) -> None:
        self._wait, self._age = max(self._wait, min(self._age + _LONGER, _LONGEST)), 0
