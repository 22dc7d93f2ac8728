"""Stamps for samples that come without one."""

import time

from slopeline.engine import longest_silence
from slopeline.frame import SECOND
from slopeline.ingest import timebase

_EPOCH = time.time_ns() - timebase.monotonic_ns()


def arrival_ns() -> int:
    """Return nanoseconds since the epoch, which setting the system's time does not move."""
    return _EPOCH + timebase.monotonic_ns()


def arrival_patience(rate: float, max_gap: float | None) -> float:
    """Return the seconds of silence that show no loss. An operating system may well take 50 ms."""
    return max_gap or longest_silence(SECOND / rate, least=0.05)
