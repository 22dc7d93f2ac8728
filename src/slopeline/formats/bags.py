"""The messages in a ROS 1 or ROS 2 bag, whole or in parts.

Only the wanted topic's type is ever looked at, so another that cannot be decoded does no harm.
"""

import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from slopeline.errors import SettingError, printable
from slopeline.formats.mcap_file import MAX_CHUNK, McapFile
from slopeline.formats.messages.ros_types import find_type

Report = Callable[[str, str], object]
Raw = tuple[int, bytes] | None  # receive time in ns, and bytes; None for a damaged part

_ZSTD = b"\x28\xb5\x2f\xfd"
_TRIED = 10  # messages, on which a definition is tried
_NEXT_DEFINITION = re.compile(r"^={80}\nIDL: .*\n", re.M)


@dataclass
class Connection:
    """A topic in one part of a bag."""

    topic: str
    kind: str
    encoding: str  # of the messages: cdr or ros1
    definition: str
    is_idl: bool
    count: int
    messages: Callable[[], Iterator[Raw]]


def connections(path: Path, opened: ExitStack, report: Report) -> list[Connection]:
    """List the topics in each part. A folder's parts are found by name, with no metadata."""
    parts = [path]
    if path.is_dir():
        found = [p for p in path.iterdir() if re.search(r"\.(db3|mcap)(\.zstd)?$", p.name)]
        found = [p for p in found if not (p.suffix == ".zstd" and p.with_suffix("") in found)]
        parts = sorted(found, key=lambda part: re.sub(r"\d+", lambda n: n[0].zfill(12), part.name))
        with suppress(OSError):
            listed = re.findall(
                r"[^\s/'\"]+\.(?:db3|mcap)", (path / "metadata.yaml").read_text("utf-8")
            )
            for name in dict.fromkeys(listed):
                if not any(part.name.removesuffix(".zstd").endswith(name) for part in parts):
                    report("damaged", f"{path} lacks its part {name!r}.")
    return [each for part in parts for each in _in_part(part, opened, report) if each.count]


def decoder(connection: Connection, bag: Path) -> tuple[Callable[[bytes], Any], Any]:
    """Return a function from bytes to a message, and the fields of each type.

    If the bag has no definitions, this takes the first that decodes one of its first messages.
    """
    first = [raw[1] for raw in islice(filter(None, connection.messages()), _TRIED)]
    found = []
    for store in _stores(connection, bag):
        found.append((partial(_decode, connection, store), store.fielddefs))
        for raw in first:
            with suppress(Exception):
                found[-1][0](raw)
                return found[-1]
    if not connection.definition:
        problem = (
            f"{bag} holds no definition of {connection.kind}, and "
            f"{'no known one fits its messages' if found else 'none is known'}. Put its .msg file, "
            "and those that it uses, in the bag's folder, or source the workspace that has them."
        )
        raise SettingError("path", printable(problem))
    if not found:
        raise ValueError(f"it lacks the definition of {connection.kind}")
    return found[0]


