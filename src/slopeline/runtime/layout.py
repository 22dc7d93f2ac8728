"""What each process must build: its blocks, and the edges that leave and enter it."""

import socket
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import zmq
from pydantic import TypeAdapter

from slopeline import system
from slopeline.block.endpoint import host_of, ip_of, is_private
from slopeline.block.standard import Upstream
from slopeline.config.graph import MAIN, Graph
from slopeline.config.response import order_of, readers_of
from slopeline.errors import ConfigError
from slopeline.ingest.readers import Readers
from slopeline.runtime.scheduling import Scheduling
from slopeline.sync.join import InputPlan
from slopeline.system.processes import allowed_cpus
from slopeline.transport.backlog import Policy


@dataclass
class BlockPlan:
    name: str
    type: str
    settings: dict[str, Any]
    inputs: list[InputPlan]
    policy: Policy
    readers: Readers
    """For a source: what the blocks after it will do with its samples."""
    is_output: bool
    """Whether it feeds a sink, or no block at all."""


@dataclass
class EdgePlan:
    """One socket that carries a block's output to some readers in one process."""

    writer: str
    readers: list[str]
    policy: Policy
    live: bool
    """False when every sample must arrive, as in a run on a file."""
    endpoint: str = ""
    """Where the two ends meet, when both are on this host."""
    secret: str = field(default="", repr=False)
    """A CURVE key that both ends share, if other users could reach the endpoint."""
    remote: dict[str, Any] | None = None
    """The endpoint settings of this host's end, if the other is on another host."""

    @property
    def name(self) -> str:
        return f"{self.writer} -> {', '.join(self.readers)}"


@dataclass
class GroupPlan:
    """What one process must build, as plain data that can be sent to a worker."""

    process: str
    folder: str
    watched: bool
    scheduling: Scheduling
    blocks: list[BlockPlan] = field(default_factory=list)
    outgoing: list[EdgePlan] = field(default_factory=list)
    incoming: list[EdgePlan] = field(default_factory=list)

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "GroupPlan":
        return TypeAdapter(cls).validate_python(plain)


def lay_out(graph: Graph, sockets: Path | None) -> dict[str, GroupPlan]:
    """Plan each process on this host. Their edges' ipc sockets are in the folder `sockets`."""
    plans = {
        name: GroupPlan(name, str(graph.folder), graph.watched, _scheduling(graph, name))
        for name in graph.local_processes
    }
    policies, outputs = graph.policies(), graph.outputs
    for node in graph.local_nodes:
        inputs = [_input_plan(graph, name, node.process) for name in node.inputs]
        readers = Readers() if inputs else readers_of(graph, node.name)
        policy, is_output = policies[node.name], node.name in outputs
        plan = BlockPlan(node.name, node.type, node.settings, inputs, policy, readers, is_output)
        plans[node.process].blocks.append(plan)
    ports = dict.fromkeys(graph.processes, 0)
    for number, edge in enumerate(_edges(graph, policies)):
        start, end = graph.nodes[edge.writer].process, graph.nodes[edge.readers[0]].process
        if start in plans and end in plans:
            edge.endpoint = f"ipc://{sockets}/{number}" if sockets else f"inproc://edge-{number}"
        elif start in plans or end in plans:
            edge.remote = _remote_end(graph, start, end, ports[end], here=plans)
        ports[end] += start != end
        if start in plans:
            plans[start].outgoing.append(edge)
        if end in plans:
            plans[end].incoming.append(edge)
    if sockets and not system.HAS_IPC:
        _move_to_loopback([e for plan in plans.values() for e in plan.incoming if e.endpoint])
    return plans


def _move_to_loopback(edges: list[EdgePlan]) -> None:
    """Give each edge a free TCP port. Nobody can call it without knowing its key."""
    with ExitStack() as held:
        for edge in edges:
            probe = held.enter_context(socket.socket())
            probe.bind(("127.0.0.1", 0))
            edge.endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
            edge.secret = zmq.curve_keypair()[1].decode()


def _input_plan(graph: Graph, name: str, process: str) -> InputPlan:
    sources = graph.origins(name)
    names, live = [source.name for source in sources], any(source.live for source in sources)
    measured = any(source.live and not source.simulated for source in sources)
    recorded = not any(source.live or source.in_main_process for source in sources)
    meaning = Upstream(order_of(graph, name), live, measured, recorded)
    upstream = sorted(graph.upstream(name))
    elsewhere = (graph.nodes[each] for each in upstream if graph.nodes[each].process != process)
    lags_unseen = any(getattr(n.block.settings, "mode", None) == "centered" for n in elsewhere)
    return InputPlan(name, names, live, upstream, meaning, lags_unseen)


def _scheduling(graph: Graph, process: str) -> Scheduling:
    """Return a process's scheduling. A restarted worker must not inherit the runner's."""
    own, runner = graph.hosts[process], graph.hosts[MAIN]
    cpus = own.cpus or (runner.cpus and allowed_cpus())
    return Scheduling(own.busy_poll, cpus, own.priority or (0 if runner.priority else None))


def _edges(graph: Graph, policies: dict[str, Policy]) -> list[EdgePlan]:
    """List the edges. Readers share one only if they have the same overload policy."""
    edges: dict[tuple[object, ...], EdgePlan] = {}
    all_zmq = graph.transport == "zmq"
    for node in graph.nodes.values():
        policy = policies[node.name]
        for writer in (graph.nodes[name] for name in node.inputs):
            if writer.process != node.process or all_zmq:
                live = not policy.lossless or any(s.live for s in graph.origins(writer.name))
                key = writer.name, node.process, node.name if all_zmq else "", policy
                edge = edges.setdefault(key, EdgePlan(writer.name, [], policy, live))
                edge.readers.append(node.name)
    return list(edges.values())


def _remote_end(
    graph: Graph, start: str, end: str, nth: int, here: Collection[str]
) -> dict[str, Any]:
    """Return this host's endpoint settings. The reader binds, and admits only its writer."""
    connector, listener = graph.hosts[start], graph.hosts[end]
    if not listener.address:
        raise ConfigError(
            f"--only: the process {end!r} reads from another host, so it needs an address. Add "
            f"`processes: {{{end}: {{address: tcp://HOST:7100}}}}` to the config."
        )
    if not (listener.key and connector.key) and (
        listener.key or not (listener.insecure or is_private(listener.address))
    ):
        raise ConfigError(
            f"processes: {start!r} and {end!r} each need a `key` from `pipeline keygen`. To do "
            f"without keys, give {end!r} `insecure: true` and no key."
        )
    host, port = host_of(listener.address) or "", int(listener.address.rpartition(":")[2]) + nth
    if not 0 < port < 65536:
        raise ConfigError(f"processes: {end}.address: there is no port {port}. Choose another.")
    if end in here:
        own, other = listener, connector
        settings = {"bind": f"tcp://{_interface(host)}:{port}", "insecure": listener.insecure}
    else:
        own, other, settings = connector, listener, {"connect": f"tcp://{host}:{port}"}
    return settings | ({"key": str(own.key), "peer_keys": str(other.key)} if listener.key else {})


def _interface(host: str) -> str:
    """Return what to bind to: every interface for a name, which may resolve to loopback."""
    try:
        ip_of(host)
    except ValueError:
        return host if host == "localhost" else "*"
    return host
