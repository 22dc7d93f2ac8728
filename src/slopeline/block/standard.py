"""What the standard blocks tell the runtime and the tools, beyond what any block does."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

from slopeline.engine import Inlet, Operation, Vertex
from slopeline.frame import Frame
from slopeline.kernels import Kernel
from slopeline.kernels.loop_settings import UNSTATED, LoopSettings
from slopeline.kernels.transfer import Transfer


@dataclass
class Upstream:
    """What the config tells a block about one of its inputs."""

    order: int | None = None
    """Which derivative of the source it is, if that is known."""
    live: bool = False
    measured: bool = False
    """True if it comes from a live sensor, and so cannot be made again."""
    recorded: bool = False
    """True if it is neither live nor pushed by the user's program, and so closes no loop."""
    sift: Callable[[Frame], Frame | None] | None = None
    """Set by a block that waits for no live input. It takes the joined rows as they come, in any
    order, and returns those that the block is to give rows for."""


class Standard:
    """An internal base class. Its defaults are what holds for a user's own block."""

    keeps_parts = False
    """True if it can take joined rows in which only some inputs have a sample."""
    splits_parts = False
    """True if it runs on each input's own samples, so that its output's parts can be trusted."""
    only_picks = False
    """True if it only picks and renames channels, and leaves their values as they are."""
    checks_noise = False
    """True if some of its outputs may be `checked_for_noise`."""
    patience = 1.0
    """The seconds for which its join waits for a silent live feed, at least."""
    channel_kernels: Mapping[str, Kernel] = MappingProxyType({})
    """Its kernels, where they differ from channel to channel."""
    unsafe_notice: str | None = None
    """What it has to say, if its loop has proved too fast for the rate."""
    bus_address: str | None = None
    """The topic or stream that it reads or writes, so that a sink never feeds its own source."""
    lead = 0.0
    """The seconds by which it predicts. The runtime adds them to the times of its rows."""
    idle_period: float | None = None
    """The seconds between calls to `idle`, if it gives rows while a live input is silent."""

    def idle(self) -> list[Frame]:
        return []

    def expect_inputs(self, inputs: Mapping[str, Upstream]) -> None:
        """Take note of the inputs, by name. It is called before `open`."""

    def expect_sources(self, sources: Sequence["Standard"]) -> None:
        """Take note of the sources upstream that run in this process, before `open`."""

    def check_inputs(self, inputs: Sequence[str]) -> None:
        """Raise `SettingError` if the settings do not suit inputs of these names."""

    def own_inlets(
        self, target: Vertex, sources: Mapping[str, Sequence[str]]
    ) -> Mapping[str, Inlet]:
        """Return where each input goes in, if it takes them with no join. They must feed `target`.

        `sources` has the names of each input's sources.
        """
        return {}

    def summary(self, inputs: Sequence[str]) -> str | None:
        """Say what `check` should print in place of figures, if it has no fixed response."""
        return None

    def frame_ids(self) -> Mapping[str, str]:
        """Return the coordinate frame that each of a source's channels was last given in."""
        return {}

    def outputs(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        """Name its results for these channels. For a part that it has no use for, name none."""
        return channels

    def checked_for_noise(self, output: str) -> str | None:
        """Return the input channel of an output that a live run should warn of, if it is noisy."""
        return None

    def noise_cure(self) -> str:
        """Say how to make such an output quieter."""
        return "Give it a lower `bandwidth`."

    def loop(self, channel: str | None) -> LoopSettings:
        """Return the loop that it is set to close with one of `tuned_channels`, or any other."""
        return UNSTATED

    def sole_operation(self) -> Operation | None:
        """Return the operation that does all of `process` for more frames of the last stream."""
        return None

    def bandwidths(self) -> dict[str, float]:
        """Return each channel's, in Hz, if they change while it runs."""
        return {}

    def tuned_channels(self) -> Sequence[str]:
        """Return the channels that have settings of their own."""
        return list(self.channel_kernels)

    def transfers(self, rate: float | None, channel: str | None) -> dict[str, Transfer]:
        """Return the response of each state that it gives, if it has no `kernel`."""
        return {}

    def position_input(self, inputs: Sequence[str]) -> str | None:
        """Return the input at whose rate its taps run, if the inputs' rates may differ."""
        return None


_NOTHING = Standard()


def offers(block: object) -> Standard:
    """Return a standard block itself, and the defaults for any other."""
    return block if isinstance(block, Standard) else _NOTHING