def _stores(connection: Connection, bag: Path) -> Iterator[Any]:
    """Yield the type stores that may define the messages, the likeliest first."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    if connection.definition:
        store = get_typestore(Stores.EMPTY)
        types: dict[str, Any] = {}
        if connection.is_idl:
            for text in filter(str.strip, _NEXT_DEFINITION.split(connection.definition)):
                types |= get_types_from_idl(text)
        else:
            types = get_types_from_msg(connection.definition, connection.kind)
        store.register(types)
        stores: Iterable[Any] = [store]
    else:  # as up to ROS 2 Humble
        with suppress(SettingError):
            places = [bag] if bag.is_dir() else sorted(bag.parent.glob("*.msg"))
            yield find_type(connection.kind, places).store
        stores = map(get_typestore, (Stores.ROS2_HUMBLE, Stores.ROS2_FOXY, Stores.LATEST))
    yield from (store for store in stores if connection.kind in store.fielddefs)


def _decode(connection: Connection, store: Any, raw: bytes) -> Any:
    if connection.encoding == "ros1":
        return store.deserialize_ros1(raw, connection.kind)
    if raw.startswith(_ZSTD):
        import zstandard

        raw = zstandard.ZstdDecompressor().stream_reader(raw).read(MAX_CHUNK)
    return store.deserialize_cdr(raw, connection.kind)


def _in_part(path: Path, opened: ExitStack, report: Report) -> Iterator[Connection]:
    if path.suffix == ".zstd":
        import zstandard

        unpacked = Path(opened.enter_context(tempfile.TemporaryDirectory()), path.stem)
        with zstandard.open(path, "rb") as source, unpacked.open("wb") as target:
            shutil.copyfileobj(source, target)
        path = unpacked
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"#ROSBAG"):
        return _in_ros1(path, opened)
    return _in_sqlite(path, opened) if head.startswith(b"SQLite") else _in_mcap(path, report)


def _in_ros1(path: Path, opened: ExitStack) -> Iterator[Connection]:
    from rosbags.rosbag1 import Reader

    bag = opened.enter_context(Reader(path))
    for topic in dict.fromkeys(each.topic for each in bag.connections):
        own = [each for each in bag.connections if each.topic == topic]  # one for each publisher

        def messages(own: list[Any] = own) -> Iterator[Raw]:
            return ((received, raw) for _, received, raw in bag.messages(own))

        count = sum(each.msgcount for each in own)
        yield Connection(topic, own[0].msgtype, "ros1", own[0].msgdef.data, False, count, messages)


def _in_sqlite(path: Path, opened: ExitStack) -> Iterator[Connection]:
    address = f"{path.absolute().as_uri()}?immutable=1"
    logs = [path.with_name(path.name + ending) for ending in ("-wal", "-journal")]
    if logs := [log for log in logs if log.is_file() and log.stat().st_size]:
        # The recorder did not close the bag. SQLite writes as it recovers one, so it gets a copy.
        folder = Path(opened.enter_context(tempfile.TemporaryDirectory()))
        for each in path, *logs:
            shutil.copyfile(each, folder / each.name)
        address = (folder / path.name).as_uri()
    bag = opened.enter_context(closing(sqlite3.connect(address, uri=True, check_same_thread=False)))
    definitions = {}
    with suppress(sqlite3.OperationalError):
        query = "SELECT topic_type, encoded_message_definition, encoding FROM message_definitions"
        definitions = {kind: (text, form) for kind, text, form in bag.execute(query)}
    query = (
        "SELECT name, type, serialization_format, count(*) FROM topics "
        "JOIN messages ON topics.id = topic_id GROUP BY name ORDER BY min(topics.id)"
    )
    for topic, kind, encoding, count in bag.execute(query).fetchall():

        def messages(topic: str = topic) -> Iterator[Raw]:
            return bag.execute(
                "SELECT timestamp, data FROM messages "
                "WHERE topic_id IN (SELECT id FROM topics WHERE name = ?) ORDER BY timestamp",
                [topic],
            )

        text, form = definitions.get(kind, ("", ""))
        yield Connection(topic, kind, encoding, text or "", form == "ros2idl", count, messages)


def _in_mcap(path: Path, report: Report) -> Iterator[Connection]:
    with path.open("rb") as file:
        topics = McapFile(file, str(path), report).topics()
    for name in dict.fromkeys(topic.name for topic in topics.values()):
        own = {number: topic for number, topic in topics.items() if topic.name == name}
        first, count = next(iter(own.values())), sum(topic.messages for topic in own.values())

        def messages(numbers: frozenset[int] = frozenset(own)) -> Iterator[Raw]:
            with path.open("rb") as file:
                source = McapFile(file, str(path), report)
                source.use_index()
                for message in source.messages(numbers):
                    yield message and (message.log_time, message.data)

        if schema := first.schema:
            kind = schema.name if schema.name.count("/") > 1 else schema.name.replace("/", "/msg/")
            text, is_idl = schema.data.decode(errors="replace"), schema.encoding == "ros2idl"
            yield Connection(name, kind, first.encoding, text, is_idl, count, messages)
