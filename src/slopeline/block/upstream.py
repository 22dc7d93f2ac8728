"""What the config tells a standard block about one of its inputs."""

from dataclasses import dataclass


@dataclass
class Upstream:
    """A block with a method `expect_inputs` gets these by the inputs' names, before `open`."""

    order: int | None = None
    """Which derivative of the source it is, if that is known."""
    live: bool = False
    measured: bool = False
    """True if it comes from a live sensor, and so cannot be made again."""
    recorded: bool = False
    """True if it is neither live nor pushed by the user's program, and so closes no loop."""
