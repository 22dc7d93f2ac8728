"""What the blocks that run a kernel share."""

from pydantic import Field

from slopeline.block import Block
from slopeline.filters.stage import Arithmetic, Options, Stage
from slopeline.filters.window import Boundary, Irregular
from slopeline.frame import Frame
from slopeline.kernels import Kernel
from slopeline.source import Resolution, Seconds


class KernelBlock(Block):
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
        resolution: Resolution | None = Field(
            None, description="The value of one count, where the input is floats. Default: 2^-32."
        )

    settings: Settings
    retunable = True

    def choose_kernel(self) -> Kernel:
        raise NotImplementedError

    def setup(self) -> None:
        self.kernel = self.choose_kernel()
        self._stage = self.new_stage(self.kernel)

    def new_stage(self, kernel: Kernel) -> Stage:
        s = self.settings
        options = Options(s.arithmetic, s.boundary, s.irregular, s.max_gap, s.resolution)
        return Stage(kernel, options, self.report)

    def process(self, frame: Frame) -> Frame | list[Frame]:
        out = self._stage.shortcut(frame)
        return self._stage.feed(frame) if out is None else out

    def finish(self) -> list[Frame]:
        return self._stage.flush()
