"""The base of every block."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, ConfigDict

from slopeline.errors import log
from slopeline.frame import Frame
from slopeline.ingest import timebase
from slopeline.kernels import Kernel

_REPEAT_AFTER = 10.0  # seconds before the same kind of warning is given again

Output = Frame | Iterable[Frame] | None


class Block:
    """Turns frames into frames. Subclass it, declare `Settings`, and write `process`.

    The runtime makes each block of a config. Rows that a block leaves out are counted as lost,
    and the next block sees a gap there.

    Parameters
    ----------
    name : str
        Its name in the config.
    settings : Block.Settings
        Its YAML keys.

    Examples
    --------
    >>> from slopeline import Block
    >>> class Gain(Block):
    ...     class Settings(Block.Settings):
    ...         by: float = 1.0
    ...
    ...     def process(self, frame):
    ...         return frame.with_values(self.settings.by * frame.values)
    >>> Gain("double", Gain.Settings(by=2)).settings.by
    2.0

    Saved in `gain.py` beside a config, it is `{type: "gain:Gain", input: arm, by: 2}` there.
    """

    class Settings(BaseModel):
        """A block's YAML keys, as a pydantic model. A `Path` is taken from the config's folder."""

        model_config = ConfigDict(
            extra="forbid",
            frozen=True,
            allow_inf_nan=False,
            coerce_numbers_to_str=True,
            defer_build=True,
        )

    kernel: Kernel | None = None
    """The taps that the block amounts to, if any. `pipeline check` chains them."""

    rate: float | None = None
    """The samples a second of the output, if the block sets it."""

    needs_rate: float | None = None
    """The samples a second that the input must have, if the block is made for one rate."""

    retunable = False
    """True if it gives a row for each row, and needs only recent input to be rebuilt in mid-run."""

    takes_late_channels = False
    """True if, after a join, it can begin without the channels of a feed that has yet to start."""

    restartable = True
    """False if a fresh copy, in a restarted process, would repeat or spoil what this one did."""

    run_began: float | None = None
    """In a restarted process, when the run began, by `time.monotonic`. It is set before `open`."""

    def __init__(self, name: str, settings: Any) -> None:
        self.name = name
        self.settings = settings
        self.counters: Counter[str] = Counter()
        self._warned: dict[str, float] = {}
        self.setup()

    def setup(self) -> None:
        """Make the state. It also runs when a config is only checked, so it must open nothing.

        Raise `SettingError` for settings that cannot work.
        """

    def expect_rate(self, rate: float) -> None:
        """Take the input's rate in Hz from the config, or refuse it with a `SettingError`.

        A `kernel` that depends on the rate is set here. Only the main process calls this.
        """

    async def open(self) -> None:
        """Open files and sockets. No sample flows until every block has done so."""

    def process(self, frame: Frame) -> Output:
        """Return a frame, several frames, or None. This is on the control path: never block."""
        raise NotImplementedError("a block must define process(frame)")

    def finish(self) -> Output:
        """Return any frames that are still held, as the input has ended."""
        return None

    async def close(self) -> None:
        """Release what `open` took. It is called after a failure too."""

    def report(self, counter: str, message: str, count: int = 1) -> None:
        """Add to a counter in the run's statistics, and warn the user, though not too often."""
        self.counters[counter] += count
        now = timebase.monotonic()
        if counter not in self._warned:
            log.warning("%s: %s", self.name, message)
        elif now - self._warned[counter] >= _REPEAT_AFTER:
            log.warning("%s: %s (%d so far)", self.name, message, self.counters[counter])
        else:
            return
        self._warned[counter] = now
