import asyncio
import contextlib
import errno
import os
from typing import Any

from pydantic import Field, field_validator

from slopeline.errors import SettingError, log
from slopeline.extras import require
from slopeline.formats import urls
from slopeline.formats.messages.lines import LineCutter, numbered
from slopeline.formats.messages.records import Checksum, RecordCutter
from slopeline.system.streams import SerialPort, open_serial_port, other_holder
from slopeline.transport.pump import READ_SIZE, pump
from slopeline_blocks._shared.text_source import TextSource

_RETRY = 0.1  # seconds between looks for a port that is away
_CURES = {
    errno.EACCES: "Join the group that owns it, usually dialout.",
    errno.EAGAIN: "Another program has it open; close that one.",
    errno.EBUSY: "Another program has it open; close that one.",
}


class SerialSource(TextSource):
    """Reads a serial port: plain, Arduino plotter, Teleplot or JSON lines, or binary records.

    It waits for a port that is not there, and goes on when one is unplugged and comes back.
    """

    class Settings(TextSource.Settings):
        port: str = Field(min_length=1, description="The device, like /dev/ttyUSB0 or COM3.")
        baud: int = Field(115200, gt=0, lt=2**31, description="Bits a second.")
        dtr: bool = Field(
            True, description="Raise DTR. Many boards reset on it; others stay silent without it."
        )
        record: str | None = Field(
            None,
            description="For binary records, their values in the codes of Python's struct, like "
            "Ihh. Little-endian, unless it starts with >.",
        )
        sync: str | None = Field(
            None, description='The bytes that lead each record, in hexadecimal, like "aa55".'
        )
        checksum: Checksum | None = Field(
            None, description="What follows a record's values. crc16 is CRC-16/CCITT-FALSE."
        )

        @field_validator("sync", mode="before")
        @classmethod
        def _is_hexadecimal(cls, sync: Any) -> Any:
            with contextlib.suppress(TypeError, ValueError):
                if bytes.fromhex(sync):
                    return sync
            raise ValueError('must be bytes in hexadecimal, in quotes, like "aa55".')

    settings: Settings
    _port: SerialPort | None = None
    _other_reader = ""

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        port, settings = urls.split(url)
        return {"port": port} | settings

    def setup(self) -> None:
        require("serial", "serial")
        super().setup()
        self._lines = LineCutter(mid_line=True)
        self._records = _record_cutter(self.settings)
        self._names = self.settings.fields or numbered(self._records.count if self._records else 0)

    async def open(self) -> None:
        try:
            self._port = self._open_port()
        except (OSError, ValueError) as error:
            port = self.settings.port
            if getattr(error, "errno", None) != errno.ENOENT:
                raise SettingError("port", self._open_error(error)) from None
            log.warning("%s: waiting for %s. Plug it in, or correct `port`.", self.name, port)

    async def run(self) -> None:
        while True:
            try:
                port, self._port = self._port or self._open_port(), None
                port.begin()
                self._port = port
            except (OSError, ValueError) as error:
                if getattr(error, "errno", None) in _CURES:
                    self.report("refused", self._open_error(error))
            if self._port:
                log.info("%s: taking samples from %s", self.name, self.settings.port)
                await pump(self._port.descriptor, self._read, self.gates)
                await self.close()
                self._reset_parser()
                self.report("outages", f"lost {self.settings.port}. Waiting for it to come back.")
            await asyncio.sleep(_RETRY)

    async def close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def receive_bytes(self, data: bytes) -> None:
        if self._records is None:
            self.receive_lines(self._lines.feed(data))
            return
        for values in self._records.feed(data):
            if values is None:
                self.skip("its bytes do not fit `sync`, `record` and `checksum`")
            else:
                self.take_or_skip(dict(zip(self._names, values, strict=True)))
        self.deliver_taken()

    def _open_port(self) -> SerialPort:
        return open_serial_port(self.settings.port, self.settings.baud, self.settings.dtr)

    def _read(self) -> bool:
        assert self._port
        try:
            data = self._port.read(READ_SIZE)
        except BlockingIOError:
            return True
        except OSError:
            return False
        if data:
            self.receive_bytes(data)
        elif self._port.is_unplugged():
            return False
        else:
            self._reset_parser()
            self._other_reader = (
                self._other_reader or other_holder(self.settings.port) or "another program"
            )
            why = (
                f"{self._other_reader} reads {self.settings.port} too, and takes some of its bytes."
            )
            self.report("shared", f"{why} Close that one.")
        return True

    def _reset_parser(self) -> None:
        self.break_off()
        self._lines = LineCutter(mid_line=True)
        if self._records:
            self._records.reset()

    def _open_error(self, error: Exception) -> str:
        number = getattr(error, "errno", None)
        why = os.strerror(number) if number else "it is no serial port, or not at this baud"
        cure = _CURES.get(number or 0, "Check `port` and `baud`.")
        return f"cannot open {self.settings.port}: {why}. {cure}"


def _record_cutter(settings: SerialSource.Settings) -> RecordCutter | None:
    if not settings.record:
        if settings.sync or settings.checksum:
            raise SettingError("record", "is missing. Add the layout of the values, like Ihh.")
        return None
    if not settings.sync:
        raise SettingError("sync", 'is missing. Add the bytes that lead a record, like "aa55".')
    cutter = RecordCutter(settings.record, bytes.fromhex(settings.sync), settings.checksum)
    if settings.fields and len(settings.fields) != cutter.count:
        raise SettingError("fields", f"must name each of the record's {cutter.count} values.")
    return cutter
