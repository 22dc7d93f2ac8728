"""The runner's handle on a worker process. It has the same verbs as a `Group`."""

import asyncio
import contextlib
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from slopeline.block import log
from slopeline.errors import ConfigError, SlopelineError
from slopeline.runtime.channel import Channel
from slopeline.runtime.layout import GroupPlan

_EXIT_GRACE = 1.0  # seconds that a worker gets to close its blocks before it is killed


class RemoteGroup:
    def __init__(self, plan: GroupPlan, sockets: Path, on_stop: Callable[[], None]) -> None:
        self._plan = plan
        self._on_stop = on_stop
        self._status: dict[str, dict[str, Any]] = {}
        self._channel: Channel | None = None
        self._control, theirs = socket.socketpair()
        lifeline, self._lifeline = os.pipe()
        descriptors = theirs.fileno(), lifeline
        program = [sys.executable, "-P", "-m", "slopeline.runtime.worker"]
        # Its own session keeps Ctrl-C from it, so that the runner can stop the groups in order.
        self._process = subprocess.Popen(
            [*program, *map(str, descriptors), str(sockets), plan.process],
            pass_fds=descriptors,
            start_new_session=True,
        )
        theirs.close()
        os.close(lifeline)

    async def open(self) -> None:
        self._channel = await Channel.over(self._control)
        self._channel.send("plan", {"group": self._plan.to_plain(), "path": sys.path})
        await self._until("ready")

    async def run(self) -> None:
        self._send("go")
        await self._until("done")

    def stop(self) -> None:
        self._send("stop")

    def status(self) -> dict[str, dict[str, Any]]:
        return self._status

    async def close(self) -> None:
        try:
            if self._channel:
                self._send("exit")
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._until("closed"), _EXIT_GRACE)
        finally:
            self._process.kill()  # it has closed its blocks, or never will
            self._process.wait()
            os.close(self._lifeline)
            if self._channel:
                await self._channel.close()
            self._control.close()

    def _send(self, kind: str) -> None:
        if self._channel:
            self._channel.send(kind)

    async def _until(self, wanted: str) -> None:
        assert self._channel
        while (message := await self._channel.receive())[0] != wanted:
            kind, body = message
            if kind == "status":
                self._status = body
            elif kind == "log":
                log.log(body[0], "%s", body[1])
            elif kind == "stop":
                self._on_stop()
            elif kind == "failed":
                raise (ConfigError if body["config"] else SlopelineError)(body["message"])
            elif kind == "closed":
                raise SlopelineError(await self._cause_of_death())

    async def _cause_of_death(self) -> str:
        code = await asyncio.to_thread(self._process.wait)
        how = (
            f"was killed ({signal.strsignal(-code)})" if code < 0 else f"exited with status {code}"
        )
        blocks = ", ".join(entry.name for entry in self._plan.blocks)
        return f"the process {self._plan.process!r}, which runs {blocks}, {how}."
