"""Stepping a whole config inside the caller's own loop."""

import copy
import os
import warnings
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from math import nan
from typing import Any

from numpy.typing import ArrayLike
from typing_extensions import Self

from slopeline import core
from slopeline.block import Block, Source
from slopeline.block.source import adapter_of
from slopeline.block.standard import offers
from slopeline.config import Graph, load
from slopeline.config.graph import MAIN
from slopeline.engine import Newest, newest_values
from slopeline.errors import ConfigError, SettingError, SlopelineError, suggest
from slopeline.frame import SECOND
from slopeline.runtime.layout import lay_out
from slopeline.runtime.network import Network
from slopeline.runtime.wiring import blamed

_TICK = 0.05  # seconds of the samples' own time, between looks for a sensor that has gone silent
_LOOK = 2048  # samples between looks at how much is missing


class Chain:
    """Runs a config one sample at a time, with no asyncio, sockets or threads in the way.

    It gives the numbers that `pipeline run` gives. Its sources must be of type `push_source`, its
    sinks are left out, and every block runs in the caller's process. Use it as a context manager,
    or call `close`.

    Parameters
    ----------
    config : path or mapping
        A YAML file, or the same data.
    source : str or sequence of str
        As the flag `--source`. `"push://"` puts a `push_source` in the place of any other.
    settings : sequence of str
        As the flag `--set`.
    outputs : sequence of str, optional
        The blocks whose values `step` returns. Default: every block that feeds a sink or nothing.

    Examples
    --------
    >>> from slopeline import Chain
    >>> blocks = {
    ...     "encoder": {"type": "push_source", "rate": 10},
    ...     "velocity": {"type": "differentiator", "input": "encoder", "length": 4},
    ... }
    >>> with Chain({"blocks": blocks}) as chain:
    ...     [chain.step({"elbow": angle}) for angle in (0.0, 0.5, 1.0, 1.5)][-2:]
    [{'velocity.elbow': nan}, {'velocity.elbow': 5.0}]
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
        names = graph.chosen_outputs(outputs)
        graph = _needed_for(graph, names)
        if core.NOTICE:
            warnings.warn(core.NOTICE, RuntimeWarning, stacklevel=2)
        plans = lay_out(graph, None)[MAIN].blocks
        for each in (each for plan in plans for each in plan.inputs):
            each.live = each.meaning.live = (
                True  # so a silent sensor or a slow fit holds up nothing
            )
        self._network = Network(plans, {name: node.block for name, node in graph.nodes.items()})
        self._network.connect({})
        self._inputs = {name: node.inputs for name, node in graph.nodes.items()}
        self._outputs = {name: Newest(name) for name in names}
        self._feeds: dict[str | None, _Feed] = {}
        for each_source in graph.sources:
            fed = [self._outputs[name] for name in names if each_source in graph.origins(name)]
            self._feeds[each_source.name] = _Feed(self._network, each_source, fed)
        if len(self._feeds) == 1:
            self._feeds[None] = next(iter(self._feeds.values()))
        for name, newest in self._outputs.items():
            self._network.blocks[name].targets.append(newest)
        self._unstarted, self._is_judging, self._needs_upkeep = list(names), False, True
        self._newest, self._is_open = list(self._outputs.values()), True
        with ExitStack() as opened:
            for node in graph.nodes.values():
                opened.callback(_run_now, node.block, node.block.close)
                _run_now(node.block, node.block.open)
            opened.pop_all()

    def step(
        self,
        values: Mapping[str, Any],
        t: ArrayLike | None = None,
        *,
        t_ns: ArrayLike | None = None,
        source: str | None = None,
    ) -> dict[str, float]:
        """Take a sample, and return the newest value of each output.

        Parameters
        ----------
        values : mapping
            A number for each channel, or anything else that `Pipeline.push` takes.
        t, t_ns : optional
            The time, in seconds or in whole nanoseconds. Without it, here or in `values`,
            samples are counted at the source's `rate`, or else stamped now.
        source : str, optional
            Which `push_source`, if there are several.

        Returns
        -------
        dict
            Values by `<block>.<channel>`. One is NaN while it is missing, and if the sample was
            dropped for its time, or waits for the next to show that a jump in time is real.

        Raises
        ------
        ConfigError
            If the sample is refused. The chain goes on.
        """
        if (feed := self._feeds.get(source)) is None:
            cure = suggest(source, filter(None, self._feeds))
            raise ConfigError(f"step: say which push_source the sample is for. {cure}")
        before = feed.wired.samples
        feed.source.push(values, t, t_ns)
        if self._needs_upkeep or not before % _LOOK:
            self._keep_up(feed)
        result = newest_values(self._newest)
        if feed.wired.samples == before:
            result |= {key: nan for newest in feed.outputs for key in newest.values}
        return result

    @property
    def t_ns(self) -> dict[str, int]:
        """By output, the time that its newest values refer to, once it has given any."""
        return {
            name: out.time for name, out in self._outputs.items() if name not in self._unstarted
        }

    @property
    def counters(self) -> dict[str, dict[str, int]]:
        """By block, what went wrong and how often. Each kind is also logged as a warning."""
        return {name: dict(wired.block.counters) for name, wired in self._network.blocks.items()}

    def copy(self) -> Self:
        """Return an independent chain in the same state, as `copy.deepcopy` does."""
        return copy.deepcopy(self)

    def close(self) -> None:
        """End the streams and close the blocks, which writes any kernel that is to be saved."""
        if not self._is_open:
            return
        self._is_open = False
        with ExitStack() as opened:
            for wired in self._network.blocks.values():
                opened.callback(_run_now, wired.block, wired.block.close)
            for feed in filter(None, map(self._feeds.get, self._inputs)):
                feed.source.end()
                feed.wired.end()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _keep_up(self, feed: "_Feed") -> None:
        """Do what the runtime does on timers, and name the outputs that have given no row yet."""
        if is_due := feed.wired.samples % _LOOK == 1:
            self._network.look_for_missing()
        self._is_judging = (is_due or self._is_judging) and self._network.look_for_noise()
        if self._network.joins and (seconds := feed.elapsed()):
            for join in self._network.joins:
                join.tick(seconds / len(set(self._feeds.values())))
        self._unstarted = [n for n in self._unstarted if not self._network.blocks[n].samples]
        self._needs_upkeep = bool(self._unstarted or self._network.joins or self._is_judging)
        for name in self._unstarted:
            self._outputs[name].values = {f"{name}.{each}": nan for each in self._channels(name)}

    def _channels(self, name: str) -> tuple[str, ...]:
        """Return a block's channels, or before its first row those that it is expected to give."""
        wired, inputs = self._network.blocks[name], self._inputs[name]
        if wired.latest is not None:
            return wired.latest.channels
        if not inputs:
            return adapter_of(self._feeds[name].source).channels
        given = self._channels(inputs[0])
        if len(inputs) > 1:
            given = tuple(f"{other}.{each}" for other in inputs for each in self._channels(other))
        with suppress(SettingError):  # the block says so itself, when its input comes
            return offers(wired.block).outputs(given, False)
        return ()


