"""The file that `--record` writes: MCAP, with two topics for each source.

A metadata record called `slopeline` comes first. It holds the `version` and the `sources`. A
source's own topic has its rows, for viewers. A replay reads `frames/<source>`, where each JSON
message holds some messages of the `frames` wire format. In version 1 there was only the source's
own topic, which held those messages as they are.
"""

import base64
import json
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from slopeline import __version__
from slopeline.errors import ConfigError, SlopelineError
from slopeline.formats.mcap_file import MAGIC, McapFile
from slopeline.formats.mcap_rows import McapRows
from slopeline.frame import Frame

VERSION = 2

_NAME = "slopeline"
_LIBRARY_AT = 25  # after the magic, the header's opcode and length, no profile, and one more length
_FRAMES = {"frames": {"type": "array", "items": {"type": "string"}}}  # each in base64


def is_recording(head: bytes) -> bool:
    return head.startswith(MAGIC) and head.startswith(_NAME.encode(), _LIBRARY_AT)


class RecordingWriter:
    """Writes a recording. All before the last `flush` is readable, even without `finish`."""

    def __init__(self, file: Any, sources: Sequence[str]) -> None:
        from mcap.writer import Writer

        self._writer = writer = Writer(file)
        writer.start(library=f"{_NAME} {__version__}")
        writer.add_metadata(_NAME, {"version": str(VERSION), "sources": json.dumps(list(sources))})
        self._rows = McapRows(writer)
        self._channels = {name: self._rows.add_topic(f"frames/{name}", _FRAMES) for name in sources}
        self.flush: Callable[[], None] = writer.flush
        self.finish: Callable[[], None] = writer.finish

    def add_rows(self, source: str, arrived_ns: int, frame: Frame) -> None:
        self._rows.add(source, frame, arrived_ns)

    def add_frames(self, source: str, arrived_ns: int, payloads: Sequence[bytes]) -> None:
        texts = b'","'.join(map(base64.b64encode, payloads))
        message = b'{"frames":["' + texts + b'"]}'
        self._writer.add_message(self._channels[source], arrived_ns, message, arrived_ns)


class RecordingReader:
    def __init__(self, file: IO[bytes], name: str, report: Callable[[str, str], object]) -> None:
        self._name = name
        self._file = McapFile(file, name, report)
        self._records = self._file.records()
        self._version, self.sources = self._read_sources()
        self.progress = 0.0

    def payloads(self, source: str) -> Iterator[bytes]:
        """Yield a source's messages in the `frames` format. A damaged one is empty."""
        from mcap.records import Channel, Message

        prefix = "frames/" if self._version > 1 else ""
        # In case the first chunk, which has the channels, is damaged.
        topics = {number: prefix + name for number, name in enumerate(self.sources, start=1)}
        for record in self._records:
            if isinstance(record, Channel):
                topics[record.id] = record.topic
            elif isinstance(record, Message) and topics.get(record.channel_id) == prefix + source:
                payloads, start = _unpacked(record.data) if prefix else [record.data], self.progress
                for count, payload in enumerate(payloads, 1):
                    self.progress = start + (self._file.progress - start) * count / len(payloads)
                    yield payload

    def _read_sources(self) -> tuple[int, list[str]]:
        from mcap.records import Message, Metadata

        try:
            found = next(r for r in self._records if isinstance(r, Metadata | Message))
            about = found.metadata if isinstance(found, Metadata) and found.name == _NAME else {}
            version = int(about["version"])
            sources = json.loads(about["sources"]) if version <= VERSION else []
            if type(sources) is not list or not all(type(name) is str for name in sources):
                raise ValueError
        except (StopIteration, KeyError, ValueError, RecursionError, SlopelineError):
            raise ConfigError(f"{self._name} is no recording that --record made.") from None
        if version > VERSION:
            raise ConfigError(f"{self._name} is a recording of version {version}. Upgrade.")
        return version, sources


def _unpacked(message: bytes) -> list[bytes]:
    try:
        return [base64.b64decode(text, validate=True) for text in json.loads(message)["frames"]]
    except (ValueError, TypeError, LookupError, RecursionError):
        return [b""]
