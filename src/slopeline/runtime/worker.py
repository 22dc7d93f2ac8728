"""The program of a worker process: it runs one group, as its runner tells it.

    runner: plan        go            [stop]          exit
    worker:      ready     status ...         done          (or `failed` at any point)

It stays until `exit`, so that its last messages are sure to have crossed their edges.
"""

import asyncio
import logging
import os
import shutil
import signal
import socket
import sys
import threading
import time
from pathlib import Path

from slopeline.block import log
from slopeline.config import registry
from slopeline.errors import ConfigError, SlopelineError
from slopeline.runtime.channel import Channel
from slopeline.runtime.group import Group
from slopeline.runtime.layout import GroupPlan

_STATUS_EVERY = 0.25  # seconds


class _Forward(logging.Handler):
    """Only the runner writes to the terminal."""

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self._channel = channel
        self._loop = asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        entry = [record.levelno, record.getMessage()]
        self._loop.call_soon_threadsafe(self._channel.send, "log", entry)


async def _serve(control: socket.socket) -> None:
    channel = await Channel.over(control)
    log.addHandler(_Forward(channel))
    log.setLevel(logging.INFO)
    kind, body = await channel.receive()
    if kind != "plan":
        return
    # A service manager signals every process at once. That is a request to stop the whole run.
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, channel.send, "stop")
    sys.path += [entry for entry in body["path"] if entry not in sys.path]
    try:
        await _run(GroupPlan.from_plain(body["group"]), channel)
    except SlopelineError as error:
        channel.send("failed", {"message": str(error), "config": isinstance(error, ConfigError)})
    await asyncio.sleep(0)  # lets the last log lines out
    await channel.close()


async def _run(plan: GroupPlan, channel: Channel) -> None:
    blocks = {
        entry.name: registry.make_block(
            registry.find_block(entry.type, Path(plan.folder)), entry.name, entry.settings
        )
        for entry in plan.blocks
    }
    group = Group(plan, blocks)
    try:
        await group.open()
        channel.send("ready")
        if (await channel.receive())[0] == "go":
            await _obey(group, channel)
    finally:
        await group.close()
        channel.send("status", group.status())


async def _obey(group: Group, channel: Channel) -> None:
    async def listen() -> None:
        while (await channel.receive())[0] == "stop":
            group.stop()

    listening, running = asyncio.create_task(listen()), asyncio.create_task(group.run())
    try:
        while not (listening.done() or running.done()):
            await asyncio.wait(
                [listening, running], timeout=_STATUS_EVERY, return_when=asyncio.FIRST_COMPLETED
            )
            channel.send("status", group.status())
        if running.done():
            running.result()
            channel.send("done")
            await listening
    finally:
        listening.cancel()
        running.cancel()
        await asyncio.wait([listening, running])


def _die_with_runner(lifeline: int, sockets: str) -> None:
    """The read returns when the runner has gone, however it went. A stuck block is no obstacle."""
    os.read(lifeline, 1)
    shutil.rmtree(sockets, ignore_errors=True)
    time.sleep(0.5)  # for the event loop to close the files, if it can
    os._exit(1)


def main() -> None:
    control, lifeline, sockets = sys.argv[1:4]
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with_runner, args=(int(lifeline), sockets), daemon=True).start()
    asyncio.run(_serve(socket.socket(fileno=int(control))))


if __name__ == "__main__":
    main()
