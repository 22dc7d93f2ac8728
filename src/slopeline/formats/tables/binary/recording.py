"""Reads one source of a `--record` file as a table."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from slopeline.errors import Malformed, SettingError
from slopeline.extras import require
from slopeline.formats.messages import flat
from slopeline.formats.messages.frames import FrameDecoder
from slopeline.formats.recording import RecordingReader
from slopeline.formats.tables.names import find_column
from slopeline.formats.tables.reader import EMPTY_CHUNK, Chunk, Reader, Request, choose_topic
from slopeline.frame import SAMPLED, Frame, Gap, read_mark


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    require("record", "mcap")
    recording = RecordingReader(opened.enter_context(path.open("rb")), file, request.report)
    source = choose_topic(request.topic, recording.sources, file, "source")
    if request.time or request.time_unit:
        raise SettingError("time", f"{file} is a recording, which has its times. Leave it out.")
    return _Samples(recording, source, file, request)


class _Samples(Reader):
    def __init__(
        self, recording: RecordingReader, source: str, file: str, request: Request
    ) -> None:
        super().__init__()
        self._recording, self._report = recording, request.report
        self._frames = self._decoded(source)
        if (first := next(self._frames, None)) is None:
            raise SettingError("path", f"{file} has no samples of {source!r}.")
        self._first, known = first, first.channels
        wanted = [find_column("columns", name, known, file) for name in request.columns or known]
        self.names = tuple(known[column] for column in dict.fromkeys(wanted))
        self.rate = first.stream.rate if first.stream.uniform and not first.stream.parts else None
        self.choices.append(f"Reading the recorded source {source!r}.")

    def __iter__(self) -> Iterator[Chunk]:
        for frame in chain([self._first], self._frames):
            self.progress = self._recording.progress
            place = {name: column for column, name in enumerate(frame.channels)}
            columns = [place.get(name, -1) for name in self.names]
            values = np.column_stack([frame.values, np.full(len(frame), np.nan)])[:, columns]
            if frame.marks is None:
                yield Chunk(frame.t, values.copy(), frame.gap == Gap.LOSS and not frame.lost)
                continue
            for part, marks in zip(frame.stream.parts, frame.marks.T, strict=True):
                signal = tuple(k for k, column in enumerate(columns) if column in part.columns)
                if signal and (own := marks & SAMPLED > 0).any():
                    lost = read_mark(marks.item(0))[0] == Gap.LOSS
                    yield Chunk(frame.t[own], values[np.ix_(own, signal)], lost, signal=signal)
            yield EMPTY_CHUNK

    def _decoded(self, source: str) -> Iterator[Frame]:
        decoder = FrameDecoder(next_seq=0)
        for payload in self._recording.payloads(source):
            try:
                frame, lost = decoder.decode(flat.unpack(payload))
            except Malformed as why:
                self._report("malformed", f"skipped a message, as {why}.")
                decoder.interrupted = True
                continue
            if lost:
                self._report("skipped_rows", f"the recording lacks {lost:,} samples here.")
            yield frame
