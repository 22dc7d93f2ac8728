from functools import partial
from math import factorial, tau
from typing import Annotated

import numpy as np
from pydantic import Field

from slopeline import engine
from slopeline.block import Block
from slopeline.block.settings import LEAD, UNCERTAINTY, Names, per_channel
from slopeline.errors import SettingError
from slopeline.frame import MAX_CHANNELS, Floats, Stream
from slopeline.kernels.random_walk import DERIVATIVES, steady_gains
from slopeline.kernels.transfer import Gains, Transfer
from slopeline_blocks._shared.filter_block import FilterBlock, value_for

Hertz = Annotated[float, Field(ge=1e-9, le=1e8)]


class Tracker(FilterBlock):
    """A steady-state Kalman filter: position, velocity, acceleration and jerk from one setting.

    Channel x gives x.position, x.velocity and so on. They are missing for the first 1 / bandwidth
    seconds, while the filter settles.
    """

    class Settings(Block.Settings):
        bandwidth: Annotated[Hertz | dict[str, Hertz], per_channel(Hertz)] = Field(
            description="In Hz. Higher follows faster motion; lower is quieter. A map gives one "
            "for each channel."
        )
        order: int = Field(
            3, ge=1, le=3, description="The highest derivative. A lower one leaves less noise."
        )
        max_missing: int | None = Field(
            None,
            ge=0,
            description="It coasts through so many lost or missing samples in a row. Default: "
            "through no lost one, and through missing values for up to 1 / bandwidth.",
        )
        lead: float | None = LEAD
        columns: Names | None = Field(None, description="The channels to track. Default: all.")
        uncertainty: bool = UNCERTAINTY

    settings: Settings
    retunable = checks_noise = True

    def setup(self) -> None:
        given = self.settings.bandwidth
        self._trackers: engine.Operation
        if isinstance(given, dict):
            self._trackers = engine.PerChannel(partial(value_for, "bandwidth", given), self._new)
        else:
            self._trackers = self._new(given)

    def tuned_channels(self) -> list[str]:
        return list(given) if isinstance(given := self.settings.bandwidth, dict) else []

    def expect_rate(self, rate: float) -> None:
        given = self.settings.bandwidth
        if (max(given.values()) if isinstance(given, dict) else given) > rate / 2:
            raise SettingError(
                "bandwidth", f"is over half the input's rate. Use {rate / 2:g} Hz or less."
            )

    def transfers(self, rate: float | None, channel: str | None) -> dict[str, Transfer]:
        given, size = self.settings.bandwidth, self.settings.order + 1
        if not (rate and (found := given.get(channel or "") if isinstance(given, dict) else given)):
            return {}
        bandwidth: float = found

        def ratio(order: int, hertz: Floats) -> Gains:
            gains = steady_gains(size, tau * bandwidth / rate, hertz / bandwidth)
            ahead = [(tau * bandwidth * self.lead) ** n / factorial(n) for n in range(size - order)]
            return np.asarray(gains[:, order:] @ ahead / (1j * hertz / bandwidth) ** order)

        # The highest state is taken to stand still, so it trails the truth. The others do not.
        slow = np.array([bandwidth / 200])
        trail = -float(np.angle(ratio(size - 1, slow))[0] / tau / slow[0])
        delays = [0.0 - self.lead] * (size - 1) + [trail]
        return {
            DERIVATIVES[n]: Transfer(n, rate, delay, 0.2 / bandwidth, partial(ratio, n))
            for n, delay in enumerate(delays)
        }

    def adopt(self, old: Stream, new: Stream) -> None:
        s = self.settings
        if new.uniform:
            self.expect_rate(new.rate)
        self._check_names(new)
        names = self._tracked(new.channels, self.is_copy)
        if len(names) * (s.order + 1) > MAX_CHANNELS:
            raise SettingError("columns", f"would give over {MAX_CHANNELS} channels. Name fewer.")
        place = {name: column for column, name in enumerate(new.channels)}
        columns = [place.get(name, -1) for name in names]
        self.operation = self._trackers
        if names != new.channels:
            picker = engine.Select(columns, new.picked(columns, names))
            self.operation = engine.Series(picker, self._trackers)

    def can_split(self, stream: Stream) -> bool:
        self._check_names(stream)
        return super().can_split(stream)

    def value_names(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        states = DERIVATIVES[: self.settings.order + 1]
        names = self._tracked(channels, of_part)
        return tuple(f"{name}.{state}" for name in names for state in states)

    def estimand(self, output: str) -> tuple[str, int]:
        name, _, state = output.rpartition(".")
        return name, DERIVATIVES.index(state)

    def checked_for_noise(self, output: str) -> str | None:
        """Check the velocity alone, as the higher derivatives often go unused."""
        name, _, state = output.rpartition(".")
        return name if state == DERIVATIVES[1] else None

    def _tracked(self, channels: tuple[str, ...], of_part: bool) -> tuple[str, ...]:
        names = self.settings.columns or channels
        return tuple(name for name in names if name in channels) if of_part else names

    def _check_names(self, stream: Stream) -> None:
        self.require("columns", self.settings.columns or (), stream)
        self.require("bandwidth", self.tuned_channels(), stream)

    def _new(self, bandwidth: float) -> engine.Tracker:
        s = self.settings
        return engine.Tracker(bandwidth, s.order, s.max_missing, self.lead, self.report)
