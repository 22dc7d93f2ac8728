"""The blocks of one process, wired together on its event loop."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import zmq

from slopeline.block import Block, Sink
from slopeline.runtime.cell import Cell, Inlet, blamed
from slopeline.runtime.edges import EdgeReader, EdgeWriter
from slopeline.runtime.join import Join
from slopeline.runtime.latency import Stopwatch
from slopeline.runtime.layout import BlockPlan, GroupPlan
from slopeline.runtime.tasks import together, unless, until
from slopeline.source import Source

_SINK_GRACE = 0.3  # seconds that a stop waits for a sink's slow reader


class Group:
    """Call `open`, then `run` once every group is open, and `close` whatever happens."""

    def __init__(self, plan: GroupPlan, blocks: Mapping[str, Block]) -> None:
        self._plan = plan
        self._cells = {entry.name: Cell(blocks[entry.name]) for entry in plan.blocks}
        self._readers: list[EdgeReader] = []
        self._stopwatch = Stopwatch()
        self._stopping = asyncio.Event()
        self._opened = AsyncExitStack()

    async def open(self) -> None:
        self._wire()
        # Sources first: a missing input should be found before any output is touched.
        for cell in self._cells.values():
            self._opened.push_async_callback(_close, cell.block)
            with blamed(cell.block):
                await cell.block.open()

    async def run(self) -> None:
        """Return when every stream has ended and every sink has handed everything on."""
        jobs = [reader.run() for reader in self._readers]
        for cell in self._cells.values():
            if isinstance(cell.block, Source):
                jobs.append(self._run_source(cell, cell.block))
            elif isinstance(cell.block, Sink):
                jobs.append(self._run_sink(cell.block))
        await together(jobs)

    def stop(self) -> None:
        """End the sources. What they have given still flows through to the sinks."""
        self._stopping.set()

    async def close(self) -> None:
        await self._opened.aclose()

    def status(self) -> dict[str, dict[str, Any]]:
        status = {name: cell.status() for name, cell in self._cells.items()}
        latency = self._stopwatch.summary()
        for name, cell in self._cells.items():
            if isinstance(cell.block, Sink) and latency:
                status[name]["latency_us"] = latency
        return status

    def _wire(self) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._opened.callback(context.destroy, 0)
        inlets = {
            (name, entry.name): inlet
            for entry in self._plan.blocks
            for name, inlet in self._inlets(entry).items()
        }
        for edge in self._plan.incoming:
            report = self._cells[edge.readers[0]].block.report
            reader = EdgeReader(context, edge, self._stopwatch, report)
            reader.targets += [inlets.pop((edge.writer, name)) for name in edge.readers]
            self._readers.append(reader)
            self._opened.callback(reader.close)
        for edge in self._plan.outgoing:
            writer = EdgeWriter(context, edge, self._stopwatch)
            self._cells[edge.writer].targets.append(writer)
            self._opened.callback(writer.close)
        for (name, _), inlet in inlets.items():
            self._cells[name].targets.append(inlet)
        for cell in self._cells.values():
            if isinstance(cell.block, Source):
                cell.block.emit = partial(self._stopwatch.time, cell.emit)
                cell.block.gates = list(cell.gates())

    def _inlets(self, entry: BlockPlan) -> Mapping[str, Inlet]:
        """Where each of a block's inputs goes in."""
        cell = self._cells[entry.name]
        if isinstance(cell.block, Sink):
            cell.block.lossless = entry.lossless
        elif len(entry.inputs) <= 1:
            return dict.fromkeys(entry.inputs, cell)
        return Join(entry.inputs, cell, cell.block.report, entry.lossless, entry.one_clock).ports

    async def _run_source(self, cell: Cell, source: Source) -> None:
        with blamed(source):
            await unless(self._stopping, source.run())
        cell.end()

    async def _run_sink(self, sink: Sink) -> None:
        async def finish() -> None:
            with blamed(sink):
                await sink.run()
            await sink.ended.wait()

        finishing = asyncio.create_task(finish())
        try:
            await until(self._stopping, finishing)
            if not (await asyncio.wait([finishing], timeout=_SINK_GRACE))[0]:
                sink.give_up()
            await finishing
        finally:
            finishing.cancel()


async def _close(block: Block) -> None:
    with blamed(block):
        await block.close()
