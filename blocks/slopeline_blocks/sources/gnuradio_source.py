import time
from typing import Any, Literal

import numpy as np
from pydantic import Field

from slopeline.block.settings import Names, Rate
from slopeline.errors import SettingError
from slopeline.formats import urls
from slopeline.formats.messages.lines import numbered
from slopeline.frame import MAX_CHANNELS, Floats
from slopeline.ingest.units import on_grid
from slopeline.transport import sockets
from slopeline_blocks._shared.socket_source import SocketSource

_VALUES = 1 << 16  # in one frame at most
_TYPE_CHECK_ITEMS = 64  # items to judge their type by
_TAGS = b"\xf0\x5f\x01"  # starts the header that Pass Tags adds; an offset and a count follow


class GnuRadioSource(SocketSource):
    """Takes raw arrays over ZeroMQ, as GNU Radio's PUB and PUSH sinks send them.

    They carry no type, rate or time, so the settings say what they mean. Time counts from 0.
    """

    class Settings(SocketSource.Settings):
        rate: Rate = Field(description="Items a second: the flowgraph's sample rate.")
        dtype: Literal["float32", "float64", "complex64", "int32", "int16", "int8", "uint8"] = (
            Field("float32", description="The type of each number. A complex one is two channels.")
        )
        fields: Names | None = Field(
            None, description="A name for each number in a vector. Default: one, called column1."
        )

    settings: Settings

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        address, settings = urls.split(url)
        return {"connect": f"tcp://{address}", "bind": None} | settings

    def setup(self) -> None:
        super().setup()
        self._channels = self.settings.fields or numbered(1)
        self._dtype = np.dtype(self.settings.dtype)
        if self._dtype.kind == "c":
            self._channels = tuple(f"{n}.{part}" for n in self._channels for part in ("re", "im"))
            self._dtype = np.dtype(np.float32)
        if len(self._channels) > MAX_CHANNELS:
            raise SettingError("fields", f"the limit is {MAX_CHANNELS} channels. Send fewer.")
        self._index = 0  # of the next item
        self._received_at: float | None = None
        self._disconnects = 0
        self._near_outage = False
        self._unchecked: list[Floats] | None = None  # the first items, if their type is a guess
        if not self.settings.model_fields_set & {"dtype"} and len(self._channels) == 1:
            self._unchecked = []

    async def run(self) -> None:
        self.announce()
        await sockets.read_batches(self._socket, self._receive, self.gates)

    def _receive(self, payloads: list[bytes]) -> None:
        assert self._link
        if (disconnects := self._link.disconnects()) != self._disconnects:
            self._disconnects, self._near_outage = disconnects, True
            self.report("outages", "the sender was away for a time, so the filters restart.")
            if self._received_at is not None:
                self._index += round((time.monotonic() - self._received_at) * self.settings.rate)
            self.interrupt()
        for payload in payloads:
            self._take(payload)
            if self._near_outage:  # any of the waiting messages may be the last before it
                self.interrupt()
        self._near_outage = self._near_outage and bool(self._socket.poll(0))
        self._received_at = time.monotonic()

    def _take(self, payload: bytes) -> None:
        width = len(self._channels)
        if payload.startswith(_TAGS) and payload[13:19] == bytes(6):
            self._skip("it starts with tags. Turn off Pass Tags in the flowgraph")
        elif len(payload) % (width * self._dtype.itemsize):
            self._skip(f"{len(payload)} bytes are no whole items. Check `dtype` and `fields`")
        else:
            items = np.frombuffer(payload, self._dtype).reshape(-1, width)
            for start in range(0, len(items), _VALUES // width):
                rows = items[start : start + _VALUES // width]
                index = np.arange(self._index, self._index + len(rows), dtype=np.int64)
                self._index += len(rows)
                with np.errstate(invalid="ignore"):  # a signalling NaN is only missing
                    values = rows.astype(np.float64)
                if self._unchecked is not None:
                    self._check_type(self._unchecked, values)
                self.deliver(self._channels, values, on_grid(index, self.settings.rate))

    def _check_type(self, seen: list[Floats], values: Floats) -> None:
        """Warn if the items look complex: as floats, those are two interleaved signals."""
        seen.append(values[:, 0])
        if len(values) % 2:
            self._unchecked = None
        elif sum(map(len, seen)) >= _TYPE_CHECK_ITEMS:
            x, seen[:] = np.concatenate(seen), []
            with np.errstate(all="ignore"):
                near, far = np.abs(x[1:] - x[:-1]).mean(), np.abs(x[2:] - x[:-2]).mean()
            self._unchecked = None if near else seen  # silence shows nothing
            if near > 2 * far or (near and not x[1::2].any()):
                self.report(
                    "doubtful_type",
                    "its items look complex, as GNU Radio's sinks are by default, and then every "
                    "result is wrong. Set `dtype: complex64`, or `float32` if they are real.",
                )

    def _skip(self, why: str) -> None:
        self.report("malformed", f"skipped a message, as {why}.")
        self.interrupt()
