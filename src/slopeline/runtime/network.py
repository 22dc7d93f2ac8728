"""The blocks of one process, connected by calls. It needs no event loop."""

from collections.abc import Mapping, Sequence

from slopeline.block import Block, Sink, Source
from slopeline.block.source import adapter_of
from slopeline.block.standard import offers
from slopeline.engine import Inlet, Labeller, Outlet
from slopeline.runtime.layout import BlockPlan
from slopeline.runtime.missing import MissingMonitor
from slopeline.runtime.noise import NoiseMonitor
from slopeline.runtime.retune import Retunable
from slopeline.runtime.wiring import WiredBlock, blamed
from slopeline.sync.join import Join
from slopeline.sync.join_waits import WaitMonitor


class Network:
    """If it is `watched`, its filters stay ready to be retuned. Call `connect` before use."""

    def __init__(
        self, plans: Sequence[BlockPlan], blocks: Mapping[str, Block], watched: bool = False
    ) -> None:
        self._plans = plans
        self.blocks = {
            plan.name: WiredBlock(blocks[plan.name], any(each.live for each in plan.inputs))
            for plan in plans
        }
        self.retunable = {
            name: Retunable(wired)
            for name, wired in self.blocks.items()
            if watched and wired.block.retunable
        }
        self.joins: list[Join] = []
        self.waits: dict[str, WaitMonitor] = {}  # by the block that the join feeds
        self._monitors: list[MissingMonitor] = []
        self._noise_monitors = [
            NoiseMonitor(self.blocks[plan.name])
            for plan in plans
            if plan.is_output
            and offers(blocks[plan.name]).checks_noise
            and not all(each.meaning.recorded for each in plan.inputs)
        ]

    def connect(self, incoming: Mapping[tuple[str, str], Outlet]) -> None:
        """Connect each block to its inputs.

        `incoming` has the outlets of those that come through an edge, by writer and reader.
        """
        outlets = self.blocks | {writer: outlet for (writer, _), outlet in incoming.items()}
        for plan in self._plans:
            wired = self.blocks[plan.name]
            for name, inlet in self._inlets(plan).items():
                (incoming.get((name, plan.name)) or self.blocks[name]).targets.append(inlet)
            if hasattr(wired.block.settings, "max_missing") and plan.inputs:
                monitor = MissingMonitor(wired, [outlets[each.name] for each in plan.inputs])
                wired.on_end = monitor.look
                self._monitors.append(monitor)
            if isinstance(source := wired.block, Source):
                source.emit, adapter_of(source).readers = wired.deliver, plan.readers
        for stage in self.retunable.values():
            stage.guard_targets()
        for port in (port for join in self.joins for port in join.ports.values()):
            port.feeds = [outlets[name] for name in port.plan.upstream if name in outlets]

    def look_for_missing(self) -> None:
        """Warn of any filter whose output is missing far more often than its input."""
        for monitor in self._monitors:
            monitor.look()

    def look_for_noise(self) -> bool:
        """Warn of a live output that is mostly noise. Returns whether it has more to do soon."""
        return any(monitor.look() for monitor in self._noise_monitors)

    def _inlets(self, plan: BlockPlan) -> Mapping[str, Inlet]:
        """Return where each of a block's inputs goes in."""
        wired = self.blocks[plan.name]
        block, offer = wired.block, offers(wired.block)
        inlet: Inlet = self.retunable.get(plan.name, wired)
        if isinstance(block, Sink):
            block.policy = plan.policy
        with blamed(block):
            offer.expect_inputs({each.name: each.meaning for each in plan.inputs})
        sources = {name for each in plan.inputs for name in each.sources} & self.blocks.keys()
        offer.expect_sources([offers(self.blocks[name].block) for name in sorted(sources)])
        if own := offer.own_inlets(wired, {each.name: each.sources for each in plan.inputs}):
            return own
        is_sink = isinstance(block, Sink)
        if len(plan.inputs) <= 1:
            return {e.name: Labeller(e.name, inlet) if is_sink else inlet for e in plan.inputs}
        join = Join(
            plan.inputs,
            inlet,
            block.report,
            plan.policy,
            is_sink=is_sink,
            needs_whole_rows=not offer.keeps_parts,
            patience=offer.patience,
        )
        self.joins.append(join)
        self.waits[plan.name] = WaitMonitor(list(join.ports.values()), block.report)
        return join.ports