class _Feed:
    """A source, and the outputs that it leads to."""

    def __init__(self, network: Network, source: Source, outputs: list[Newest]) -> None:
        self.source: Any = source
        self.wired, self.outputs = network.blocks[source.name], outputs
        self._ticked: int | None = None
        adapter_of(source).has_timers = False

    def elapsed(self) -> float:
        """Return the seconds by which its samples have gone on, once that is a tick or more."""
        if self.wired.latest is None:
            return 0.0
        now = self.wired.latest.t.item(-1)
        seconds = _TICK if self._ticked is None else (now - self._ticked) / SECOND
        if 0 <= seconds < _TICK:
            return 0.0
        self._ticked = now
        return min(max(seconds, 0.0), 2 * _TICK)


def _needed_for(graph: Graph, outputs: Sequence[str]) -> Graph:
    """Return the blocks that lead to these outputs, all in one process."""
    needed = set().union(*map(graph.upstream, outputs))
    nodes = {n: replace(node, process=MAIN) for n, node in graph.nodes.items() if n in needed}
    graph = replace(graph, nodes=nodes, transport="direct")
    if not nodes:
        raise ConfigError("outputs: name at least one block.")
    for source in graph.sources:
        if not source.in_main_process:
            raise ConfigError(
                f"{source.name}: a Chain takes its samples from `step`. Make this block a "
                f'push_source, or pass source="{source.name}=push://".'
            )
    return graph


def _run_now(block: Block, method: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run a block's `open` or `close`, which must not wait for an event loop."""
    with blamed(block), suppress(StopIteration):
        (job := method()).send(None)
        job.close()
        raise SlopelineError("it waits on asyncio, which a Chain has not. Use a Pipeline.")
