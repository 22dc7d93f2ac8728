from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import Names
from slopeline.errors import SettingError
from slopeline.frame import Stream
from slopeline_blocks._shared.filter_block import IDENTITY, FilterBlock


class Select(FilterBlock):
    """Keeps, orders and renames channels. One that vanishes from the input goes on as missing."""

    class Settings(Block.Settings):
        columns: Names | None = Field(
            None, description="The channels to keep, in this order. Default: those that come first."
        )
        rename: dict[str, str] = Field({}, description="New names, like {j1: shoulder}.")

    settings: Settings
    kernel = IDENTITY
    only_picks = True

    def setup(self) -> None:
        self._kept = self.settings.columns or ()
        if self._kept:
            self._name_outputs()

    def adopt(self, old: Stream, new: Stream) -> None:
        if not (self.settings.columns or self._checked):
            self.require("rename", list(self.settings.rename), new)
            self._kept = new.channels
            self._name_outputs()
        self.require("columns", self._kept, new)
        place = {name: i for i, name in enumerate(new.channels)}
        columns = [place.get(name, -1) for name in self._kept]
        self._absent = "" if new.incomplete or -1 not in columns else self._kept[columns.index(-1)]
        on_absent = self._report_absent if self._absent else None
        self.operation = engine.Select(columns, new.picked(columns, self._names), on_absent)

    def can_split(self, stream: Stream) -> bool:
        return False  # as it has no state

    def value_names(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        return tuple(self.settings.rename.get(name, name) for name in self._kept or channels)

    def _report_absent(self, rows: int) -> None:
        self.report("absent", f"{self._absent!r} has left the input, and is missing.", rows)

    def _name_outputs(self) -> None:
        rename = self.settings.rename
        for name in sorted(rename.keys() - set(self.settings.columns or rename)):
            raise SettingError("rename", f"{name!r} is not kept. Add it to `columns`.")
        self._names = tuple(rename.get(name, name) for name in self._kept)
        if len(set(self._names)) < len(self._names) or "" in self._names:
            raise SettingError("rename", "each channel needs a name of its own. Choose others.")
