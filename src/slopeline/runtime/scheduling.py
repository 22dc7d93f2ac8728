"""Opt-in ways to cut a process's wake-up latency: affinity, priority and busy polling."""

import asyncio
import errno
import threading
from dataclasses import dataclass

from slopeline.errors import ConfigError
from slopeline.system import monotonic
from slopeline.system.processes import set_cpus, set_realtime_priority, yield_core

_IDLE_TURN = 50e-6  # seconds; a turn of the loop that is quicker than this had nothing to do


@dataclass
class Scheduling:
    """None leaves a setting as it is. `config.hosts.Host` describes each."""

    busy_poll: bool = False
    cpus: list[int] | None = None
    priority: int | None = None

    def apply(self, process: str) -> None:
        """Apply the settings to every thread. ZeroMQ's own, which start later, inherit them."""
        for thread in threading.enumerate():
            key, cure = "cpus", "Name some that this machine has."
            try:
                if self.cpus is not None:
                    set_cpus(thread.native_id or 0, self.cpus)
                key, cure = "priority", "Raise `ulimit -r`, or LimitRTPRIO under systemd."
                if self.priority is not None:
                    set_realtime_priority(thread.native_id or 0, self.priority)
            except OSError as error:
                cure = "Remove it." if error.errno == errno.ENOSYS else cure
                raise ConfigError(f"processes: {process}.{key}: {error.strerror}. {cure}") from None


class Spinner:
    """Keeps the event loop from sleeping, so that no sample has to wake it."""

    def __init__(self) -> None:
        self.idle = 0.0
        """The seconds spent spinning, which are not work."""
        self._loop = asyncio.get_running_loop()
        self._turned = monotonic()
        self._next = self._loop.call_soon(self._turn)

    def stop(self) -> None:
        self._next.cancel()

    def _turn(self) -> None:
        yield_core()  # ZeroMQ's thread may be waiting for this very core
        before, self._turned = self._turned, monotonic()
        if self._turned - before < _IDLE_TURN:
            self.idle += self._turned - before
        self._next = self._loop.call_soon(self._turn)
