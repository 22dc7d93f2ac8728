"""The clock that timing decisions read. A test replaces these names to simulate time.

Call them through the module, as in `timebase.monotonic()`. They are the standard library's own
functions, so a reading costs no Python call. Timers run on the event loop, which reads the same
clock; a test that replaces one replaces both.
"""

import time

from slopeline import system

monotonic = system.monotonic  # seconds
monotonic_ns = system.monotonic_ns
thread_time = time.thread_time  # seconds for which this thread has worked


def is_simulated() -> bool:
    """Return whether the system's own timers would disagree with this clock."""
    return monotonic_ns is not system.monotonic_ns
