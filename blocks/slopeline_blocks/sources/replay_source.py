from pathlib import Path

from pydantic import Field

from slopeline.block import Source
from slopeline.errors import Malformed, SettingError, log, printable, suggest
from slopeline.extras import require
from slopeline.formats.messages import flat
from slopeline.formats.messages.frames import FrameDecoder
from slopeline.formats.recording import RecordingReader, is_recording
from slopeline.frame import Frame, Gap
from slopeline_blocks._shared.paced_source import REALTIME, PacedSource


class ReplaySource(PacedSource):
    """Plays what `pipeline run --record` stored, with the same times, counts and gaps.

    Only `rate`, `max_gap` or `frozen` changes that: with any, the recorded times are judged afresh.
    """

    class Settings(Source.Settings):
        path: Path = Field(description="The recording.")
        source: str | None = Field(
            None, description="Which recorded source. Default: the one of this name, or the only."
        )
        realtime: bool = REALTIME

    settings: Settings
    stands_for_all = True

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        return is_recording(head)

    def setup(self) -> None:
        require("record", "mcap")
        super().setup()
        if not self.settings.path.is_file():
            raise SettingError("path", f"there is no file {self.settings.path}. Check the path.")
        self._decoder = FrameDecoder(next_seq=0)

    async def open(self) -> None:
        await super().open()
        path = self.settings.path
        try:
            file = self._opened.enter_context(path.open("rb"))
        except OSError as error:
            raise SettingError("path", f"cannot read {path}: {error.strerror}.") from None
        self._reader = RecordingReader(file, str(path), self.report)
        self._source = self._choose(self._reader.sources)

    async def run(self) -> None:
        for payload in self._reader.payloads(self._source):
            self.share_read = self._reader.progress
            if (frame := self._decode(payload)) is not None:
                await self._play(frame)
            else:
                await self.wait_for_room()
        self.progress = 1.0

    def _choose(self, sources: list[str]) -> str:
        wanted = self.settings.source or self.name
        if wanted in sources:
            return wanted
        if self.settings.source or len(sources) != 1:
            problem = f"the recording has no source {wanted!r}. {suggest(wanted, sources)}"
            raise SettingError("source", printable(problem))
        log.warning("%s: playing %r, the only source in the recording.", self.name, sources[0])
        return sources[0]

    def _decode(self, payload: bytes) -> Frame | None:
        try:
            frame, lost = self._decoder.decode(flat.unpack(payload))
        except Malformed as why:
            self.report("malformed", f"skipped a message, as {why}.")
            self._decoder.interrupted = True
            return None
        if lost:
            self.report("lost", "the recording lacks some samples here.", lost)
        return frame

    async def _play(self, frame: Frame) -> None:
        if self.settings.rate or self.settings.max_gap or self.settings.frozen == "missing":
            if frame.gap == Gap.LOSS:
                self.interrupt()
            await self.play(frame.channels, frame.values, frame.t)
        else:
            await self.play_frame(frame, self._adapter.pass_on)
