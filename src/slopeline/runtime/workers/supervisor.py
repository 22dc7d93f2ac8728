"""The runner's handle on a worker process. It has the same methods as a `Group`."""

import asyncio
import contextlib
import signal
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

from slopeline.errors import BlockCrashed, ConfigError, OutputClosed, SlopelineError, log
from slopeline.runtime.health import Pulse
from slopeline.runtime.layout import GroupPlan
from slopeline.runtime.workers.control_socket import ControlSocket
from slopeline.system import processes

_EXIT_GRACE = 1.0  # seconds that a worker gets to close its blocks before it is killed
_BACKOFF = (0.1, 0.2, 0.4, 0.8)  # seconds before each restart in a row; after the last, it fails
_HEALTHY_AFTER = 10.0  # seconds of running that reset the count of failures
_HUNG_AFTER = 1.0  # seconds without a message

_ERRORS = {kind.__name__: kind for kind in (BlockCrashed, ConfigError, OutputClosed)}


class _Died(SlopelineError):
    pass


class _Worker:
    """One worker process, from its start to its end. A restart makes a new one."""

    def __init__(self, name: str, sockets: Path) -> None:
        self.control: ControlSocket | None = None
        self.socket, control = socket.socketpair()
        self._lifeline, lifeline = socket.socketpair()
        with control, lifeline:
            self.process = processes.start(
                "slopeline.runtime.workers.worker", str(sockets), name, sockets=[control, lifeline]
            )

    def send(self, kind: str, body: Any = None) -> None:
        if self.control:
            self.control.send(kind, body)

    async def reap(self) -> None:
        self.process.kill()  # it has closed its blocks, or never will
        self.process.wait()
        self._lifeline.close()
        if self.control:
            await self.control.close()
        self.socket.close()


class RemoteGroup:
    """Runs a group in a worker, and restarts that if it dies, unless there is an `obstacle`."""

    def __init__(
        self,
        plan: GroupPlan,
        sockets: Path,
        period: float,
        obstacle: str | None,
        on_stop: Callable[[], None],
    ) -> None:
        self.name = plan.process
        self.restarts = 0
        self._plan = plan
        self._sockets = sockets
        self._period = period
        self._obstacle = obstacle
        self._on_stop = on_stop
        self._snapshot: dict[str, Any] = {"blocks": {}, "edges": [], "faults": []}
        feeds = [entry.name for entry in plan.blocks if not entry.inputs]
        self._pulses = dict.fromkeys(feeds, Pulse(0, 0, False))
        self._state = "running"
        self._silence = 0.0
        self._has_begun = False  # until then it is loading, which may take long
        self._stopping = False
        self._worker = _Worker(plan.process, sockets)

    async def open(self, resume: dict[str, Any] | None = None) -> None:
        self._worker.control = await ControlSocket.over(self._worker.socket)
        plan = {"group": self._plan.to_plain(), "path": sys.path, "period": self._period}
        self._worker.send("plan", plan | {"resume": resume})
        await self._until("ready")

    async def run(self) -> None:
        began, failures = monotonic(), 0
        while True:
            since = monotonic()
            try:
                if failures:
                    await self.open(self._snapshot | {"began": began})
                await self._go()
                return
            except SlopelineError as error:
                # Opening may fail for a while: the port or the device is not yet free again.
                if not isinstance(error, _Died | BlockCrashed) and self._state != "restarting":
                    raise
                failures = 1 if monotonic() - since > _HEALTHY_AFTER else failures + 1
                await self._replace_worker(str(error), failures)

    def stop(self) -> None:
        self._stopping = True
        if self._state != "restarting":
            self._worker.send("stop")

    def retune(self, name: str, settings: dict[str, Any]) -> None:
        for entry in self._plan.blocks:
            if entry.name == name:
                entry.settings = settings  # also for after a restart
                self._worker.send("retune", [name, settings])

    def status(self) -> dict[str, dict[str, Any]]:
        blocks: dict[str, dict[str, Any]] = self._snapshot["blocks"]
        return blocks

    def pulses(self) -> dict[str, Pulse]:
        return self._pulses

    def lost(self) -> int:
        return sum(block["lost"] for block in self.status().values())

    def faults(self) -> list[dict[str, Any]]:
        faults: list[dict[str, Any]] = self._snapshot["faults"]
        return faults

    def tick(self, seconds: float) -> None:
        self._silence += seconds

    def state(self) -> str:
        hung = self._has_begun and self._state == "running" and self._silence > _HUNG_AFTER
        return "unresponsive" if hung else self._state

    async def close(self) -> None:
        try:
            if self._worker.control:
                self._worker.send("exit")
                with contextlib.suppress(asyncio.TimeoutError):
                    await asyncio.wait_for(self._until("closed"), _EXIT_GRACE)
        finally:
            await self._worker.reap()

    async def _go(self) -> None:
        self._state, self._silence, self._has_begun = "running", 0.0, True
        self._worker.send("go")
        if self._stopping:
            self._worker.send("stop")
        await self._until("done")
        self._state = "ended"

    async def _replace_worker(self, cause: str, failures: int) -> None:
        if self._obstacle:
            raise SlopelineError(f"{cause}\nIt is not restarted, as {self._obstacle}.")
        if failures > len(_BACKOFF):
            raise SlopelineError(
                f"the process {self.name!r} failed {failures} times in a row: {cause}"
            )
        delay = _BACKOFF[failures - 1]
        log.warning("%s Restarting it in %g s.", cause.rstrip(".") + ".", delay)
        self._state = "restarting"
        self.restarts += 1
        # The new one loads during the wait, and is there to tidy up if the runner is killed.
        dead, self._worker = self._worker, _Worker(self.name, self._sockets)
        await dead.reap()
        await asyncio.sleep(delay)

    async def _until(self, wanted: str) -> None:
        assert self._worker.control
        while (message := await self._worker.control.receive())[0] != wanted:
            kind, body = message
            self._silence = 0.0
            if kind == "pulses":
                self._pulses = {name: Pulse(*pulse) for name, pulse in body.items()}
            elif kind == "snapshot":
                self._snapshot = body
            elif kind == "log":
                log.log(body[0], "%s", body[1])
            elif kind == "stop":
                self._on_stop()
            elif kind == "failed":
                raise _ERRORS.get(body["kind"], SlopelineError)(body["message"])
            elif kind == "closed":
                raise _Died(await self._cause_of_death())

    async def _cause_of_death(self) -> str:
        code = await asyncio.to_thread(self._worker.process.wait)
        how = (
            f"was killed ({signal.strsignal(-code)})" if code < 0 else f"exited with status {code}"
        )
        blocks = ", ".join(entry.name for entry in self._plan.blocks)
        return f"the process {self.name!r}, which runs {blocks}, {how}."
