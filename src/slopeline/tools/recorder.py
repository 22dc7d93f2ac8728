"""The sinks behind `--record`: one for each source, and the file that they share."""

import asyncio
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from slopeline.block import Sink, Source
from slopeline.config import Graph, Node
from slopeline.config.graph import MAIN
from slopeline.config.loader import same_file
from slopeline.errors import ConfigError, SlopelineError
from slopeline.extras import require
from slopeline.formats.messages.frames import FrameEncoder
from slopeline.formats.recording import RecordingWriter
from slopeline.frame import Frame, Stream, refilled, size_of
from slopeline.ingest.arrival import arrival_ns
from slopeline.system import O_BINARY
from slopeline.transport.backlog import Backlog
from slopeline.transport.side_thread import SideThread

Entry = tuple[int, Frame, bytes]  # when a frame came, the frame, and its message

_WRITE_PERIOD = 0.1  # seconds between hand-overs to the thread
_FLUSH_AFTER = 0.45  # seconds
_CLOSE_TIMEOUT = 5.0  # seconds that the end of a run waits for the disk
_BATCH = 1 << 20  # bytes
_OVERHEAD = 200  # bytes that the objects of one entry take
_YIELD_BELOW = 500  # entries; a larger batch is written without yielding the GIL


def is_stream(path: Path) -> bool:
    """Tell whether it is a device or a pipe, which may exist already.

    Any other file must be new.
    """
    return path.is_fifo() or path.is_char_device()


