"""Reading a port, a pipe or a socket on the event loop."""

import asyncio
from collections.abc import Callable, Sequence

from slopeline.engine import ReadCallback

READ_SIZE = 1 << 14  # bytes at once, after which other tasks get their turn


async def pump(
    descriptor: int,
    read: Callable[[], bool],
    gates: Sequence[asyncio.Event],
    has_more: Callable[[], bool] | None = None,
) -> None:
    """Call `read` whenever there is input, until it returns False; pause while a gate is shut.

    `read` runs straight from the loop's reader callback, which spares a sample a task switch.
    `has_more` is for an edge-triggered descriptor, which does not tell of input that is left.
    """
    loop = asyncio.get_running_loop()

    def after(going: bool) -> None:
        if not going or not all(map(asyncio.Event.is_set, gates)):
            paused.set_result(going)
        elif has_more and has_more():
            loop.call_soon(callback)

    callback = ReadCallback(read, after)
    while True:
        paused: asyncio.Future[bool] = loop.create_future()
        callback.paused = paused
        loop.add_reader(descriptor, callback)
        if has_more:
            loop.call_soon(callback)
        try:
            if not await paused:
                return
        finally:
            loop.remove_reader(descriptor)
        for gate in gates:
            await gate.wait()
