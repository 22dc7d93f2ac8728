"""Streams a CAN log through a DBC file. A first pass finds which messages it has."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from slopeline.errors import Malformed, SettingError, SlopelineError
from slopeline.formats import can_logs
from slopeline.formats.messages.can import CanDecoder
from slopeline.formats.messages.signals import Sample
from slopeline.formats.tables.binary.message_log import MessageLog
from slopeline.formats.tables.reader import Reader, Request, check_size, choose_topic, reading
from slopeline.formats.tables.text.lines import Lines


def read(path: Path, file: str, request: Request, opened: ExitStack) -> Reader:
    if not request.dbc:
        raise can_logs.needs_dbc(file)
    if request.time or request.time_unit:
        raise SettingError("time", "a CAN log has its times. Give no time column and no unit.")
    return _Log(path, file, request.dbc, request)


class _Log(MessageLog):
    def __init__(self, path: Path, file: str, dbc: Path, request: Request) -> None:
        super().__init__(0, request.report)
        self._path, self._file = path, file
        self._decoder = CanDecoder(dbc, request.columns or (), request.report)
        self._bus: str | None = None
        examples = self._first_pass()
        messages = [{pages[0] for _, pages in own} for own in examples.values()]
        if request.topic or sum(map(len, messages)) > len(set().union(*messages)):
            self._bus = choose_topic(request.topic, examples, file, "CAN channel")
        chosen = [own for bus, own in examples.items() if self._bus in (None, bus)]
        frames = (frame for own in chosen for frame in own.values())
        for frame in sorted(frames, key=self._decoder.is_by_pgn):  # the DBC's own senders first
            with suppress(Malformed):  # it is counted in the second pass
                self._decoder.samples(frame)
        if problem := self._decoder.lacks():
            raise SettingError("dbc", f"in {file}, {problem}")
        self.names = self._decoder.names
        self.signals = self._decoder.signals if len(self._decoder.signals) > 1 else []

    def messages(self) -> Iterator[Any]:
        try:
            yield from self._frames()
        except SlopelineError as error:
            self._report("damaged", f"{error} Its frames up to there are used.")

    def samples(self, message: Any) -> list[Sample]:
        if message is None:
            raise Malformed("its line is damaged, or an error frame")
        return self._decoder.samples(message) if self._bus in (None, str(message.channel)) else []

    def _first_pass(self) -> dict[str, dict[tuple[Any, ...], Any]]:
        """Return, for each bus, one frame of each known id and multiplexer value."""
        examples: dict[str, dict[tuple[Any, ...], Any]] = {}
        latest, backward = 0.0, 0
        try:
            for frame in self._frames():
                self.total += 1
                if frame is not None:
                    latest, backward = frame.timestamp, backward + (frame.timestamp < latest)
                with suppress(Malformed):
                    if frame is not None and (pages := self._decoder.pages(frame)):
                        own = examples.setdefault(str(frame.channel), {})
                        own.setdefault((frame.arbitration_id, pages), frame)
        except SlopelineError:
            if not examples:
                raise
        if len(examples) == 1 and backward > max(self.total / 5, 8):
            problem = f"the times in {self._file} keep going back, as if each were only a step."
            raise SettingError("path", f"{problem} Log the bus with `candump -L`.")
        return examples

    def _frames(self) -> Iterator[Any]:
        with reading(self._file, "a CAN log"), self._path.open("rb") as stream:
            if kind := can_logs.binary_kind(stream.peek(8)):
                if kind == "MF4Reader":
                    check_size(self._path.stat().st_size, self._file)
                yield from can_logs.binary_frames(kind, stream)
                return
            batches = iter(text := Lines(stream, self._file, may_be_can=True))
            first = next(batches, [])
            if not (kind := can_logs.text_kind("\n".join(first[:40]) or text.tail)):
                raise SettingError("dbc", f"{self._file} is no CAN log. Leave `dbc` (--dbc) out.")
            lines = chain(first, chain.from_iterable(batches), _tail_of(text))
            yield from can_logs.text_frames(kind, lines, self._file)


def _tail_of(text: Lines) -> Iterator[str]:
    if text.tail:
        yield text.tail
