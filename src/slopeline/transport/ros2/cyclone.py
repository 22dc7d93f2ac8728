"""A node with no ROS installed: plain DDS, under the names that ROS gives things there."""

import os
import re
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from cyclonedds.builtin import (
    BuiltinDataReader,
    BuiltinTopicDcpsPublication,
    BuiltinTopicDcpsSubscription,
)
from cyclonedds.core import DDSException, InstanceState, Listener
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from slopeline.errors import SettingError
from slopeline.formats.messages.ros_live import Received
from slopeline.formats.messages.ros_types import RosType
from slopeline.system.library_sockets import dropped_by, keep_to_loopback, new_sockets
from slopeline.transport.ros2.cyclone_log import CycloneLog
from slopeline.transport.ros2.dds_types import raw_type, ros_name
from slopeline.transport.ros2.node import DEPTH, DiscoveryScope, Publication

_BATCH = 16  # messages that are taken at once
_GRAPH_TOPIC = "ros_discovery_info"
_GRAPH_TYPE = "rmw_dds_common/msg/ParticipantEntitiesInfo"
_LONG_IDS = ("foxy", "galactic", "humble")  # the releases in which an id has 24 bytes, not 16
_PLAIN_CDR = Policy.DataRepresentation(use_cdrv0_representation=True)

# A node that starts later may announce itself only by multicast, so we keep asking by unicast.
# Fast DDS (vendor 1.15) describes its types in a way that Cyclone cannot read.
_CONFIG = """<CycloneDDS><Domain>
<General>{interfaces}</General>
<Discovery><ParticipantIndex>auto</ParticipantIndex>
<MaxAutoParticipantIndex>119</MaxAutoParticipantIndex>
<SPDPInterval>500ms</SPDPInterval><Peers>{peers}</Peers></Discovery>
<Compatibility><IgnoreTypeInformation>1.15</IgnoreTypeInformation></Compatibility>
<Internal><SocketReceiveBufferSize max="4MiB"/></Internal>
<Tracing><Verbosity>warning</Verbosity><OutputFile>{log}</OutputFile></Tracing>
</Domain></CycloneDDS>"""


@dataclass
class _Shared:
    """A process can join a domain only once."""

    reach: DiscoveryScope
    domain: Any
    log: CycloneLog
    sockets: list[int]
    nodes: int = 0


_domains: dict[int, _Shared] = {}
_domains_lock = threading.Lock()


