"""Reads MCAP from the front, so that a file that was cut off, and has no index, still reads."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

from slopeline.errors import SlopelineError

MAGIC = b"\x89MCAP0\r\n"
MAX_CHUNK = 256 << 20  # bytes, before or after compression

_PROFILE_AT = 21  # after the magic, the header's opcode and length, and the profile's length


def is_ros(head: bytes) -> bool:
    return head.startswith(MAGIC) and head.startswith((b"ros2", b"ros1"), _PROFILE_AT)


class Topic(NamedTuple):
    name: str
    encoding: str
    schema: Any  # mcap's own record, or None
    messages: int


class McapFile:
    """An MCAP file. `report(counter, message)` is called for damage."""

    def __init__(self, file: IO[bytes], name: str, report: Callable[[str, str], object]) -> None:
        self._file, self._name, self._report = file, name, report
        self._size = max(os.fstat(file.fileno()).st_size, 1)
        self._chunks: dict[int, Collection[int]] = {}  # the channels in each, by where it ends
        self.progress = 0.0

    def topics(self) -> dict[int, Topic]:
        """Return the topics by their channel's number."""
        from mcap.records import Channel, Message, Schema

        schemas, channels, counts = self.use_index()
        if not counts:
            report, self._report = self._report, lambda *said: None  # reported later, in reading
            with suppress(SlopelineError):
                for record in self.records():
                    if isinstance(record, Message):
                        counts[record.channel_id] = counts.get(record.channel_id, 0) + 1
                    elif isinstance(record, Channel | Schema):
                        (channels if isinstance(record, Channel) else schemas)[record.id] = record
            self._report = report
        return {
            number: Topic(c.topic, c.message_encoding, schemas.get(c.schema_id), counts[number])
            for number, c in channels.items()
            if counts.get(number)
        }

    def messages(self, channels: Collection[int]) -> Iterator[Any]:
        """Yield the messages of `channels`, and None for each damaged part."""
        from mcap.records import Message

        for record in self.records(channels):
            if record is None or (isinstance(record, Message) and record.channel_id in channels):
                yield record

    def records(self, channels: Collection[int] | None = None) -> Iterator[Any]:
        """Yield the records, also from inside chunks, and None for each damaged chunk."""
        from mcap.records import Chunk

        start = 0
        for outer in self._outer_records():
            end = self._file.tell()
            known = self._chunks.get(end)
            inner: Sequence[Any] = [outer]
            if isinstance(outer, Chunk):
                is_wanted = not (known and channels) or any(n in known for n in channels)
                inner = self._unpack(outer) if is_wanted else ()
            for count, record in enumerate(inner, 1):
                self.progress = (start + (end - start) * count / len(inner)) / self._size
                yield record
            start = end

    def use_index(self) -> tuple[dict[int, Any], dict[int, Any], dict[int, int]]:
        """Learn which chunks can be skipped. Returns the schemas, channels and their counts."""
        from mcap.reader import SeekingReader

        with suppress(Exception):  # it is only a short cut
            self._file.seek(0)
            found = SeekingReader(self._file, record_size_limit=MAX_CHUNK).get_summary()
            if found and found.statistics and found.channels and found.schemas:
                for chunk in found.chunk_indexes:
                    end = chunk.chunk_start_offset + chunk.chunk_length
                    self._chunks[end] = chunk.message_index_offsets.keys()
                return found.schemas, found.channels, found.statistics.channel_message_counts
        return {}, {}, {}

    def _outer_records(self) -> Iterator[Any]:
        from mcap.records import DataEnd
        from mcap.stream_reader import StreamReader

        self._file.seek(0)
        whole: Any = _WholeReads(self._file)
        try:
            for record in StreamReader(
                whole, emit_chunks=True, record_size_limit=MAX_CHUNK
            ).records:
                if isinstance(record, DataEnd):
                    return
                yield record
        except EOFError:
            self._report(
                "unfinished",
                f"{self._name} was cut short, perhaps by a crash. All before the cut was played.",
            )
        except Exception:
            raise SlopelineError(
                f"{self._name} is damaged near byte {self._file.tell()}, and cannot be read from "
                "there on. `mcap recover` may mend it."
            ) from None

    def _unpack(self, chunk: Any) -> Sequence[Any]:
        import lz4.frame
        import zstandard
        from mcap.stream_reader import breakup_chunk

        with suppress(Exception):  # the checksum or the decompressor has found damage
            size = zstandard.frame_content_size(chunk.data) if chunk.compression == "zstd" else 0
            if chunk.compression == "lz4":
                size = len(lz4.frame.LZ4FrameDecompressor().decompress(chunk.data, MAX_CHUNK))
            if max(size, chunk.uncompressed_size) < MAX_CHUNK:
                return breakup_chunk(chunk, validate_crc=True)
        self._report("damaged", f"skipped a damaged part of {self._name}.")
        return [None]


class _WholeReads:
    """Rejects short reads and absurd lengths, which the mcap library does not check."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_CHUNK:
            raise ValueError("a length is out of range")
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return data
