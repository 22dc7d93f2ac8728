from contextlib import closing
from typing import Any

from slopeline.errors import ConfigError, log
from slopeline.formats import urls
from slopeline.formats.messages.lines import LineCutter
from slopeline.system.streams import standard_input
from slopeline.transport.pump import READ_SIZE, pump
from slopeline_blocks._shared.text_source import TextSource


class StdinSource(TextSource):
    """Takes live lines from standard input: plain, Arduino plotter, Teleplot or JSON."""

    restartable = False  # a fresh copy could begin in the middle of a number

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        place, settings = urls.split(url)
        if place:
            raise ConfigError(f"{url}: only settings may follow, as in stdin://?rate=100.")
        return settings

    def setup(self) -> None:
        super().setup()
        self._lines = LineCutter()

    async def run(self) -> None:
        log.info("%s: taking samples from standard input", self.name)
        with closing(standard_input()) as self._input:
            try:
                await pump(self._input.descriptor, self._read, self.gates)
            except PermissionError:  # a file cannot be waited for, and never needs to be
                while self._read():
                    await self.wait_for_room()
        if self._lines.unfinished.strip():
            self.skip("the input ended in the middle of its line")

    def _read(self) -> bool:
        data = self._input.read(READ_SIZE)
        self.receive_lines(self._lines.feed(data))
        return bool(data)
