from typing import Literal

from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import Names
from slopeline.frame import Stream
from slopeline_blocks._shared.filter_block import IDENTITY, FilterBlock


class Despike(FilterBlock):
    """Replaces spikes of one or two samples, with no delay. Other samples pass unchanged.

    A real step looks like a spike at first, so it comes through two samples late.
    """

    class Settings(Block.Settings):
        window: int = Field(
            15, ge=3, le=255, description="Earlier samples to judge by. Under 9 counts as 9."
        )
        threshold: float = Field(
            3, ge=1, le=1e6, description="How many robust standard deviations make a spike."
        )
        tolerance: float | None = Field(
            None,
            ge=0,
            description="A smaller deviation is never a spike. Default: `threshold` times the "
            "sensor's step, which is learned.",
        )
        replace: Literal["estimate", "missing"] = Field(
            "estimate", description="What takes the place of a spike."
        )
        columns: Names | None = Field(None, description="The channels to clean. Default: all.")

    settings: Settings
    operation: engine.Despike
    retunable = True
    kernel = IDENTITY

    def setup(self) -> None:
        s, self.counters["spikes"] = self.settings, 0
        blanks = s.replace == "missing"
        self.operation = engine.Despike(s.window, s.threshold, s.tolerance, blanks, self.report)

    def adopt(self, old: Stream, new: Stream) -> None:
        self.operation.adopt(new, self.chosen(self.settings.columns, new))
