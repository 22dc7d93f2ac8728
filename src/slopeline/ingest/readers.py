"""What a source knows of the blocks that will read its samples."""

from dataclasses import dataclass, field


@dataclass
class Readers:
    derivatives: list[list[float]] = field(default_factory=list)
    """The weights by which they will differentiate the samples."""
    unwrapped: list[str] | None = field(default_factory=list)
    """The channels that they will unwrap. None: all."""
    fastest_rate: float = 0.0
    """The highest rate that they will resample to."""
    time_edges: bool = False
    """Whether they only time a counter's edges, so that no step between those is too long."""
