import math
import re
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import Names
from slopeline.errors import SettingError, suggest
from slopeline.frame import Floats, Stream
from slopeline_blocks._shared.filter_block import IDENTITY, FilterBlock

Factor = Annotated[float, Field(ge=-1e30, le=1e30)]

_UNITS: dict[str, dict[str, float]] = {  # each in the first of its kind
    "angle": {"rad": 1, "mrad": 1e-3, "deg": math.tau / 360, "rev": math.tau},
    "angular speed": {"rad/s": 1, "deg/s": math.tau / 360, "rev/s": math.tau, "rpm": math.tau / 60},
    "length": {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048},
    "speed": {"m/s": 1, "mm/s": 1e-3, "km/h": 1 / 3.6},
    "acceleration": {"m/s^2": 1, "g": 9.80665},
    "pressure": {"Pa": 1, "hPa": 1e2, "kPa": 1e3, "bar": 1e5},
}


class Scale(FilterBlock):
    """Calibrates channels: gain * x + offset, and then a change of units."""

    class Settings(Block.Settings):
        gain: Factor | dict[str, Factor] = Field(
            1.0, description="A number, or one for each channel, like {x: 2, y: -2}."
        )
        offset: Factor | dict[str, Factor] = Field(
            0.0, description="Added after the gain. A number, or one for each channel."
        )
        units: str | None = Field(None, description="A conversion, like `deg to rad` or `mm to m`.")
        columns: Names | None = Field(None, description="The channels to change. Default: all.")

    settings: Settings
    kernel = IDENTITY

    def setup(self) -> None:
        s = self.settings
        self._conversion = _conversion(s.units) if s.units else 1.0
        gains = s.gain.values() if isinstance(s.gain, dict) else [s.gain]
        if any(abs(gain) < 1e-30 for gain in gains):
            raise SettingError("gain", "would erase the signal. To drop a channel, use `select`.")
        for key, given in ("gain", s.gain), ("offset", s.offset):
            if isinstance(given, dict) and s.columns and (left := given.keys() - set(s.columns)):
                raise SettingError(key, f"{min(left)!r} is not in `columns`. Add it there.")

    def can_split(self, stream: Stream) -> bool:
        return False  # as it has no state

    def adopt(self, old: Stream, new: Stream) -> None:
        chosen = np.isin(range(len(new.channels)), self.chosen(self.settings.columns, new))
        gain = np.where(chosen, self._each("gain", 1, new) * self._conversion, 1)
        offset = np.where(chosen, self._each("offset", 0, new) * self._conversion, 0)
        if new.scale and not self.settings.offset:  # the counts stay, with other LSB weights
            self.operation = engine.Relabel(replace(new, scale=tuple((new.scales * gain).tolist())))
        else:
            self.operation = engine.Scale(gain, offset, new.floats, self.report)

    def _each(self, key: str, default: float, stream: Stream) -> Floats:
        given = getattr(self.settings, key)
        if not isinstance(given, dict):
            return np.full(len(stream.channels), float(given))
        self.require(key, list(given), stream)
        return np.array([given.get(name, default) for name in stream.channels], dtype=np.float64)


def _conversion(text: str) -> float:
    names = [name.strip() for name in re.split(r" to |->", text)]
    if len(names) != 2:
        raise SettingError("units", f"{text!r} is no conversion. Write it like `deg to rad`.")
    kinds = {unit: kind for kind, units in _UNITS.items() for unit in units}
    for name in names:
        if name not in kinds:
            raise SettingError("units", f"{name!r} is unknown. {suggest(name, kinds)}")
    old, new = names
    if kinds[old] != kinds[new]:
        raise SettingError(
            "units", f"{old} measures {kinds[old]}, but {new} {kinds[new]}. Use `gain` instead."
        )
    return _UNITS[kinds[old]][old] / _UNITS[kinds[new]][new]
