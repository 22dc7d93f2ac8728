"""Kinds of setting that several blocks have."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WrapValidator

from slopeline.block.base import Block
from slopeline.frame import SECOND
from slopeline.ingest.units import MAX_RATE, TIME_UNITS, tick_of


def _as_list(names: Any) -> Any:
    return names if isinstance(names, list | tuple) else [names]


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if not names or len(set(names)) < len(names):
        raise ValueError("must name at least one, and none twice.")
    return names


def _as_unit(unit: Any) -> Any:
    tick = tick_of(unit)
    return next((name for name, ns in TIME_UNITS.items() if ns == tick), float(tick / SECOND))


def per_channel(value: Any) -> WrapValidator:
    """Let a setting of this type also be a map from channels to such values."""

    def check(given: Any, _: Any) -> Any:
        if isinstance(given, dict) and not given:
            raise ValueError("names no channel. Write it like {hip: 3, knee: 12}.")
        kind = dict[str, value] if isinstance(given, dict) else value
        return TypeAdapter(kind, config=Block.Settings.model_config).validate_python(given)

    return WrapValidator(check)


Rate = Annotated[float, Field(ge=1e-6, le=MAX_RATE)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Resolution = Annotated[float, Field(ge=1e-200, le=1e200)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list), AfterValidator(_distinct)]
TimeUnit = Annotated[str | float, BeforeValidator(_as_unit)]

UNCERTAINTY = Field(
    False, description="Add a channel `NAME.std` for each output: its expected RMS error."
)
LEAD = Field(
    None,
    description="Seconds to predict ahead, over a known delay. Each row then carries the time that "
    "it refers to.",
)
COLUMNS = Field(None, description="The channels to take, by name. Default: all that hold numbers.")
