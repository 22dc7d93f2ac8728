"""The base of every sink."""

import asyncio
from typing import Any

from slopeline.block.base import Block
from slopeline.transport.backlog import Policy


class Sink(Block):
    """A block with no output. Its channels are named `<block>.<channel>`.

    Parameters
    ----------
    name : str
        Its name in the config.
    settings : Sink.Settings
        Its YAML keys.

    Examples
    --------
    >>> from slopeline import Sink, Source
    >>> class Printer(Sink):
    ...     def process(self, frame):
    ...         print(dict(zip(frame.channels, frame.values[-1].tolist())))
    >>> arm = Source("arm", Source.Settings(rate=100))
    >>> arm.emit = Printer("out", Printer.Settings()).process  # as the runtime wires them
    >>> arm.deliver(["elbow"], [[1.5]])
    {'elbow': 1.5}
    """

    archives = False
    """True if old samples are worth as much to it as new ones, so that they may wait longer."""

    def __init__(self, name: str, settings: Any) -> None:
        self.policy = Policy()
        """What its queue must do when it cannot keep up. It is set before `open`."""
        self.room = asyncio.Event()
        """A lossless sink clears this while it is full."""
        self.room.set()
        self.ended = asyncio.Event()
        """Set after the last frame."""
        super().__init__(name, settings)

    @property
    def lossless(self) -> bool:
        return self.policy.lossless

    async def run(self) -> None:
        """Work beside the stream. Return when it has `ended`, and everything is handed on."""

    def give_up(self) -> None:
        """Count what is still queued as lost, and hold nothing back again: the run must end."""
