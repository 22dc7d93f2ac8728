from pydantic import Field

from slopeline_blocks.filters.smoother import Smoother


class Differentiator(Smoother):
    """The first, second or third derivative, per second."""

    class Settings(Smoother.Settings):
        order: int | None = Field(
            None, ge=1, le=3, description="1 (the default) is velocity, 2 acceleration, 3 jerk."
        )
