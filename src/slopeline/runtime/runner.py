"""One run of a graph: the main group on this event loop, and a worker for each other process."""

import asyncio
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from slopeline.block import log
from slopeline.config.graph import MAIN, Graph
from slopeline.errors import SlopelineError
from slopeline.filters import core
from slopeline.runtime.group import Group
from slopeline.runtime.layout import lay_out
from slopeline.runtime.remote import RemoteGroup
from slopeline.runtime.tasks import together, unless, until

_STOP_DEADLINE = 5.0  # seconds
_MAX_FOLDER = 80  # characters; an ipc path has at most 107


class Runner:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.started = asyncio.Event()
        """Set once every block is open and the sources are running."""
        self._groups: list[Group | RemoteGroup] = []
        self._stopping = asyncio.Event()
        self._began = self._ended = 0.0

    async def run(self, duration: float | None = None) -> None:
        """Return when the sources have ended or been stopped, and everything is flushed."""
        short = len(tempfile.gettempdir().encode()) < _MAX_FOLDER
        sockets = Path(tempfile.mkdtemp(prefix="slopeline-", dir=None if short else "/tmp"))
        try:
            self._announce()
            self._make_groups(sockets)
            # No source starts until every socket and file is open, so no first sample is lost.
            if await unless(self._stopping, together(group.open() for group in self._groups)):
                await self._flow(duration)
        finally:
            self._ended = time.monotonic()
            closed = await asyncio.gather(
                *(g.close() for g in self._groups), return_exceptions=True
            )
            shutil.rmtree(sockets, ignore_errors=True)
        for result in closed:
            if result is not None:
                raise result

    def stop(self) -> None:
        self._stopping.set()

    def status(self) -> dict[str, Any]:
        """The counters of every block, as plain data."""
        found = {name: s for group in self._groups for name, s in group.status().items()}
        blocks = {name: found.get(name, {"samples": 0, "lost": 0}) for name in self.graph.nodes}
        return {
            "version": 1,
            "core": core.NAME,
            "seconds": (self._ended or time.monotonic()) - self._began if self._began else 0.0,
            "lost": sum(block["lost"] for block in blocks.values()),
            "blocks": blocks,
        }

    def _announce(self) -> None:
        if core.NOTICE:
            log.warning(core.NOTICE)
        for source in self.graph.sources:
            if source.simulated:
                log.info("%s: this is SIMULATED data. Attach your own with --source.", source.name)

    def _make_groups(self, sockets: Path) -> None:
        for name, plan in lay_out(self.graph, sockets).items():
            if name == MAIN:
                blocks = {name: node.block for name, node in self.graph.nodes.items()}
                self._groups.append(Group(plan, blocks))
            else:
                self._groups.append(RemoteGroup(plan, sockets, self.stop))

    async def _flow(self, duration: float | None) -> None:
        self._began = time.monotonic()
        running = asyncio.create_task(together(group.run() for group in self._groups))
        try:
            self.started.set()
            await until(self._stopping, running, duration)
            await asyncio.sleep(0)  # so that every group has had `run` before it gets `stop`
            for group in self._groups:
                group.stop()
            await asyncio.wait_for(running, _STOP_DEADLINE)
        except TimeoutError:
            raise SlopelineError(
                f"the last samples had not come through {_STOP_DEADLINE:g} s after the stop, and "
                "were given up. Look for a block that is stuck or very slow."
            ) from None
        finally:
            running.cancel()
            await asyncio.wait([running])
