"""Turns a config's blocks into stages of C, for one channel."""

from dataclasses import dataclass, replace
from math import tau
from typing import Any

from slopeline.block.standard import offers
from slopeline.config import Node
from slopeline.errors import ConfigError, SettingError
from slopeline.kernels.fixed_point import DEFAULT_RESOLUTION
from slopeline.kernels.fused import STATES
from slopeline.kernels.random_walk import DERIVATIVES
from slopeline.tools.export.code import as_word, unique
from slopeline.tools.export.inputs import Input
from slopeline.tools.export.refusals import check_kernel
from slopeline.tools.export.stages.despike import Despike
from slopeline.tools.export.stages.fir import plan_fir
from slopeline.tools.export.stages.fusion import plan_fusion
from slopeline.tools.export.stages.history import History
from slopeline.tools.export.stages.running_sums import RunningSums
from slopeline.tools.export.stages.stage import FLOAT_ERROR, Signal, Stage
from slopeline.tools.export.stages.tachometer import Tachometer
from slopeline.tools.export.stages.tracker import Tracker
from slopeline.tools.export.stages.unwrap import Unwrap
from slopeline_blocks.filters.fusion import Fusion
from slopeline_blocks.filters.scale import Scale


@dataclass(frozen=True)
class Column:
    """One of a block's channels. `words` tell it from the block's others."""

    signal: Signal
    channel: str
    input: Input
    words: tuple[str, ...] = ()

    def state(self, signal: Signal, word: str) -> "Column":
        return Column(signal, f"{self.channel}.{word}", self.input, (*self.words, word))


