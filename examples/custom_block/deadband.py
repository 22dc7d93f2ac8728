"""A block of your own. Try it: pipeline run examples/custom_block/deadband.yaml"""

import numpy as np

from slopeline import Block, Frame


class Deadband(Block):
    """Values nearer to zero than `width` become zero. Missing values stay missing."""

    class Settings(Block.Settings):
        width: float = 0.01

    def process(self, frame: Frame) -> Frame:
        values = frame.values
        return frame.with_values(np.where(abs(values) < self.settings.width, 0, values))
