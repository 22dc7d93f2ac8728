"""Noticing a live derivative that is mostly noise, from a few short runs of its rows."""

from functools import lru_cache

import numpy as np
from numpy.fft import rfft

from slopeline.block.standard import offers
from slopeline.engine import RowSample
from slopeline.errors import mostly_noise
from slopeline.frame import Floats, Ints
from slopeline.runtime.wiring import WiredBlock

_RUN_SECONDS = 2.0
_RUN_ROWS = 256, 2048  # the fewest and the most
_MOST_RUNS = 64
_LONGEST_WAIT = 32  # runs' lengths from one to the next; it doubles after each one in _RUNS_NEEDED
_RUNS_NEEDED = 3  # in which a channel moves
_COLUMNS = 8  # of the input, that are judged
_MOSTLY = 1.5  # times the signal, in RMS
_LOWEST_BIN = 8  # the window's main lobe reaches to here, so all below counts as signal
_ABOVE_FLOOR = 6.0  # in power: an octave with so much more than the noise floor holds motion
_COLOUR = 2.0  # that floor may rise by this factor with each octave down
_MOVES = 3.0  # times the noise, in RMS, or else the sensor is at rest
_FEWEST_COUNTS = 8  # that a moving sensor's range spans
_ROUNDING = 1e-6  # of the range; less noise than this is only that of the last digits


class NoiseMonitor:
    """Warns once. Between runs, the block's samples do not pass through it."""

    def __init__(self, wired: WiredBlock) -> None:
        self._wired = wired
        self._sample: RowSample | None = None
        self._runs = 0
        self._next_run = 0  # in the block's rows
        self._sums: dict[str, Floats] = {}  # by channel: runs, noise power and signal power

    def look(self) -> bool:
        """Begin a run that is due, or judge one that is complete. Returns whether it judged."""
        wired, sample = self._wired, self._sample
        if sample and wired.operation is not sample:  # the stream has changed
            self._sample = sample = None
        if is_complete := bool(sample and sample.output.count == len(sample.output.values)):
            assert sample
            wired.operation, self._sample = sample.operation, None
            self._judge(sample)
        if not self._sample and self._runs < _MOST_RUNS and wired.samples >= self._next_run:
            self._begin()
        return is_complete

    def _begin(self) -> None:
        wired = self._wired
        if not (wired.operation and wired.stream and wired.latest is not None and wired.started):
            return
        length = round(_RUN_SECONDS * wired.stream.rate)
        rows = min(max(length, _RUN_ROWS[0]), _RUN_ROWS[1])
        columns = min(max(len(wired.stream.channels), len(wired.latest.channels)), 4 * _COLUMNS)
        wired.operation = self._sample = RowSample(wired.operation, rows, columns)
        self._runs += 1
        wait = min(2 ** ((self._runs - 1) // _RUNS_NEEDED), _LONGEST_WAIT)
        self._next_run = wired.samples + wait * max(length, rows)

    def _judge(self, sample: RowSample) -> None:
        block, inputs = offers(self._wired.block), sample.input.stream.channels[:_COLUMNS]
        for name, y in zip(sample.output.stream.channels, sample.output.values.T, strict=False):
            given = block.checked_for_noise(name)
            if given in inputs and (
                found := _powers(sample.input.values[:, inputs.index(given)], y)
            ):
                self._sums[name] = sums = self._sums.get(name, np.zeros(3)) + np.r_[1, found]
                runs, noise, signal = sums.tolist()
                if runs >= _RUNS_NEEDED and noise > _MOSTLY**2 * signal:
                    words = mostly_noise(name, (noise / signal) ** 0.5 if signal else np.inf)
                    self._wired.block.report("mostly_noise", f"{words} {block.noise_cure()}")
                    self._runs = _MOST_RUNS
                    return


def _powers(given: Floats, output: Floats) -> tuple[float, float] | None:
    """Return the output's mean square of noise, and of signal. None if the input is at rest.

    Noise is what it has in the octaves where the input lies at its noise floor.
    """
    x, y = _filled(given), _filled(output)
    if x is None or y is None:
        return None
    steps, span = np.abs(np.diff(x)), np.ptp(x)
    if span <= _FEWEST_COUNTS * steps.min(where=steps > 0, initial=np.inf):
        return None
    window, edges = _window(len(x))
    x = x - window @ x / window.sum()
    of_input, of_output = (np.add.reduceat(abs(rfft(window * v)) ** 2, edges) for v in (x, y))
    bins = np.diff(edges, append=len(x) // 2 + 1)
    density, is_noise = of_input / bins, np.zeros(len(edges), bool)
    variance = floor = density[-2:].min()  # of the input's noise
    for octave in range(len(edges) - 1, 0, -1):
        is_noise[octave] = density[octave] < _ABOVE_FLOOR * floor
        floor = min(density[octave], _COLOUR * floor)
    moves = of_input[~is_noise].sum() > _MOVES**2 * variance * bins.sum()
    if not moves or variance**0.5 < _ROUNDING * span:
        return None
    noise = 2 * of_output[is_noise].sum() / len(x)
    # The window sees mostly the middle of the run. Local means see slow motion all along it.
    taper = np.hanning(len(y) // _LOWEST_BIN)
    means = y[: _LOWEST_BIN * len(taper)].reshape(_LOWEST_BIN, -1) @ taper / taper.sum()
    return noise, max(np.sum((window * y) ** 2) - noise, np.mean(means**2))


def _filled(values: Floats) -> Floats | None:
    """Interpolate across missing values. None if over a tenth are missing."""
    known = np.flatnonzero(np.abs(values) < 1e100)
    if len(known) == len(values):
        return values
    if len(known) < 0.9 * len(values):
        return None
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))


@lru_cache(16)
def _window(rows: int) -> tuple[Floats, Ints]:
    """Return a Kaiser window of unit energy, and the first FFT bin of each octave."""
    window = np.kaiser(rows, 20)
    edges = [rows >> k for k in range(12, 1, -1) if rows >> k >= _LOWEST_BIN]
    return window / np.linalg.norm(window), np.array([0, *edges])