class Chain:
    """`travel` limits an unwrapped angle, in counts. `is_recursive` picks a fusion's form."""

    def __init__(
        self, nodes: list[Node], roots: list[Column], travel: int, is_recursive: bool
    ) -> None:
        self.roots = [root.signal for root in roots]
        self.stages: list[Stage] = []
        self.notes: dict[str, str] = {}
        self.columns: dict[str, list[Column]] = {}
        self._inputs, self._travel = [root.input for root in roots], travel
        self._is_recursive = is_recursive
        self._histories: dict[str, History] = {}
        self._words: list[str] = []
        for root in roots:
            self.columns.setdefault(root.input.source, []).append(root)
        for node in nodes:
            try:
                if isinstance(node.block, Fusion):
                    self.columns[node.name] = self._fuse(node, node.block)
                else:
                    given = self.columns[node.inputs[0]]
                    self.columns[node.name] = [c for each in given for c in self._add(node, each)]
            except SettingError as error:
                raise ConfigError(f"{node.name}.{error.key}: {error.problem}") from None

    def _add(self, node: Node, column: Column) -> list[Column]:
        """Add what a block does with one channel. Returns nothing if it has no use for it."""
        s, x = node.block.settings, column.signal
        is_chosen = column.channel in (getattr(s, "columns", None) or [column.channel])
        if isinstance(node.block, Scale):
            return [replace(column, signal=_scaled(node.block, column, is_chosen))]
        if node.type == "tracker":
            if not (is_chosen and (bandwidth := _own(s.bandwidth, column.channel, None))):
                return []
            stage = Tracker(self._word(node, column), node.name, x, bandwidth, s.order)
            return list(map(column.state, self._keep(node, stage), DERIVATIVES))
        if node.type in ("unwrap", "despike", "tachometer"):
            if node.type == "unwrap" and not s.bits:
                x = replace(x, bits=0)
            if is_chosen:
                (x,) = self._keep(node, self._decide(node, self._word(node, column), x))
            return [replace(column, signal=x)]
        if not (
            kernel := offers(node.block).channel_kernels.get(column.channel, node.block.kernel)
        ):
            return []
        check_kernel(kernel)
        resolution = s.resolution or DEFAULT_RESOLUTION
        fir = plan_fir(self._word(node, column), x, self._history(x), kernel, resolution)
        return [replace(column, signal=self._keep(node, fir)[0])]

    def _decide(self, node: Node, word: str, x: Signal) -> Stage:
        """Return the stage of a block that compares samples, and so needs them to the bit."""
        s = node.block.settings
        if x.rounded_by:
            raise SettingError(
                "input",
                f"the C code of {x.rounded_by!r} rounds otherwise than the pipeline, which would "
                f"change what this block decides. Put it before {x.rounded_by!r}.",
            )
        if node.type == "despike":
            return Despike(word, x, s.window, s.threshold, s.tolerance, s.replace == "missing")
        if node.type == "tachometer":
            return Tachometer(word, node.name, x, s.window)
        period = (2.0**s.bits if s.bits else s.period or tau) / abs(x.scale)
        cure = "Set the source's `resolution` to the value of one count."
        if s.bits and x.bits and abs(x.scale) != 1:
            raise SettingError(
                "bits",
                f"takes counts of 1, but one is {abs(x.scale):.3g} here. Set the source's "
                "`resolution` to 1, and put any `scale` after this block.",
            )
        if period < 4 or (period < 8 and period % 1):
            raise SettingError("period", f"is only {period:.3g} counts of the input. {cure}")
        if period > 2 * x.span + 2:
            raise SettingError(
                "bits" if s.bits else "period",
                f"is {period:.6g} counts, so an input of up to {x.limit} never wraps. Correct "
                "--input-bits, or the source's `resolution`.",
            )
        return Unwrap(word, x, period, self._travel)

    def _fuse(self, node: Node, block: Fusion) -> list[Column]:
        pair = [[c for c in self.columns[i.through] if c.input is i] for i in self._inputs]
        if any(len(own) != 1 for own in pair) or pair[0][0].signal.lag != pair[1][0].signal.lag:
            raise SettingError(
                "input", "no tracker can come before it, and both sensors need the same lag."
            )
        (position,), (sensor,) = pair
        signals = [position.signal, sensor.signal]
        histories = [self._history(each) for each in signals]
        joined = f"{position.input.through}." * (len(node.inputs) > 1)
        position = replace(position, channel=joined + position.channel, words=())
        word, kernel = self._word(node, position), block.kernel_at(position.signal.rate)
        for each in kernel, *(one for both in kernel.pairs for one in both):
            check_kernel(each)
        resolution = block.settings.resolution or DEFAULT_RESOLUTION
        filters = plan_fusion(word, signals, histories, kernel, resolution)
        stages: list[Stage] = [*filters]
        if self._is_recursive:
            stages = [RunningSums(word, node.name, histories, kernel, filters)]
        outputs = [signal for stage in stages for signal in self._keep(node, stage)]
        return list(map(position.state, outputs, STATES))

    def _keep(self, node: Node, stage: Stage) -> list[Signal]:
        self.stages.append(stage)
        if stage.note:
            self.notes[node.name] = stage.note
        return stage.outputs

    def _history(self, x: Signal) -> History:
        """Return the ring buffer that all the filters of a variable share."""
        if x.variable not in self._histories:
            self._histories[x.variable] = History(x)
            self.stages.append(self._histories[x.variable])
        return self._histories[x.variable]

    def _word(self, node: Node, column: Column) -> str:
        """Return a new name, which also stays apart from those of other blocks' states."""
        word = unique("_".join([as_word(node.name), *column.words]), self._words)
        if node.type in ("tracker", "fusion"):
            while any(f"{word}_{state}" in self._words for state in (*DERIVATIVES, *STATES)):
                word += "_"
            self._words += [f"{word}_{state}" for state in (*DERIVATIVES, *STATES)]
        self._words.append(word)
        return word


def _own(setting: Any, channel: str, default: Any) -> Any:
    return setting.get(channel, default) if isinstance(setting, dict) else setting


def _scaled(block: Scale, column: Column, is_chosen: bool) -> Signal:
    """A scale costs no code: the counts stay, and only what they stand for changes."""
    s, x = block.settings, column.signal
    if is_chosen:
        gain = _own(s.gain, column.channel, 1.0) * block._conversion
        offset = _own(s.offset, column.channel, 0.0) * block._conversion
        x = replace(x, scale=x.scale * gain, offset=x.offset * gain + offset)
    if x.bits and not s.offset:
        return x
    return replace(x, bits=0, error=x.error + (x.size + abs(x.offset / x.scale)) * FLOAT_ERROR)
