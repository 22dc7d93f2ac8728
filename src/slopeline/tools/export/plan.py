"""Plans a whole export: a chain for each channel, for the widest input that cannot overflow."""

from collections import Counter
from dataclasses import dataclass, replace
from math import ceil
from typing import Literal

from slopeline.config import Graph, Node
from slopeline.errors import ConfigError
from slopeline.kernels.fixed_point import EXPECTED_BITS
from slopeline.tools.export.chain import Chain, Column
from slopeline.tools.export.code import Code, Member, Overflow, as_word, c_type, times, unique
from slopeline.tools.export.inputs import Input, find_inputs, named_channels
from slopeline.tools.export.refusals import exported_nodes
from slopeline.tools.export.stages.running_sums import NoPolynomial
from slopeline.tools.export.stages.stage import Signal

Form = Literal["taps", "recursive"]

_FEWEST_BITS = 16  # of an input or an unwrapped angle, below which an export is of no use
_USUAL_BITS = 40  # of an unwrapped angle, below which a fusion rather keeps its taps
_OFFSET_BITS = 16  # below a count, for an offset that is no whole number of them
_FIRS = "smoother", "differentiator", "fir"

_ACCEPT = """
    static inline $type @(int64_t sample, int *refused)
    {
        if (sample < ${NAME}_INPUT_MIN || sample > ${NAME}_INPUT_MAX) {
            *refused |= sample != ${NAME}_MISSING;
            return $missing;
        }
        return ($type)sample;
    }
"""
_START = """
    static inline void @($state *s)
    {
        $body
    }
"""
_STEP = """
    /* Returns 1 if a sample is refused. */
    static inline int @($state *s, $parameters, int64_t *out)
    {
        int refused = 0;
        $body

        $outputs
        return refused;
    }
"""


@dataclass(frozen=True)
class Output:
    """What the caller gets of a signal: `counts * factor + constant`, which takes in its offset."""

    signal: Signal
    factor: int = 1
    constant: int = 0
    error: int = 0

    @property
    def scale(self) -> float:
        return self.signal.scale / self.factor


def _output(x: Signal) -> Output:
    offset = x.offset / x.scale
    room = 62 - (x.limit + ceil(abs(offset))).bit_length()
    factor = (
        1
        if abs(offset - round(offset)) < 1e-6 or x.error > 0.5
        else 1 << min(max(room, 0), _OFFSET_BITS)
    )
    constant = round(offset * factor)
    c_type(x.limit * factor + abs(constant))
    return Output(x, factor, constant, ceil(x.error * factor + abs(offset * factor - constant)))


@dataclass
class Channel:
    """The C for one channel. It lacks the `outputs` of the blocks that have no use for it."""

    chain: Chain
    outputs: dict[str, Output]
    operations: Counter[str]
    state: str = ""
    start: str = ""
    step: str = ""


