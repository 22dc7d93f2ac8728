"""Noticing a live derivative that is mostly noise, from a few short runs of its rows."""

from collections.abc import Generator, Iterator
from functools import lru_cache

import numpy as np
from numpy.fft import rfft

from slopeline.block.standard import offers
from slopeline.core.notch_refit import Flags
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
        self._judging: Iterator[bool] = iter(())
        self._runs = 0
        self._next_run = 0  # in the block's rows
        self._sums: dict[str, Floats] = {}  # by channel: runs, noise power and signal power

    def look(self) -> bool:
        """Begin a run that is due, or go on judging a complete one. Returns whether it judged.

        That takes several calls, as a live sample waits for each.
        """
        with np.errstate(all="ignore"):
            if next(self._judging, False):
                return True
        wired, sample = self._wired, self._sample
        if sample and wired.operation is not sample:  # the stream has changed
            self._sample = sample = None
        if is_complete := bool(sample and sample.output.count == len(sample.output.values)):
            assert sample
            wired.operation, self._sample = sample.operation, None
            self._judging = self._judge(sample)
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

    def _judge(self, sample: RowSample) -> Iterator[bool]:
        block, inputs = offers(self._wired.block), sample.input.stream.channels[:_COLUMNS]
        outputs = sample.output.stream.channels[: sample.output.values.shape[1]]
        pairs = {
            name: given for name in outputs if (given := block.checked_for_noise(name)) in inputs
        }
        x = sample.input.values.T[[inputs.index(given) for given in pairs.values()]]
        y = sample.output.values.T[[outputs.index(name) for name in pairs]]
        powers = yield from _powers(x, y)
        for name, found in zip(pairs, powers.tolist(), strict=True):
            self._sums[name] = sums = self._sums.get(name, np.zeros(3)) + found
            runs, noise, signal = sums.tolist()
            if runs >= _RUNS_NEEDED and noise > _MOSTLY**2 * signal:
                words = mostly_noise(name, (noise / signal) ** 0.5 if signal else np.inf)
                self._wired.block.report("mostly_noise", f"{words} {block.noise_cure()}")
                self._runs = _MOST_RUNS
                return


def _powers(x: Floats, y: Floats) -> Generator[bool, None, Floats]:
    """Measure each row of the outputs `y`, beside its input in `x`. Both are used up.

    A row of the result is 1 and the mean squares of noise and of signal; or zeros, if the input is
    at rest. Noise is what the output has in the octaves where the input lies at its noise floor.
    It yields True between its steps.
    """
    (window, edges, taper), rows = _windows(x.shape[1]), x.shape[1]
    yield True
    is_whole = _fill(x) & _fill(y)
    steps, span = np.abs(x[:, 1:] - x[:, :-1]), np.ptp(x, axis=1)
    count = np.where(steps > 0, steps, np.inf).min(axis=1)
    yield True
    x -= (x @ window / window.sum())[:, None]
    tapered = y * window
    spectra = rfft(np.vstack([x * window, tapered]))
    yield True
    of_input, of_output = np.split(np.add.reduceat(spectra.real**2 + spectra.imag**2, edges, 1), 2)
    bins = np.diff(edges, append=rows // 2 + 1)
    density, is_noise = of_input / bins, np.zeros(of_input.shape, bool)
    variance = floor = density[:, -2:].min(axis=1)  # of the input's noise
    for octave in range(len(edges) - 1, 0, -1):
        is_noise[:, octave] = density[:, octave] < _ABOVE_FLOOR * floor
        floor = np.minimum(density[:, octave], _COLOUR * floor)
    yield True
    moves = (of_input * ~is_noise).sum(axis=1) > _MOVES**2 * variance * bins.sum()
    moves &= is_whole & (span > _FEWEST_COUNTS * count) & (variance**0.5 >= _ROUNDING * span)
    noise = 2 * (of_output * is_noise).sum(axis=1) / rows
    # The window sees mostly the middle of the run. Local means see slow motion all along it.
    means = y[:, : _LOWEST_BIN * len(taper)].reshape(len(y), _LOWEST_BIN, len(taper)) @ taper
    signal = np.maximum((tapered * tapered).sum(axis=1) - noise, (means * means).mean(axis=1))
    return np.where(moves[:, None], np.column_stack([moves, noise, signal]), 0.0)


def _fill(table: Floats) -> Flags:
    """Interpolate across missing values, in place. Tell which rows lacked a tenth at most."""
    is_known = np.abs(table) < 1e100
    counts = is_known.sum(axis=1)
    for row in np.flatnonzero((counts < table.shape[1]) & (counts > 0)):
        known = np.flatnonzero(is_known[row])
        table[row] = np.interp(np.arange(table.shape[1]), known, table[row, known])
    return np.asarray(counts >= 0.9 * table.shape[1])


@lru_cache(16)
def _windows(rows: int) -> tuple[Floats, Ints, Floats]:
    """Return a Kaiser window of unit energy, each octave's first FFT bin, and a short taper."""
    window, taper = np.kaiser(rows, 20), np.hanning(rows // _LOWEST_BIN)
    edges = [rows >> k for k in range(12, 1, -1) if rows >> k >= _LOWEST_BIN]
    return window / np.linalg.norm(window), np.array([0, *edges]), taper / taper.sum()
