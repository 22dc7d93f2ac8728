"""What the blocks that run a kernel share."""

from pydantic import Field

from slopeline.block import Block
from slopeline.block.settings import UNCERTAINTY, Resolution, Seconds
from slopeline.kernels.options import Arithmetic, Boundary, Irregular, Options
from slopeline_blocks._shared.filter_block import FilterBlock


class KernelBlock(FilterBlock):
    class Settings(Block.Settings):
        arithmetic: Arithmetic = Field("fixed", description="Fixed point, or float64.")
        boundary: Boundary = Field(
            "missing", description="Leave the ends of a stream or gap missing, or fit them."
        )
        irregular: Irregular = Field("fit", description="How uneven stamps change the taps.")
        max_gap: Seconds | None = Field(
            None,
            description="A longer step, in seconds, restarts the window. Default: the source's.",
        )
        max_missing: int | None = Field(
            None,
            ge=0,
            description="A window may lack so many samples, lost or missing, and is fitted on the "
            "rest. Default: a tenth of the window with `bandwidth`, `crossover` or `auto`, and "
            "otherwise 0.",
        )
        resolution: Resolution | None = Field(
            None, description="The value of one count, where the input is floats. Default: 2^-32."
        )
        uncertainty: bool = UNCERTAINTY

    settings: Settings
    retunable = True
    order = 0
    """The derivative that it estimates."""

    def estimand(self, output: str) -> tuple[str, int]:
        return output, self.order

    def checked_for_noise(self, output: str) -> str | None:
        return output

    @property
    def options(self) -> Options:
        s = self.settings
        return Options(
            s.arithmetic, s.boundary, s.irregular, s.max_gap, s.resolution, s.max_missing
        )
