"""The two ends of a run in one process, the same for every system. Files in `folder` hold both."""

import time
from pathlib import Path

import numpy as np

from slopeline.transport.metronome import Metronome

from ..workload import STEP_NS


async def play(folder):
    """Yield each piece of the input with its stamps, at 1 kHz, and note when."""
    pieces = np.load(Path(folder, "input.npy"))
    stamps = np.arange(pieces[..., 0].size).reshape(pieces.shape[:2]) * STEP_NS
    sent, metronome = [], Metronome()
    due = time.monotonic_ns()
    for piece in zip(pieces, stamps, strict=True):
        due += STEP_NS
        if due < time.monotonic_ns():  # never catch up: a burst would time a queue
            due = time.monotonic_ns() + STEP_NS
        await metronome.until(due)
        sent.append(time.monotonic_ns())
        yield piece
    metronome.close()
    np.save(Path(folder, "sent.npy"), sent)


class Recorder:
    def __init__(self, folder):
        self._folder = Path(folder)
        pieces, rows, channels = np.load(self._folder / "input.npy", mmap_mode="r").shape
        self._values = np.full((pieces * rows, channels), np.nan)
        self._times = np.zeros(pieces * rows, np.int64)
        self._count = 0

    @property
    def full(self):
        return self._count == len(self._times)

    def take(self, values):
        now = time.monotonic_ns()
        rows = slice(self._count, self._count + len(values))
        self._count = rows.stop
        if self._count > len(self._times):
            raise ValueError("more rows came out than went in")
        self._times[rows], self._values[rows] = now, values

    def save(self):
        np.save(self._folder / "output.npy", self._values[: self._count])
        np.save(self._folder / "received.npy", self._times)
