"""Whether the numbers can be trusted right now, and the socket that says so."""

import contextlib
import json
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import zmq

from slopeline.block import Source
from slopeline.block.endpoint import EndpointSettings
from slopeline.config.graph import Graph
from slopeline.engine import longest_silence
from slopeline.errors import ConfigError, log
from slopeline.frame import SECOND
from slopeline.ingest import timebase
from slopeline.ingest.units import TIME_UNITS
from slopeline.transport import sockets
from slopeline.transport.link import Link

VERSION = 1

_HEARTBEAT = 0.25  # seconds
_PACE_SECONDS = 1.0  # over which a feed's clock is compared with this machine's
_WELL = ("live", "ended", "running")


class Pulse(NamedTuple):
    """The sign of life of a stream: from a source, or from another host."""

    samples: int
    step: float
    ended: bool


def pulse_period(graph: Graph) -> float:
    """Return the seconds from one look at the feeds to the next."""
    return min([0.05, *(s.settings.timeout / 4 for s in graph.sources if s.settings.timeout)])


@dataclass
class _Pace:
    """Notices stamps that are read as seconds, but run like a smaller unit."""

    seconds: float = 0.0
    stamped: float = 0.0  # the seconds that the stamps have advanced meanwhile
    told: bool = False

    def unit(self, seconds: float, stamped: float) -> str | None:
        """Return the unit that they seem to have. It is given only once."""
        if self.told or not (stamped or self.stamped):
            return None
        self.seconds, self.stamped = self.seconds + seconds, self.stamped + stamped
        if self.seconds < _PACE_SECONDS:
            return None
        ratio, self.seconds, self.stamped = self.stamped / self.seconds, 0.0, 0.0
        unit = next(
            (u for u, ns in TIME_UNITS.items() if ns < SECOND and 0.7 < ratio * ns / SECOND < 1.4),
            None,
        )
        self.told = unit is not None
        return unit


@dataclass
class _Feed:
    origins: list[Source]
    state: str = "waiting"
    samples: int = 0
    silence: float = 0.0
    times_stale: int = 0
    pace: _Pace = field(default_factory=_Pace)

    def may_mistake_unit(self) -> bool:
        return any(
            source.live and not source.rate and _reads_seconds(source) for source in self.origins
        )

    def timeout(self, step: float) -> float | None:
        """Return the seconds of silence that make it stale, or None for a source like a file."""
        timeouts = [
            source.settings.timeout or longest_silence(max(step, SECOND / (source.rate or 1e9)))
            for source in self.origins
            if source.live or source.settings.timeout
        ]
        return max(timeouts, default=None)


def _reads_seconds(source: Source) -> bool:
    """Tell whether it takes times for seconds. A file has had its unit looked for."""
    settings = source.settings
    return getattr(settings, "time_unit", "") in ("s", None) and not hasattr(settings, "realtime")


class Health:
    """The runner keeps it, so that a feed turns stale even if its process hangs or dies."""

    def __init__(self, graph: Graph) -> None:
        self.feeds: dict[str, _Feed] = {}
        self.processes: dict[str, str] = {}
        self._graph = graph

    def update(self, pulses: dict[str, Pulse], processes: dict[str, str], seconds: float) -> None:
        for name, pulse in pulses.items():
            if name not in self.feeds:
                self.feeds[name] = _Feed(self._graph.origins(name))
            self._judge(name, self.feeds[name], pulse, seconds)
        self.processes = processes

    def summary(self, faults: list[dict[str, Any]]) -> dict[str, Any]:
        feeds = {name: feed.state for name, feed in self.feeds.items()}
        states = [*feeds.values(), *self.processes.values()]
        ok = "live" in states and all(state in _WELL for state in states)
        ok &= not any(fault["kind"] == "frozen" and fault["active"] for fault in faults)
        return {"ok": ok, "feeds": feeds, "processes": self.processes, "faults": faults}

    def _judge(self, name: str, feed: _Feed, pulse: Pulse, seconds: float) -> None:
        feed.silence += seconds
        if pulse.ended:
            feed.state = "ended"
        elif pulse.samples > feed.samples:
            if feed.state == "stale":
                # A warning, so that it shows wherever the one about the silence did.
                log.warning("%s: live again, after %.1f s of silence.", name, feed.silence)
            feed.state, feed.silence = "live", 0.0
        elif feed.state != "stale" and (limit := feed.timeout(pulse.step)) and feed.silence > limit:
            feed.state = "stale"
            feed.times_stale += 1
            log.warning("%s: stale: no sample for %g s (`timeout`). Check the feed.", name, limit)
        stamped = (pulse.samples - feed.samples) * pulse.step / SECOND
        feed.samples = pulse.samples
        if feed.may_mistake_unit() and (unit := feed.pace.unit(seconds, stamped)):
            log.warning(
                "%s: its times run about %d times as fast as the clock. If they are not seconds, "
                "every derivative is too small: set `time_unit: %s`.",
                name,
                SECOND // TIME_UNITS[unit],
                unit,
            )


class StatusSocket:
    """Publishes [b"status", JSON] on every change, and as a heartbeat in between."""

    def __init__(self, settings: EndpointSettings) -> None:
        self._context: zmq.Context[sockets.Socket] = zmq.Context()
        self._socket = sockets.new_socket(self._context, zmq.PUB)
        self._socket.sndhwm = 16
        self._socket.sndbuf = 4096
        self._socket.immediate = True
        self._sent: dict[str, Any] = {}
        self._sent_at = 0.0
        try:
            self._link = Link(self._socket, settings, lambda counter, message, count=1: None)
        except ConfigError as error:
            self._context.destroy(0)
            raise ConfigError(f"status: {error}") from None

    def is_due(self, summary: dict[str, Any]) -> bool:
        return summary != self._sent or timebase.monotonic() - self._sent_at >= _HEARTBEAT

    def publish(self, summary: dict[str, Any], lost: int) -> None:
        self._sent, self._sent_at = summary, timebase.monotonic()
        message = {"version": VERSION, "t": time.time(), **summary, "lost": lost}
        with contextlib.suppress(zmq.Again):
            self._socket.send_multipart([b"status", json.dumps(message).encode()], zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.linger = 50  # ms, for the last message
        self._link.close()
        self._socket.close()
        self._context.term()
