"""The blocks of one process, wired together on its event loop."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import zmq

from slopeline.block import Block, Sink, Source
from slopeline.block.source import adapter_of
from slopeline.block.standard import offers
from slopeline.config.registry import make_block
from slopeline.engine import Outlet, Stopwatch
from slopeline.errors import ConfigError, SlopelineError, log
from slopeline.ingest import timebase
from slopeline.runtime.edges import EdgeReader, EdgeWriter
from slopeline.runtime.health import Pulse
from slopeline.runtime.layout import GroupPlan
from slopeline.runtime.network import Network
from slopeline.runtime.scheduling import Spinner
from slopeline.runtime.shedding import Shedder
from slopeline.runtime.tasks import together, unless, until
from slopeline.runtime.wiring import WiredBlock, blamed
from slopeline.transport.loop import Loop

_OUR_OWN = {"slopeline", "slopeline_blocks"}  # packages; a user's block may be tied to its thread
_SINK_GRACE = 0.3  # seconds that a stop waits for a sink's slow reader
_TICK = 0.05  # seconds
_LOOK = 3.0  # seconds between looks at how much is missing


class Group:
    """Call `open`, then `run` once every group is open, and `close` whatever happens."""

    def __init__(self, plan: GroupPlan, blocks: Mapping[str, Block]) -> None:
        self._plan = plan
        self._network = Network(plan.blocks, blocks, plan.watched)
        self._blocks = self._network.blocks
        self._readers: list[EdgeReader] = []
        self._writers: list[EdgeWriter] = []
        self._shedders: list[Shedder] = []
        self._positions: list[Any] | None = None
        self._ended: set[str] = set()  # sources
        self._stopwatch = Stopwatch()
        self._spinner: Spinner | None = None
        self._stopping = asyncio.Event()
        self._opened = AsyncExitStack()

    def resume(self, snapshot: dict[str, Any]) -> None:
        """Go on from the last `snapshot` of a process that died. Call it before `open`."""
        for name, wired in self._blocks.items():
            wired.block.run_began = snapshot["began"]
            wired.resume(snapshot["blocks"].get(name, {}))
        self._positions = snapshot["edges"] or [(None, 0)] * len(self._plan.incoming)

    async def open(self) -> None:
        self._plan.scheduling.apply(self._plan.process)
        self._wire()
        # Sources first: a missing input should be found before any output is touched.
        for wired in self._blocks.values():
            self._opened.push_async_callback(_close, wired.block)
            with blamed(wired.block):
                await wired.block.open()

    async def run(self) -> None:
        """Return when every stream has ended and every sink has handed everything on."""
        if self._plan.scheduling.busy_poll:
            self._spinner = Spinner()
            self._opened.callback(self._spinner.stop)
        if isinstance(loop := asyncio.get_running_loop(), Loop):
            packages = (type(wired.block).__module__ for wired in self._blocks.values())
            loop.allows_other_threads = {name.partition(".")[0] for name in packages} <= _OUR_OWN
        jobs = [reader.run() for reader in self._readers]
        jobs += [writer.run() for writer in self._writers]
        for wired in self._blocks.values():
            if isinstance(wired.block, Source):
                jobs.append(self._run_source(wired, wired.block))
            elif isinstance(wired.block, Sink):
                jobs.append(self._run_sink(wired.block))
            elif period := offers(wired.block).idle_period:
                jobs.append(wired.run_idle(period))
        self._next_look = timebase.monotonic() + _LOOK
        self._failure: asyncio.Future[None] = loop.create_future()
        self._tick_later()
        running = asyncio.create_task(together(jobs))
        try:
            done, _ = await asyncio.wait([running, self._failure], return_when="FIRST_COMPLETED")
            done.pop().result()
        finally:
            self._timer.cancel()
            running.cancel()
            await asyncio.wait([running])

    def stop(self) -> None:
        """End the sources. What they have given still flows through to the sinks."""
        self._stopping.set()

    def retune(self, name: str, settings: dict[str, Any]) -> None:
        """Give a filter new settings, between two samples. Other processes' filters are ignored."""
        if stage := self._network.retunable.get(name):
            try:
                stage.retune(make_block(type(stage.wired.block), name, settings))
            except ConfigError as error:
                log.warning("%s\nThe old settings stay.", error)
            else:
                log.info("%s: retuned.", name)

    async def close(self) -> None:
        await self._opened.aclose()

    def status(self) -> dict[str, dict[str, Any]]:
        status = {name: wired.status() for name, wired in self._blocks.items()}
        latency = self._stopwatch.summary()
        for name, wired in self._blocks.items():
            if isinstance(wired.block, Sink) and latency:
                status[name]["latency_us"] = latency
        for name, monitor in self._network.waits.items():
            if waits := monitor.summary():
                status[name]["wait_us"] = waits
        return status

    def lost(self) -> int:
        return sum(wired.block.counters["lost"] for wired in self._blocks.values())

    def faults(self) -> list[dict[str, Any]]:
        sources = (w.block for w in self._blocks.values() if isinstance(w.block, Source))
        return [{"block": s.name, **f} for s in sources for f in adapter_of(s).faults.listed()]

    def snapshot(self) -> dict[str, Any]:
        edges = [reader.position for reader in self._readers]
        return {"blocks": self.status(), "edges": edges, "faults": self.faults()}

    def pulses(self) -> dict[str, Pulse]:
        """Return the progress of each stream that enters this host here."""
        pulses = {r.plan.writer: _pulse(r, r.ended) for r in self._readers if r.plan.remote}
        for name, wired in self._blocks.items():
            if isinstance(wired.block, Source):
                pulses[name] = _pulse(wired, name in self._ended)
        return pulses

    def _wire(self) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._opened.callback(context.destroy, 0)
        incoming: dict[tuple[str, str], Outlet] = {}
        has_sink = any(isinstance(wired.block, Sink) for wired in self._blocks.values())
        for edge in self._plan.incoming:
            reader = EdgeReader(context, edge)
            self._open_edge(reader, edge.readers[0])
            incoming |= {(edge.writer, name): reader for name in edge.readers}
            self._readers.append(reader)
            if self._positions:
                life, next_seq = self._positions.pop(0)
                # If the samples go on to another process, that one counts the outage exactly.
                reader.resume(life, next_seq, count_outage=has_sink)
        for edge in self._plan.outgoing:
            writer = EdgeWriter(context, edge)
            self._open_edge(writer, edge.writer)
            self._blocks[edge.writer].targets.append(writer)
            self._writers.append(writer)
        self._network.connect(incoming)
        for entry in self._plan.blocks:
            wired = self._blocks[entry.name]
            if isinstance(source := wired.block, Source):
                source.emit = partial(self._stopwatch.time, wired.deliver)
                source.gates = list(wired.gates())
                if source.live and entry.policy.max_wait < math.inf:
                    self._shedders.append(Shedder(source, wired, entry.policy.max_wait))

    def _open_edge(self, end: EdgeReader | EdgeWriter, owner: str) -> None:
        self._opened.callback(end.close)
        try:
            end.open(self._stopwatch, self._blocks[owner].block.report, self._stopping)
        except ConfigError as error:
            raise ConfigError(f"the edge {end.plan.name}: {error}") from None

    def _tick_later(self) -> None:
        # A callback, unlike a task, runs in the loop's very first turn after a hold-up.
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(_TICK, self._tick, timebase.monotonic(), self._work())

    def _work(self) -> float:
        return timebase.thread_time() - (self._spinner.idle if self._spinner else 0)

    def _tick(self, began: float, work: float) -> None:
        """Do the upkeep that would otherwise cost every sample some time."""
        seconds = timebase.monotonic() - began
        busy = seconds > 1.5 * _TICK or self._work() - work > 0.8 * seconds
        self._tick_later()
        try:  # rows may go on from here, into a block that then fails
            for shedder in self._shedders:
                shedder.tick(busy)
            for reader in self._readers:
                reader.age_limit.tick(seconds)
            for join in self._network.joins:
                join.tick(min(seconds, 2 * _TICK))
            for monitor in self._network.waits.values():
                monitor.tick(min(seconds, 2 * _TICK))
        except SlopelineError as error:
            self._timer.cancel()
            self._failure.set_exception(error)
        self._network.look_for_noise()
        if began > self._next_look:
            self._next_look = began + _LOOK
            self._network.look_for_missing()

    async def _run_source(self, wired: WiredBlock, source: Source) -> None:
        with blamed(source):
            await unless(self._stopping, source.run())
        self._ended.add(source.name)
        wired.end()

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


def _pulse(outlet: Outlet, ended: bool) -> Pulse:
    return Pulse(outlet.samples, 0 if outlet.latest is None else outlet.latest.stream.step, ended)


async def _close(block: Block) -> None:
    with blamed(block):
        await block.close()