class CycloneNode:
    def __init__(self, name: str, reach: DiscoveryScope) -> None:
        self._name, self._shared = name, _join(reach)
        self._participant = DomainParticipant(reach.domain, Qos(Policy.Userdata(b"enclave=/;")))
        self._discovery = [
            BuiltinDataReader(self._participant, topic)
            for topic in (BuiltinTopicDcpsPublication, BuiltinTopicDcpsSubscription)
        ]
        self._others: dict[Any, tuple[str, Publication]] = {}  # writers, by their ids
        self._readers: list[Any] = []
        self._writers: list[Any] = []
        self._release = os.environ.get("ROS_DISTRO")
        # Long ids do a newer node no harm, while short ones can crash an older one.
        self._has_long_ids = not self._release or self._release in _LONG_IDS
        self._graph_writer: Any = None

    def publications(self) -> dict[str, Publication]:
        for reader in self._discovery:
            while endpoints := reader.take(256):
                for endpoint in endpoints:
                    self._on_discovered(endpoint, is_writer=reader is self._discovery[0])
        return dict(self._others.values())

    def subscribe(self, topic: str, type: RosType, take: Callable[[Received], None]) -> None:
        def on_data(reader: Any) -> None:
            """Take every waiting message, as those from before the listener get one call."""
            has_more = True
            while has_more:
                for message in (batch := reader.take(_BATCH)):
                    if (info := message.sample_info).valid_data:
                        take((message.raw, info.source_timestamp, info.publication_handle))
                has_more = len(batch) == _BATCH

        policies = Policy.Reliability.BestEffort, Policy.History.KeepLast(DEPTH)
        reader = DataReader(self._participant, self._topic(topic, type), _qos(type, *policies))
        reader.set_listener(Listener(on_data_available=on_data))
        self._readers.append(reader)
        self._shared.log.on_bad_message[self] = f"rt{topic}", lambda: take((b"", 0, 0))
        self._announce_node()

    def overflows(self) -> int:
        return sum(map(dropped_by, self._shared.sockets))

    def advertise(self, topic: str, type: RosType, lossless: bool) -> "_Publisher":
        history = Policy.History.KeepAll if lossless else Policy.History.KeepLast(DEPTH)
        qos = _qos(type, Policy.Reliability.Reliable(0), history)
        self._writers.append(DataWriter(self._participant, self._topic(topic, type), qos))
        self._announce_node()
        return _Publisher(self._writers[-1])

    def close(self) -> None:
        self._participant.__del__()  # the library's only way to end it, with all that is in it
        self._shared.log.on_bad_message.pop(self, None)
        with _domains_lock:
            self._shared.nodes -= 1
            if not self._shared.nodes:
                _domains.pop(self._shared.reach.domain).domain.__del__()

    def _topic(self, topic: str, type: RosType) -> Any:
        return Topic(self._participant, f"rt{topic}", raw_type(type))

    def _on_discovered(self, endpoint: Any, is_writer: bool) -> None:
        if endpoint.sample_info.instance_state != InstanceState.Alive:
            self._others.pop(endpoint.key, None)
        elif endpoint.participant_key != self._participant.guid:
            data = endpoint.qos[Policy.Userdata]
            match = re.search(rb"typehash=(RIHS01_[0-9a-f]{64})", data.data if data else b"")
            if is_writer and endpoint.topic_name.startswith("rt/"):
                publication = Publication(ros_name(endpoint.type_name), match and match[1].decode())
                self._others[endpoint.key] = endpoint.topic_name[2:], publication
            is_newer = match and endpoint.topic_name == _GRAPH_TOPIC
            if is_newer and self._has_long_ids and not self._release:
                self._has_long_ids = False
                self._announce_node()

    def _announce_node(self) -> None:
        """Tell ROS that this participant is a node, and which readers and writers are its own."""
        from rosbags.typesys import Stores, get_typestore

        store = get_typestore(Stores.ROS2_HUMBLE if self._has_long_ids else Stores.LATEST)
        type, kinds = RosType(_GRAPH_TYPE, store), store.types

        def id_of(entity: Any) -> Any:
            data = entity.guid.bytes.ljust(24 if self._has_long_ids else 16, b"\0")
            return kinds["rmw_dds_common/msg/Gid"](np.frombuffer(data, np.uint8))

        ends = ([*map(id_of, own)] for own in (self._readers, self._writers))
        node = kinds["rmw_dds_common/msg/NodeEntitiesInfo"]("/", self._name, *ends)
        message = kinds[_GRAPH_TYPE](id_of(self._participant), [node])
        if self._graph_writer:
            self._graph_writer.__del__()
        kept = Policy.Durability.TransientLocal, Policy.Reliability.Reliable(0), _PLAIN_CDR
        topic = Topic(self._participant, _GRAPH_TOPIC, raw_type(type))
        self._graph_writer = DataWriter(self._participant, topic, Qos(*kept))
        _Publisher(self._graph_writer).publish(bytes(store.serialize_cdr(message, _GRAPH_TYPE)))


class _Publisher:
    def __init__(self, writer: Any) -> None:
        self._writer, self._wrap = writer, writer.data_type.deserialize

    def publish(self, message: bytes) -> bool:
        try:
            self._writer.write(self._wrap(message))
        except DDSException:
            return False
        return True

    def has_subscribers(self) -> bool:
        return bool(self._writer.get_matched_subscriptions())

    def is_all_acknowledged(self) -> bool:
        try:
            return bool(self._writer.wait_for_acks(0))
        except (DDSException, AttributeError):  # on a timeout, the library looks up a wrong name
            return False


def _qos(type: RosType, *policies: Any) -> Any:
    known_as = [Policy.Userdata(f"typehash={type.hash};".encode())] if type.hash else []
    return Qos(*policies, *known_as, _PLAIN_CDR)


def _join(reach: DiscoveryScope) -> _Shared:
    with _domains_lock:
        if reach.domain not in _domains:
            try:
                with closing(CycloneLog()) as log, new_sockets() as sockets:
                    domain = Domain(reach.domain, _config(reach, log.path))
                if not (reach.network or reach.peers):
                    keep_to_loopback(sockets, "Cyclone DDS")
                _domains[reach.domain] = _Shared(reach, domain, log, sockets)
            except (DDSException, UnicodeError):
                cure = "Check that the network is up, ROS_STATIC_PEERS and CYCLONEDDS_URI."
                raise SettingError("network", f"cannot join {reach}. {cure}") from None
        shared = _domains[reach.domain]
        if shared.reach != reach:
            raise SettingError("network", "another block has set it otherwise. Make them agree.")
        shared.nodes += 1
        return shared


def _config(reach: DiscoveryScope, log: str) -> str:
    interfaces, own = "", os.environ.get("CYCLONEDDS_URI")
    if not reach.network and reach.peers:
        interfaces = "<AllowMulticast>false</AllowMulticast>"
    elif not reach.network:
        interfaces, own = '<Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>', None
    peers = (
        f'<Peer Address={quoteattr(p)} PruneDelay="inf"/>' for p in ("127.0.0.1", *reach.peers)
    )
    return _CONFIG.format(interfaces=interfaces, peers="".join(peers), log=log) + (
        f",{own}" if own else ""
    )