class Plan:
    """`channels` ends with "", for any other. `labels` has the outputs' names by their C words."""

    def __init__(
        self,
        graph: Graph,
        nodes: list[Node],
        inputs: list[Input],
        name: str,
        limits: tuple[int, int],
        travel: int,
        is_recursive: bool,
    ) -> None:
        self.name, self.inputs, (self.low, self.high) = name, inputs, limits
        self.rate, self.is_recursive = graph.rate(inputs[0].source) or 0.0, is_recursive
        self.code, self.labels = Code(name), dict[str, str]()
        chains = {
            channel: Chain(nodes, self._roots(channel), travel, is_recursive)
            for channel in ([*named_channels(graph, nodes), ""] if len(inputs) == 1 else [""])
        }
        _check_shifts(nodes, list(chains.values()))
        words: dict[tuple[str, ...], str] = {}
        for node in nodes:
            for column in (c for chain in chains.values() for c in chain.columns[node.name]):
                if (key := (node.name, *column.words)) not in words:
                    parts = [as_word(node.name)] * (node.type != "fusion") + [*column.words]
                    words[key] = unique("_".join(parts).upper(), self.labels)
                    self.labels[words[key]] = ".".join(key)
        self.channels = {}
        for channel, chain in chains.items():
            found = {(n.name, *c.words): c.signal for n in nodes for c in chain.columns[n.name]}
            outputs = {words[key]: _output(signal) for key, signal in found.items()}
            self.channels[channel] = self._write(Channel(chain, outputs, Counter()))

    def _roots(self, channel: str) -> list[Column]:
        roots = []
        for each, role in zip(self.inputs, ("position", "sensor"), strict=False):
            span = self.high - self.low
            x = Signal(
                f"x_{each.parameter}",
                self.rate,
                each.resolution,
                self.high,
                span,
                self.high,
                EXPECTED_BITS,
            )
            shares = sum(other.source == each.source for other in self.inputs) > 1
            roots.append(Column(x, each.channel or channel, each, (role,) * shares))
        return roots

    def _write(self, channel: Channel) -> Channel:
        code, prefix = self.code, self.name.upper()
        body, resets, members, outputs = [], [], [], []
        for each, x in zip(self.inputs, channel.chain.roots, strict=True):
            accept = code.function(
                "accept_sample", _ACCEPT, NAME=prefix, type=x.type, missing=x.missing
            )
            body.append(f"const {x.type} {x.variable} = {accept}({each.parameter}, &refused);")
        for stage in channel.chain.stages:
            state = ""
            if own := stage.members():
                state = code.struct(f"{stage.word}_t", own)
                members.append(Member(state, stage.member))
                resets += [f"s->{stage.member}.{each.name} = 0;" for each in own if each.is_reset]
            body += stage.write(code, state, channel.operations)
        if not members:
            members, resets = [Member("uint8_t", "unused")], ["(void)s;"]
            body += ["(void)s;"] + [f"(void){x.variable};" for x in channel.chain.roots]
        for word in self.labels:
            value = f"{prefix}_MISSING"
            if output := channel.outputs.get(word):
                x = output.signal
                own_value = x.variable
                if output.factor > 1 or output.constant:
                    own_value = (
                        f"{times(f'(int64_t){own_value}', output.factor)} + {output.constant}"
                    )
                is_same = own_value == x.variable and x.type == "int64_t"
                value = (
                    own_value if is_same else f"{x.variable} == {x.missing} ? {value} : {own_value}"
                )
            outputs.append(f"out[{prefix}_OUT_{word}] = {value};")
        state = code.struct("filters", members)
        return replace(
            channel,
            state=state,
            start=code.function("start_filters", _START, state=state, body=resets),
            step=code.function(
                "step_filters",
                _STEP,
                state=state,
                parameters=self.parameters,
                body=body,
                outputs=outputs,
            ),
        )

    @property
    def parameters(self) -> str:
        return ", ".join(f"int64_t {each.parameter}" for each in self.inputs)


def plan_export(graph: Graph, name: str, input_bits: int | None, form: Form | None) -> Plan:
    """Plan for `input_bits`, signed or not; or without them, for as many as will fit."""
    nodes = exported_nodes(graph)
    inputs = find_inputs(graph, nodes, input_bits is not None)
    if form and len(inputs) == 1:
        raise ConfigError("--fusion: the config has no fusion. Remove this.")
    forms = [form == "recursive"] if form or not input_bits or len(inputs) == 1 else [True, False]
    unwraps = any(node.type == "unwrap" for node in nodes)
    for is_recursive in forms:
        fewest = _FEWEST_BITS if is_recursive == forms[-1] else _USUAL_BITS
        for bits in range(EXPECTED_BITS, fewest - 1, -1):
            high = 2 ** (input_bits or bits) - 1
            limits = -(2 ** (input_bits - 1)) if input_bits else -high, high
            try:
                return Plan(graph, nodes, inputs, name, limits, 2**bits, is_recursive)
            except NoPolynomial:
                if not form:
                    break
                raise ConfigError(
                    "--fusion: only a fusion with a `bandwidth` has a recursive form. Use `taps`."
                ) from None
            except Overflow:
                if input_bits and not unwraps:
                    break
    cure = "Use fewer --input-bits, fewer filters," if input_bits else "Use fewer filters"
    raise ConfigError(
        f"the chain is too long for 64 bits to hold its worst case. {cure} or higher bandwidths."
    )


def _check_shifts(nodes: list[Node], chains: list[Chain]) -> None:
    """Refuse a filter whose shift, in the pipeline, goes by the widest of the channels present."""
    for node in (node for node in nodes if node.type in _FIRS):
        if len({c.signal.bits for chain in chains for c in chain.columns[node.inputs[0]]}) > 1:
            raise ConfigError(
                f"{node.inputs[0]}: how the next filter rounds depends on which of its channels "
                "the input has. Export with one value for all, or a file that holds one kernel."
            )
