"""The base of every source: it gives raw rows a clock and a scale."""

import asyncio
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from slopeline.block.base import Block
from slopeline.block.settings import Rate, Resolution, Seconds
from slopeline.frame import SECOND, Frame
from slopeline.ingest.input_stage import as_rows
from slopeline.ingest.source_adapter import SourceAdapter


class Source(Block):
    """A block with no input. Subclass it, and write a `run` that calls `deliver`.

    What it delivers goes through the same clock, checks and rounding as any other feed.

    Parameters
    ----------
    name : str
        Its name in the config.
    settings : Source.Settings
        Its YAML keys, which include `rate`, `max_gap`, `timeout` and `resolution`.

    Examples
    --------
    >>> import asyncio
    >>> from slopeline import Source
    >>> class Ramp(Source):
    ...     live = False
    ...
    ...     async def run(self):
    ...         self.deliver(["x"], [[0.0], [0.5], [1.0]])
    >>> ramp = Ramp("ramp", Ramp.Settings(rate=1000))
    >>> ramp.emit = lambda frame: print(frame.t, frame.values.ravel())  # the runtime sets this
    >>> asyncio.run(ramp.run())
    [      0 1000000 2000000] [0.  0.5 1. ]
    """

    class Settings(Block.Settings):
        rate: Rate | None = Field(
            None,
            description="Samples a second, for a sensor that samples evenly. Stamps then only "
            "reveal lost samples. Without it, stamps are trusted.",
        )
        max_gap: Seconds | None = Field(
            None,
            description="A longer step, in seconds, restarts the filters. Default: 5 usual steps.",
        )
        timeout: float | None = Field(
            None,
            ge=0.02,
            description="Seconds of silence after which the feed is reported as stale. Default "
            "for a live feed: 1, or 5 usual steps if that is longer.",
        )
        time_bits: int | None = Field(
            None, ge=8, le=62, description="The width of a tick counter that wraps around."
        )
        resolution: Resolution | None = Field(
            None, description="The value of one fixed-point count. Default: 2^-32."
        )
        arithmetic: Literal["fixed", "float"] = Field(
            "fixed", description="`float` passes values on without rounding them to counts."
        )
        frozen: Literal["report", "missing"] = Field(
            "report",
            description="`missing` also makes a channel missing while it is frozen, so that it "
            "gives no false rest and no spike.",
        )

    live = True
    """False for a source that can wait, like a file. Blocks after it then lose nothing."""

    in_main_process = False
    """True for a source that the user's own program feeds."""

    simulated = False

    stands_for_all = False
    """True if one `--source` with no block's name puts it in place of every source."""

    def __init__(self, name: str, settings: Any) -> None:
        self.rate = settings.rate
        self.tick_ns = Fraction(SECOND)
        """The unit that the stamps were counted in, which fixes the period of a wrap."""
        self.progress: float | None = None
        """How much of a finite source has been read, from 0 to 1."""
        self.emit: Callable[[Frame], None] = _ignore
        """Passes a finished frame on. The runtime sets this, and the next."""
        self.gates: Sequence[asyncio.Event] = ()
        self._adapter = SourceAdapter(self, self._announce)
        super().__init__(name, settings)

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        """Return the settings that `--source URL` stands for, in a source that has a URL scheme."""
        raise NotImplementedError

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        """Tell whether it reads this folder, or this binary file with these first bytes."""
        return False

    async def run(self) -> None:
        """Deliver samples until there are no more. A stop cancels it."""
        raise NotImplementedError("a source must define run()")

    def deliver(
        self,
        channels: Sequence[str],
        values: ArrayLike,
        t_ns: ArrayLike | None = None,
        *,
        arrival_stamps: bool = False,
    ) -> None:
        """Pass samples on.

        Parameters
        ----------
        channels : sequence of str
            The names of the columns.
        values : array_like
            A row for each sample, with NaN for a missing value.
        t_ns : array_like of int, optional
            Their times in nanoseconds. Without it, samples are counted at the `rate`.
        arrival_stamps : bool
            True if the times only tell when the rows got here.
        """
        rows = as_rows(values, ndmin=2)
        t = None if t_ns is None else np.array(t_ns, np.int64, ndmin=1)
        if rows.shape[1:] != (len(channels),) or (t is not None and t.shape != rows.shape[:1]):
            raise ValueError(
                f"values need a row for each time and a column for each of {len(channels)} "
                f"channels, but their shape is {rows.shape}"
            )
        self._adapter.take(tuple(channels), t, rows, arrival_stamps)

    def interrupt(self, lost: int = 0) -> None:
        """Say that samples were lost here, so that no estimate spans this point.

        If you know how many, give `lost`: a filter's `max_missing` may then bridge them.
        """
        self._adapter.interrupt(lost)

    async def wait_for_room(self) -> None:
        """Let other tasks run, and wait while a lossless queue downstream is full."""
        await asyncio.sleep(0)
        for gate in self.gates:
            await gate.wait()

    def finish(self) -> None:
        self._adapter.finish()

    def _announce(self, kind: str) -> None:
        """Make the next warning of this kind show, however recent the last one was."""
        self._warned.pop(kind, None)


def _ignore(frame: Frame) -> None:
    """Take a frame of a source that is not wired."""


def adapter_of(source: Source) -> SourceAdapter:
    """Return a source's adapter. It is no public attribute, as those names are the user's."""
    return source._adapter