class Recorder(Sink):
    """Stores one source's frames. On the control path it only encodes and queues them."""

    takes_late_channels = True
    archives = True

    def __init__(self, name: str, source: str, recording: "Recording") -> None:
        super().__init__(name, None)
        self._source, self._recording = source, recording
        self._encoder = FrameEncoder()
        self._given = self._stored = Stream(())
        self._wake = asyncio.Event()
        self._backlog: Backlog[Entry] | None = None

    async def open(self) -> None:
        self._backlog = Backlog(self.policy, self.room, self._report_loss)
        await self._recording.open()

    def process(self, frame: Frame) -> None:
        assert self._backlog
        if frame.stream is not self._given:  # a sink's channels start with their block's name
            names = tuple(name.removeprefix(f"{self._source}.") for name in frame.channels)
            self._given, self._stored = frame.stream, replace(frame.stream, channels=names)
        payload = self._encoder.encode(frame := refilled(frame, frame.data, self._stored))
        size = len(payload) + size_of(frame) + _OVERHEAD
        self._backlog.put((arrival_ns(), frame, payload), size, len(frame.t))
        if self._backlog.size > _BATCH:
            self._wake.set()

    def finish(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        # The last write is in `close`, so that a failed run's last samples are kept too.
        while not self.ended.is_set():
            timer = asyncio.get_running_loop().call_later(_WRITE_PERIOD, self._wake.set)
            await self._wake.wait()
            timer.cancel()
            self._wake.clear()
            await self._store()

    async def close(self) -> None:
        try:
            await asyncio.wait_for(self._store_the_rest(), _CLOSE_TIMEOUT)
        except asyncio.TimeoutError:
            raise SlopelineError(
                f"{self._recording.path} lacks its end, as the disk did not take it within "
                f"{_CLOSE_TIMEOUT:g} s. Record to a faster one."
            ) from None

    async def _store_the_rest(self) -> None:
        if not self._recording.failed:
            await self._store()
        await self._recording.close()

    async def _store(self) -> None:
        assert self._backlog
        while True:
            batch, rest = [], max(self._backlog.size - _BATCH, 0)
            while self._backlog.size > rest:
                batch.append(self._backlog.take())
            await self._recording.write(self._source, batch)
            if not rest:
                return

    def _report_loss(self, counter: str, message: str, count: int = 1) -> None:
        self.report(counter, "the disk is too slow, so the recording has a gap.", count)


class Recording:
    """The file, and the one thread that touches it. The last recorder to close finishes it."""

    def __init__(self, path: Path, sources: Sequence[str]) -> None:
        self.path = path
        self.failed = False
        self._sources = sources
        self._users = 0
        self._descriptor = -1
        self._flushed_at = 0.0
        self._any_samples = False

    async def open(self) -> None:
        self._users += 1
        if self._users == 1:
            self._thread = SideThread()
            await self._call(self._begin)

    async def write(self, source: str, batch: list[Entry]) -> None:
        await self._call(partial(self._add, source, batch))

    async def close(self) -> None:
        self._users -= 1
        if not self._users:
            try:
                await self._call(self._end)
            finally:
                self._thread.close()

    async def _call(self, function: Callable[[], None]) -> None:
        try:
            await self._thread.call(function)
        except OSError as error:
            self.failed = True
            problem = f"cannot write to {self.path}: {error.strerror}."
            if self._descriptor < 0:
                raise ConfigError(f"{problem} Choose another path.") from None
            raise SlopelineError(
                f"{problem} What it holds so far can be replayed. Make room, or record elsewhere."
            ) from None

    # The rest runs on the thread.

    def _begin(self) -> None:
        flags = os.O_WRONLY | (0 if is_stream(self.path) else os.O_CREAT | os.O_EXCL)
        self._descriptor = os.open(self.path, flags | O_BINARY, 0o666)
        self._writer = RecordingWriter(_Output(self._descriptor), self._sources)

    def _add(self, source: str, batch: list[Entry]) -> None:
        self._any_samples |= bool(batch)
        if batch:
            self._writer.add_frames(source, batch[0][0], [payload for _, _, payload in batch])
        for count, (arrived, frame, _) in enumerate(batch):
            self._writer.add_rows(source, arrived, frame)
            if count % 2 and len(batch) < _YIELD_BELOW:
                time.sleep(0)  # releases the GIL, for which the control path may wait
        if time.monotonic() - self._flushed_at > _FLUSH_AFTER and self._any_samples:
            self._flushed_at = time.monotonic()
            self._writer.flush()

    def _end(self) -> None:
        if self._descriptor < 0:
            return
        is_wanted = self._any_samples or is_stream(self.path)
        try:
            if is_wanted and not self.failed:
                self._writer.finish()
        finally:
            os.close(self._descriptor)
        if not is_wanted:
            self.path.unlink(missing_ok=True)  # or it would stand in the way of the next try


class _Output:
    """The unbuffered file object that mcap needs, with a `tell` that works on a pipe."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._size = 0
        self._error: OSError | None = None

    def write(self, data: bytes) -> None:
        if self._error:  # nothing may follow half a record, even if there is room again
            raise self._error
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError as error:
            self._error = error
            raise
        self._size += len(data)

    def tell(self) -> int:
        return self._size

    def flush(self) -> None:
        pass


def add_recorders(graph: Graph, path: Path, stats: Path | None) -> None:
    """Add a recorder, in the main process, for each source on this host."""
    require("record", "mcap")
    if os.path.lexists(path) and not is_stream(path):
        raise ConfigError(f"--record: {path} exists already. Remove it, or choose another path.")
    if str(path) == "-" or (stats and same_file(path, stats)):
        raise ConfigError(f"--record: {path} is taken by other output. Choose another path.")
    sources = [node.name for node in graph.local_nodes if isinstance(node.block, Source)]
    if not sources:
        raise ConfigError("--record: no source runs on this host. Record where one does.")
    if MAIN not in graph.local_processes:
        if any(node.process == MAIN for node in graph.nodes.values()):
            raise ConfigError(
                f"--record: it needs the process {MAIN!r}, which runs on another host. Give every "
                "block a `process` with another name."
            )
        graph.only += (MAIN,)
    recording = Recording(path, sources)
    for source in sources:
        name = f"(record {source})"  # no config can take this name
        graph.nodes[name] = Node(name, "", {}, Recorder(name, source, recording), (source,))
