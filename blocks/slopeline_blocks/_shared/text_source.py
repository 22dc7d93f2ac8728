"""The base of sources that take lines of text as well as messages."""

from collections.abc import Iterable
from typing import Any

from pydantic import Field

from slopeline.block.settings import Names
from slopeline.errors import Malformed
from slopeline.formats.messages import flat
from slopeline.formats.messages.line_groups import LineGroups
from slopeline.formats.messages.lines import MAX_LINE, Line, LineReader, Series
from slopeline.formats.messages.series import SeriesDecoder
from slopeline.ingest.arrival import arrival_ns
from slopeline.sync.live_signals import LiveSignals
from slopeline_blocks._shared.message_source import MessageSource

_MSGPACK_MAPS = {bytes([first]) for first in (*range(0x80, 0x90), 0xDE, 0xDF)}


class TextSource(MessageSource):
    class Settings(MessageSource.Settings):
        fields: Names | None = Field(
            None,
            description="A name for each value that comes without one; `t` is the time and `seq` "
            "a counter. Default: a header line's names, or column1, column2 and so on.",
        )

    settings: Settings

    def setup(self) -> None:
        super().setup()
        self._reader = LineReader(self.settings.fields, self.settings.time)
        self._line_groups = LineGroups(
            self.take_or_skip, self.skip, super().break_off, self.report, self._samples.channels
        )
        self._series: LiveSignals[Series] | None = None

    def receive_packets(self, packets: Iterable[bytes]) -> None:
        """Take packets, each of which is one message or some whole lines."""
        for packet in packets:
            one_object = packet.lstrip().startswith(b"{") and b"\n{" not in packet
            if one_object or packet[:1] in _MSGPACK_MAPS:
                self.take_message(packet)
            elif len(packet) > MAX_LINE:
                self._skip_line(f"it is over the limit of {MAX_LINE >> 20} MiB for text")
            else:
                self._take_lines(packet.splitlines())
        self.deliver_taken()

    def receive_lines(self, lines: Iterable[bytes]) -> None:
        self._take_lines(lines)
        self.deliver_taken()

    def take_or_skip(self, sample: dict[str, Any], arrived: int | None = None) -> None:
        try:
            self.take_sample(sample, arrived)
        except Malformed as why:
            self.skip(str(why))

    def take_sample(self, message: dict[str, Any], arrived: int | None = None) -> None:
        if self._series:
            raise Malformed("it is another kind of line than the first ones")
        super().take_sample(message, arrived)

    def break_off(self) -> None:
        self._line_groups.break_off()
        if self._series:
            self._series.break_off()
        super().break_off()

    def finish(self) -> None:
        self._line_groups.finish()
        if self._series:
            self._series.finish()
        self.deliver_taken()
        super().finish()

    def _take_lines(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            try:
                self._take_line(line)
            except Malformed as why:
                self._skip_line(str(why))

    def _take_line(self, raw: bytes) -> None:
        if len(raw) > MAX_LINE:
            raise Malformed(f"its line is over the limit of {MAX_LINE >> 20} MiB")
        try:
            text = raw.decode().rstrip("\0").strip().removeprefix("\ufeff")
        except UnicodeDecodeError:
            raise Malformed(f"{raw!r:.40} is not text; on a serial port, check `baud`") from None
        if text.startswith("{"):
            self.take_sample(flat.unpack(raw))
        elif text and (line := self._reader.read(text)):
            if isinstance(line, Series):
                self._take_series(line)
            elif self._series and line.t_ns is not None:
                for name, value in line.fields.items():
                    self._take_series(Series(name, [(line.t_ns, value)]))
            else:
                self._line_groups.add(line, arrival_ns())

    def _take_series(self, series: Series) -> None:
        if self._feed.stamped is None:
            self._series = self._series or LiveSignals(self, SeriesDecoder(self._samples.channels))
            self._series.take([series])
        else:  # the feed began with one value on each line
            for t, value in series.points:
                self._line_groups.add(Line({series.name: value}, True, t), arrival_ns())

    def _skip_line(self, why: str) -> None:
        self._line_groups.break_off()
        self.skip(why)
