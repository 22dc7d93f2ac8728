import math

from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import Names
from slopeline.errors import SettingError
from slopeline.frame import Stream
from slopeline_blocks._shared.filter_block import IDENTITY, FilterBlock


class Unwrap(FilterBlock):
    """Removes the jumps of an angle or a counter that wraps around.

    The signal must move by less than half a period from one sample to the next.
    """

    class Settings(Block.Settings):
        period: float | None = Field(
            None, ge=1e-100, le=1e100, description="One full turn, like 360. Default: 2π."
        )
        bits: int | None = Field(
            None, ge=2, le=62, description="A counter's width, signed or not, in place of `period`."
        )
        mark_holes: bool | None = Field(
            None,
            description="Mark a gap after missing values that may hide a turn. Default: only if a "
            "filter after it would bridge them.",
        )
        columns: Names | None = Field(None, description="The channels to unwrap. Default: all.")

    settings: Settings
    operation: engine.Unwrap
    kernel = IDENTITY

    def setup(self) -> None:
        s = self.settings
        if s.bits and s.period:
            raise SettingError("bits", "takes the place of `period`. Remove one of the two.")
        period = 2.0**s.bits if s.bits else s.period or math.tau
        self.operation = engine.Unwrap(period, s.bits or 0, bool(s.mark_holes), self.report)

    def adopt(self, old: Stream, new: Stream) -> None:
        self.operation.adopt(new, self.chosen(self.settings.columns, new))
