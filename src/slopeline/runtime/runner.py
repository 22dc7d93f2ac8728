"""One run of a graph: the main group on this event loop, and a worker for each other process."""

import asyncio
import shutil
import tempfile
from pathlib import Path
from typing import Any

from slopeline import core, system
from slopeline.config.graph import MAIN, Graph, Node
from slopeline.errors import SlopelineError, log
from slopeline.ingest import timebase
from slopeline.runtime.group import Group
from slopeline.runtime.health import Health, StatusSocket, pulse_period
from slopeline.runtime.layout import GroupPlan, lay_out
from slopeline.runtime.tasks import together, unless, until
from slopeline.runtime.workers.supervisor import RemoteGroup
from slopeline.system import event_loop

_STOP_DEADLINE = 5.0  # seconds
_MAX_FOLDER = 76  # bytes; an ipc path has at most 107, and on macOS 103


class Runner:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.started = asyncio.Event()
        """Set once every block is open and the sources are running."""
        self._groups: list[Group | RemoteGroup] = []
        self._health = Health(graph)
        self._period = pulse_period(graph)
        self._status_socket: StatusSocket | None = None
        self._stopping = asyncio.Event()
        self._began = self._ended = 0.0

    async def run(self, duration: float | None = None) -> None:
        """Return when the sources have ended or been stopped, and everything is flushed."""
        with event_loop.prepared():
            await self._run(duration)

    async def _run(self, duration: float | None) -> None:
        # Workers remove the folder if the runner is killed. Without workers, none is needed.
        sockets = None if self.graph.local_processes == [MAIN] else _private_folder()
        try:
            self._announce()
            if self.graph.status:
                self._status_socket = StatusSocket(self.graph.status)
            self._make_groups(sockets)
            # No source starts until every socket and file is open, so no first sample is lost.
            if await unless(self._stopping, together(group.open() for group in self._groups)):
                await self._run_groups(duration)
        finally:
            self._ended = timebase.monotonic()
            closed = await asyncio.gather(
                *(g.close() for g in self._groups), return_exceptions=True
            )
            if sockets:
                shutil.rmtree(sockets, ignore_errors=True)
            if self._status_socket:
                summary = self._health.summary(self._faults()) | {"ok": False}
                self._status_socket.publish(summary, self._lost())
                self._status_socket.close()
        for result in closed:
            if result is not None:
                raise result

    def stop(self) -> None:
        self._stopping.set()

    def retune(self, node: Node) -> None:
        """Give a filter of a `watched` graph this node's settings."""
        for group in self._groups:
            group.retune(node.name, node.settings)

    def status(self) -> dict[str, Any]:
        """Return the counters of every block, as plain data."""
        found = {name: s for group in self._groups for name, s in group.status().items()}
        found |= _latencies_with_waits(self.graph, found)
        names = [node.name for node in self.graph.local_nodes if node.listed]
        blocks = {name: found.get(name, {"samples": 0, "lost": 0}) for name in names}
        feeds = self._health.feeds.items()
        return {
            "version": 1,
            "core": core.NAME,
            "seconds": (self._ended or timebase.monotonic()) - self._began if self._began else 0.0,
            "lost": sum(block["lost"] for block in blocks.values()),
            "blocks": blocks,
            "faults": self._faults(),
            "feeds": {
                name: {"state": f.state, "samples": f.samples, "times_stale": f.times_stale}
                for name, f in feeds
            },
            "processes": {
                w.name: {"state": w.state(), "restarts": w.restarts} for w in self._workers
            },
        }

    @property
    def _workers(self) -> list[RemoteGroup]:
        return [group for group in self._groups if isinstance(group, RemoteGroup)]

    def _lost(self) -> int:
        return sum(group.lost() for group in self._groups)

    def _faults(self) -> list[dict[str, Any]]:
        return [fault for group in self._groups for fault in group.faults()]

    def _announce(self) -> None:
        if core.NOTICE:
            log.warning(core.NOTICE)
        for source in self.graph.sources:
            if source.simulated:
                log.info("%s: this is SIMULATED data. Attach your own with --source.", source.name)

    def _make_groups(self, sockets: Path | None) -> None:
        for name, plan in lay_out(self.graph, sockets).items():
            if name == MAIN:
                blocks = {name: node.block for name, node in self.graph.nodes.items()}
                self._groups.append(Group(plan, blocks))
            else:
                assert sockets
                obstacle = _obstacle_to_restart(self.graph, plan)
                self._groups.append(RemoteGroup(plan, sockets, self._period, obstacle, self.stop))

    async def _monitor_health(self) -> None:
        while True:
            began = timebase.monotonic()
            await asyncio.sleep(self._period)
            # If this loop was held up, the signs of life that came meanwhile are still unread.
            self._check_health(min(timebase.monotonic() - began, 2 * self._period))

    def _check_health(self, seconds: float) -> None:
        pulses = {name: pulse for group in self._groups for name, pulse in group.pulses().items()}
        for worker in self._workers:
            worker.tick(seconds)
        self._health.update(pulses, {w.name: w.state() for w in self._workers}, seconds)
        if socket := self._status_socket:
            summary = self._health.summary(self._faults())
            if socket.is_due(summary):
                socket.publish(summary, self._lost())

    async def _run_groups(self, duration: float | None) -> None:
        self._began = timebase.monotonic()
        running = asyncio.create_task(together(group.run() for group in self._groups))
        watching = asyncio.create_task(self._monitor_health())
        try:
            self.started.set()
            await until(self._stopping, running, duration)
            await asyncio.sleep(0)  # so that every group has had `run` before it gets `stop`
            for group in self._groups:
                group.stop()
            await asyncio.wait_for(running, _STOP_DEADLINE)
        except asyncio.TimeoutError:
            raise SlopelineError(
                f"the last samples had not come through {_STOP_DEADLINE:g} s after the stop, and "
                "were given up. Look for a block that is stuck or very slow."
            ) from None
        finally:
            running.cancel()
            watching.cancel()
            await asyncio.wait([running, watching])
            self._check_health(0)


def _latencies_with_waits(graph: Graph, blocks: dict[str, Any]) -> dict[str, Any]:
    """Return each sink's status, with the waits in the joins of its slowest path in its latency."""
    timed = {name: dict(status) for name, status in blocks.items() if "latency_us" in status}
    for quantile in "median", "p99":
        total: dict[str, float] = {}
        for name, node in graph.nodes.items():
            waits = blocks.get(name, {}).get("wait_us", {})
            paths = (total[each] + waits.get(each, {}).get(quantile, 0) for each in node.inputs)
            total[name] = max(paths, default=0.0)
        for name, status in timed.items():
            latency = status["latency_us"]
            status["latency_us"] = latency | {quantile: latency[quantile] + total[name]}
    return timed


def _private_folder() -> Path:
    fits = len(tempfile.gettempdir().encode()) < _MAX_FOLDER or not system.HAS_IPC
    return Path(tempfile.mkdtemp(prefix="slopeline-", dir=None if fits else "/tmp"))


def _obstacle_to_restart(graph: Graph, plan: GroupPlan) -> str | None:
    for entry in plan.blocks:
        if not graph.nodes[entry.name].block.restartable:
            return f"{entry.name!r} cannot go on from where it was"
        for source in graph.origins(entry.name):
            if not source.live:
                return f"samples of {source.name!r} would be lost or repeated. Run it again"
    return None
