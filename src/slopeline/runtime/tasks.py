"""Helpers to run asyncio jobs together, or until an event."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any

Job = Coroutine[Any, Any, None]


async def together(jobs: Iterable[Job]) -> None:
    """Run jobs side by side. The first failure cancels the others, and is raised as it is."""
    running = {asyncio.create_task(job) for job in jobs}
    try:
        while running:
            done, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            failures = [task.exception() for task in done if not task.cancelled()]
            for failure in filter(None, failures):
                raise failure
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)


async def until(
    event: asyncio.Event, task: asyncio.Task[None], timeout: float | None = None
) -> None:
    """Wait for the task to end, the event to be set or the time to pass. The task goes on."""
    waiting = asyncio.create_task(event.wait())
    try:
        await asyncio.wait([task, waiting], timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiting.cancel()


async def unless(event: asyncio.Event, job: Job) -> bool:
    """Run the job, but cancel it if the event is set first. Returns whether it ran to its end."""
    task = asyncio.create_task(job)
    try:
        await until(event, task)
    finally:
        task.cancel()
        await asyncio.wait([task])
    if task.cancelled():
        return False
    task.result()
    return True
