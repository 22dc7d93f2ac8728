"""Running a pipeline inside the user's own asyncio program."""

import asyncio
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike
from typing_extensions import Self

from slopeline.block import Sink
from slopeline.config import Node, load
from slopeline.errors import ConfigError, SlopelineError, suggest
from slopeline.frame import Frame, after_loss, size_of
from slopeline.runtime.runner import Runner
from slopeline.runtime.tasks import unless, until
from slopeline.transport.backlog import Backlog

_RESULTS = "(results)"  # no config can take this name


class Pipeline:
    """A running pipeline, as an async context manager. Iterate over it for its results.

    Parameters
    ----------
    config : path or mapping
        A YAML file, or the same data.
    source : str or sequence of str
        As the flag `--source`. With `"push://"`, samples come from `push`.
    settings : sequence of str
        As the flag `--set`.
    outputs : sequence of str, optional
        The blocks whose frames are the results, joined by time, with channels called
        `<block>.<channel>`. Default: every block that feeds a sink or nothing. With `[]` there
        are no results to keep up with.

    Examples
    --------
    >>> import asyncio
    >>> from slopeline import Pipeline
    >>> blocks = {
    ...     "encoder": {"type": "push_source", "rate": 10},
    ...     "velocity": {"type": "differentiator", "input": "encoder", "length": 4},
    ... }
    >>> async def main():
    ...     async with Pipeline({"blocks": blocks}) as pipeline:
    ...         await pipeline.push({"elbow": [0.0, 0.5, 1.0, 1.5]})
    ...         pipeline.end()
    ...         frames = [frame async for frame in pipeline]
    ...     return frames[-1].channels, frames[-1].values[-1]
    >>> asyncio.run(main())
    (('velocity.elbow',), array([5.]))
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Mapping[str, Any],
        *,
        source: str | Sequence[str] = (),
        settings: Sequence[str] = (),
        outputs: Sequence[str] | None = None,
    ) -> None:
        graph = load(config, [source] if isinstance(source, str) else source, settings)
        inputs = graph.chosen_outputs(outputs)
        self._results = _Results(_RESULTS, None)
        if inputs:
            graph.nodes[_RESULTS] = Node(_RESULTS, "", {}, self._results, inputs)
        self._pushed: dict[str, Any] = {s.name: s for s in graph.sources if s.in_main_process}
        self._runner = Runner(graph)
        self._run: asyncio.Task[None] | None = None
        self._over = asyncio.Event()

    async def __aenter__(self) -> Self:
        if self._run:
            raise SlopelineError("a Pipeline runs once. Make a new one.")
        self._run = asyncio.create_task(self._runner.run())
        self._run.add_done_callback(self._on_over)
        try:
            await until(self._runner.started, self._run)
        except asyncio.CancelledError:
            await self.__aexit__()
            raise
        if self._run.done():
            self._run.result()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.stop()
        await self._running()

    async def push(
        self,
        sample: Mapping[str, Any],
        t: ArrayLike | None = None,
        *,
        t_ns: ArrayLike | None = None,
        source: str | None = None,
    ) -> None:
        """Give a `push_source` samples. It waits while the results or a sink are too far behind.

        Parameters
        ----------
        sample : mapping
            A message as a live feed would send it, or an equally long array for each channel.
        t, t_ns : array_like, optional
            The time, in seconds or in whole nanoseconds. Without it, here or in the sample,
            samples are counted at the source's `rate`, or else stamped now.
        source : str, optional
            Which `push_source`, if there are several.

        Raises
        ------
        ConfigError
            If the sample is refused. The pipeline goes on.
        """
        if source is None and len(self._pushed) == 1:
            source = next(iter(self._pushed))
        if source not in self._pushed:
            cure = suggest(source, self._pushed) if self._pushed else 'Pass source="push://".'
            raise ConfigError(f"push: say which push_source the sample is for. {cure}")
        target = self._pushed[source]
        if not all(gate.is_set() for gate in target.gates):
            await unless(self._over, target.wait_for_room())
        if self._running().done():
            self._running().result()
        target.push(sample, t, t_ns)
        await asyncio.sleep(0)

    def end(self) -> None:
        """Say that nothing more will be pushed. The results go on to the last sample."""
        for source in self._pushed.values():
            source.end()

    def stop(self) -> None:
        """Stop every source, as Ctrl-C does. Results that are already on their way still come."""
        self._runner.stop()

    @property
    def stats(self) -> dict[str, Any]:
        """The counters that `pipeline run --stats` writes."""
        return self._runner.status()

    def __aiter__(self) -> AsyncIterator[Frame]:
        return self

    async def __anext__(self) -> Frame:
        run = self._running()
        while (frame := self._results.take()) is None:
            if run.done():
                run.result()
                raise StopAsyncIteration
            self._results.changed.clear()
            await self._results.changed.wait()
        return frame

    def _running(self) -> asyncio.Task[None]:
        if self._run is None:
            raise SlopelineError("the pipeline has not started. Use `async with Pipeline(...)`.")
        return self._run

    def _on_over(self, run: asyncio.Task[None]) -> None:
        self._over.set()
        self._results.changed.set()


class _Results(Sink):
    """Holds frames until the user's program takes them."""

    takes_late_channels = True

    def setup(self) -> None:
        self.changed = asyncio.Event()
        self._backlog: Backlog[Frame] | None = None
        self._lost = 0  # as of the last frame taken

    async def open(self) -> None:
        self._backlog = Backlog(replace(self.policy, queue_bytes=64 << 20), self.room, self.report)

    def process(self, frame: Frame) -> None:
        assert self._backlog
        self._backlog.put(frame, size_of(frame), len(frame.t))
        self.changed.set()

    def give_up(self) -> None:
        assert self._backlog
        self._backlog.stop_limiting()

    def take(self) -> Frame | None:
        if self._backlog:
            self._backlog.expire()
        if not self._backlog or not self._backlog.size:
            return None
        frame = self._backlog.take()
        if self.counters["lost"] != self._lost:
            self._lost = self.counters["lost"]
            return after_loss(frame)
        return frame
