from collections.abc import Mapping

from pydantic import Field

from slopeline import engine
from slopeline.block import Block, Output
from slopeline.block.settings import UNCERTAINTY, Rate
from slopeline.block.standard import Upstream
from slopeline.errors import SettingError
from slopeline.frame import SECOND, Frame
from slopeline.ingest import timebase
from slopeline_blocks._shared.filter_block import FilterBlock

_IDLE_PERIODS = 0.002, 0.1  # seconds between looks at the clock, at least and at most


class Tachometer(FilterBlock):
    """Speed from the times between a coarse counter's edges, in its unit a second.

    The counter may be polled, or sent with a timestamp at each edge. When an edge is overdue the
    speed falls, and after 8 times the last interval it is 0.
    """

    class Settings(Block.Settings):
        rate: Rate | None = Field(
            None,
            description="Rows a second, which keep coming when a live feed of edges stops. "
            "Default: a row for each row.",
        )
        window: float | None = Field(
            None,
            ge=0,
            le=1e6,
            description="Seconds of edges to average over. Default: 16 polls or 16 ticks, "
            "whichever comes first; or one edge, if they are stamped.",
        )
        uncertainty: bool = UNCERTAINTY

    settings: Settings
    operation: engine.Tachometer

    def setup(self) -> None:
        self.rate = self.settings.rate
        if self.rate and self.settings.uncertainty:
            raise SettingError("uncertainty", "is found at the input's own times. Remove `rate`.")
        self.operation = engine.Tachometer(
            self.settings.window, SECOND / self.rate if self.rate else 0
        )
        self._arrived: int | None = None  # the latest row, by the monotonic clock

    def estimand(self, output: str) -> tuple[str, int]:
        return output, 1

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        if self.rate and all(each.live for each in inputs.values()):
            self.idle_period = min(max(1 / self.rate, _IDLE_PERIODS[0]), _IDLE_PERIODS[1])

    def filter(self, frame: Frame) -> Output:
        self._arrived = timebase.monotonic_ns()
        return super().filter(frame)

    def idle(self) -> list[Frame]:
        """Go on by this machine's clock, unless the counter is polled and so has failed."""
        if self._arrived is None or self.operation.is_polled:
            return []
        silence = timebase.monotonic_ns() - self._arrived
        return self.operation.rows_before(self.operation.last + silence)
