import asyncio
import socket
import time
from typing import Any

import numpy as np
from pydantic import Field

from slopeline.block import Sink
from slopeline.block.standard import Standard
from slopeline.errors import log
from slopeline.extras import require
from slopeline.frame import SECOND, Frame, by_name
from slopeline.transport import lsl
from slopeline_blocks._shared.network_settings import LslSettings

_SAME_CLOCK = 60.0  # seconds within which a first time is taken to be by a clock of this machine
_DISCOVERY_TIMEOUT = 3.0  # seconds within which a reader that is running has connected
_LINGER = 0.25  # seconds that the last samples may take to leave


class LslSink(Sink, Standard):
    """Offers the samples as a Lab Streaming Layer stream, from the first one on.

    The channels are labelled, and the stamps are the samples' own, moved to LSL's clock.
    """

    class Settings(LslSettings):
        name: str | None = Field(None, description="The stream's name. Default: the block's.")
        content: str = Field("Kinematics", description="The stream's type, as LSL calls that.")

    settings: Settings
    _outlet: Any = None

    def setup(self) -> None:
        require("lsl", "pylsl")
        self._name = self.settings.name or self.name
        self.bus_address = f"the LSL stream {self._name!r}"
        self._offset = 0  # nanoseconds from the samples' clock to LSL's

    async def open(self) -> None:
        self._lsl = lsl.library(self.settings.network)

    def process(self, frame: Frame) -> None:
        if self._outlet is None:
            self._open_outlet(frame)
        values = frame.values
        if frame.channels != self._channels:
            values = by_name(values, frame.channels, self._channels, np.nan)
            if late := [name for name in frame.channels if name not in self._channels]:
                why = f"leaving out {late[0]!r}, as an LSL stream cannot gain a channel."
                self.report("left_out", f"{why} Name it in the source's `columns`.", len(frame))
        stamps = [(t + self._offset) / SECOND for t in frame.t.tolist()]
        if len(stamps) == 1:
            self._outlet.push_sample(values[0].tolist(), stamps[0])
        else:
            self._outlet.push_chunk(values, stamps)

    async def run(self) -> None:
        await self.ended.wait()
        if self._outlet and self._outlet.have_consumers():
            await asyncio.sleep(_LINGER)

    async def close(self) -> None:
        self._outlet = None

    def _open_outlet(self, frame: Frame) -> None:
        self._channels, self._offset = frame.channels, self._offset_for(frame.t.item(0))
        source_id = f"slopeline-{socket.gethostname()}-{self._name}"
        form = len(self._channels), frame.stream.rate * frame.stream.uniform, self._lsl.cf_double64
        info = self._lsl.StreamInfo(self._name, self.settings.content, *form, source_id)
        info.set_channel_labels(list(self._channels))
        self._outlet = lsl.new_outlet(self._lsl, info)
        log.info("%s: offering %s", self.name, self.bus_address)
        if self.lossless:  # a file ends too soon for a reader to join later
            self._outlet.wait_for_consumers(_DISCOVERY_TIMEOUT)

    def _offset_for(self, first: int) -> int:
        now = round(self._lsl.local_clock() * SECOND)
        for offset in 0, now - time.time_ns():
            if abs(first + offset - now) < _SAME_CLOCK * SECOND:
                return int(offset)
        return int(now - first)
