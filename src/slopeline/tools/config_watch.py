"""`pipeline run --watch`: applies saved changes of a config to the running pipeline."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from slopeline.config import Graph, Node
from slopeline.errors import ConfigError, log
from slopeline.runtime.runner import Runner

_POLL_PERIOD = 0.1  # seconds


class ConfigWatcher:
    def __init__(self, path: Path, load: Callable[[], Graph]) -> None:
        self._path = path
        self._load = load
        self._applied = self._text()
        self._graph = load()  # a copy of its own: the running graph may gain blocks

    async def run(self, runner: Runner) -> None:
        seen = self._applied
        while True:
            await asyncio.sleep(_POLL_PERIOD)
            before, seen = seen, self._text()
            if seen == before != self._applied and seen:  # and the editor has finished saving
                self._applied = seen
                await self._apply(runner)

    def _text(self) -> bytes:
        with contextlib.suppress(OSError):
            return self._path.read_bytes()
        return b""

    async def _apply(self, runner: Runner) -> None:
        try:
            graph = await asyncio.to_thread(self._load)
            changed = _retuned(self._graph, graph)
        except ConfigError as error:
            log.warning("%s\nThe old settings stay.", error)
            return
        self._graph = graph
        for node in changed:
            runner.retune(node)


def _retuned(old: Graph, new: Graph) -> list[Node]:
    """Return the filters whose settings differ. Any other difference is an error."""
    if list(old.nodes) != list(new.nodes) or replace(old, nodes={}) != replace(new, nodes={}):
        raise ConfigError("only a filter's settings can change in mid-run. Restart for the rest.")
    changed = []
    for name, node in new.nodes.items():
        before = old.nodes[name]
        kernel, old_kernel = node.block.kernel, before.block.kernel
        if replace(before, block=node.block) == node and kernel == old_kernel:
            continue
        rewired = replace(before, block=node.block, settings=node.settings) != node
        if rewired or not node.block.retunable:
            raise ConfigError(f"{name}: this change needs a restart. Only filters can be retuned.")
        if _output_quantities(node) != _output_quantities(before):
            raise ConfigError(
                f"{name}: its readers would get other quantities. That needs a restart."
            )
        changed.append(node)
    return changed


def _output_quantities(node: Node) -> tuple[object, ...]:
    kernel, settings = node.block.kernel, node.block.settings
    order = kernel.order if kernel else getattr(settings, "order", 0)
    return 1 if order is None else order, node.settings.get("columns")
