"""The program of a worker process: it runs one group, as its runner tells it.

    runner: plan        go        [retune ...]   [stop]        exit
    worker:      ready     pulses, snapshot ...          done         (or `failed` at any point)

It stays until `exit`, so that its last messages are sure to have crossed their edges.
"""

import asyncio
import gc
import logging
import signal
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from slopeline.config import registry
from slopeline.errors import SettingError, SlopelineError, log
from slopeline.runtime.group import Group
from slopeline.runtime.layout import GroupPlan
from slopeline.runtime.workers import orphan_guard
from slopeline.runtime.workers.control_socket import ControlSocket
from slopeline.system import event_loop, processes
from slopeline.transport.loop import run_loop

_SNAPSHOT_EVERY = 0.25  # seconds


class _Forward(logging.Handler):
    """Only the runner writes to the terminal."""

    def __init__(self, control: ControlSocket) -> None:
        super().__init__()
        self._control = control
        self._loop = asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        entry = [record.levelno, record.getMessage()]
        self._loop.call_soon_threadsafe(self._control.send, "log", entry)


async def _serve(end: socket.socket) -> None:
    control = await ControlSocket.over(end)
    log.addHandler(_Forward(control))
    log.setLevel(logging.INFO)
    kind, body = await control.receive()
    if kind != "plan":
        return
    loop = asyncio.get_running_loop()

    def ask_to_stop(*_: object) -> None:
        """Stop the whole run, as a service manager signals every process at once."""
        if not loop.is_closed():
            loop.call_soon_threadsafe(control.send, "stop")

    signals = [number for number in event_loop.STOP_SIGNALS if number != signal.SIGINT]
    sys.path += [entry for entry in body["path"] if entry not in sys.path]
    try:
        with event_loop.prepared(), event_loop.on_signals(signals, ask_to_stop):
            await _run(GroupPlan.from_plain(body["group"]), control, body["period"], body["resume"])
    except SlopelineError as error:
        name = "ConfigError" if isinstance(error, SettingError) else type(error).__name__
        control.send("failed", {"message": str(error), "kind": name})
    await asyncio.sleep(0)  # sends the last log lines
    await control.close()


async def _run(
    plan: GroupPlan, control: ControlSocket, period: float, resume: dict[str, Any] | None
) -> None:
    blocks = {
        entry.name: registry.make_block(
            registry.find_block(entry.type, Path(plan.folder)), entry.name, entry.settings
        )
        for entry in plan.blocks
    }
    group = Group(plan, blocks)
    if resume:
        group.resume(resume)
    try:
        await group.open()
        gc.freeze()  # so that no collection in mid-run has to look at all that was loaded
        control.send("ready")
        while (command := await control.receive())[0] == "retune":  # saved during a restart
            group.retune(*command[1])
        if command[0] == "go":
            await _run_until_exit(group, control, period)
    finally:
        await group.close()
        control.send("snapshot", group.snapshot())


async def _run_until_exit(group: Group, control: ControlSocket, period: float) -> None:
    async def listen() -> None:
        while (command := await control.receive())[0] in handlers:
            handlers[command[0]](*command[1] or ())

    handlers: dict[str, Callable[..., None]] = {"stop": group.stop, "retune": group.retune}
    listening, running = asyncio.create_task(listen()), asyncio.create_task(group.run())
    due, reported = 0.0, (0, group.faults())
    try:
        while not (listening.done() or running.done()):
            await asyncio.wait(
                [listening, running], timeout=period, return_when=asyncio.FIRST_COMPLETED
            )
            control.send("pulses", group.pulses())
            if (
                running.done()
                or (group.lost(), group.faults()) != reported
                or time.monotonic() >= due
            ):
                control.send("snapshot", group.snapshot())
                due, reported = time.monotonic() + _SNAPSHOT_EVERY, (group.lost(), group.faults())
        if running.done():
            running.result()
            control.send("done")
            await listening
    finally:
        listening.cancel()
        running.cancel()
        await asyncio.wait([listening, running])


def main() -> None:
    control, lifeline = map(processes.inherited, sys.argv[1:3])
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    watch = orphan_guard.start(lifeline, sockets=sys.argv[3])
    run_loop(_serve(control))
    watch.join()  # the runner ends this process; if it has gone, there is tidying up to finish


if __name__ == "__main__":
    main()
