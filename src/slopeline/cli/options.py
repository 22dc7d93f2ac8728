"""Flags that several commands share."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from slopeline.errors import ConfigError, SettingError
from slopeline.kernels import Family, Mode
from slopeline.kernels.loop import Sensor

Function = TypeVar("Function", bound=Callable[..., Any])


class Positive(click.types.FloatParamType):
    """A finite number above zero. click's own range lets NaN through."""

    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number: float = super().convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"{value} is not a positive number.", param, ctx)
        return number


class Frequencies(Positive):
    """One positive number, or several with commas between them."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        one = super().convert
        numbers = [one(part, param, ctx) for part in str(value).split(",")]
        return numbers if len(numbers) > 1 else numbers[0]


class OrNone(Frequencies):
    """Positive numbers, of which the last may be `inf`, or the word `none`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if str(value).lower() == "none":
            return "none"
        if str(value).endswith(",inf"):
            return [super().convert(value.removesuffix(",inf"), param, ctx), math.inf]
        return super().convert(value, param, ctx)


def _together(*options: Callable[[Any], Any]) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


config_options = _together(
    click.argument("config"),
    click.option(
        "--source",
        "sources",
        multiple=True,
        metavar="[BLOCK=]URL",
        help="Swap a source for a file, or for a feed such as tcp://127.0.0.1:5555.",
    ),
    click.option(
        "--set", "assignments", multiple=True, metavar="BLOCK.KEY=VALUE", help="Change a setting."
    ),
)

file_options = _together(
    click.option("--topic", metavar="NAME", help="Which topic, sheet or group, if it has several."),
    click.option("--dbc", metavar="FILE", help="For a CAN log, the DBC file that decodes it."),
    click.option("--columns", metavar="A,B", help="Those to take.  [default: all with numbers]"),
    click.option("--time", metavar="COLUMN", help="The time column.  [default: found by its name]"),
    click.option("--time-unit", metavar="UNIT", help="s, ms, us, ns, or the seconds in one tick."),
    click.option(
        "--rate", type=Positive(), help="Take the samples as evenly spaced, at this rate."
    ),
    click.option(
        "--delimiter", metavar="CHAR", help="Like ; or tab or space.  [default: detected]"
    ),
    click.option(
        "--header-row",
        type=click.IntRange(0),
        metavar="LINE",
        help="The line with the names, or 0 for none.  [default: detected]",
    ),
    click.option(
        "--skip-rows", type=click.IntRange(0), metavar="N", help="Lines to ignore at the top."
    ),
)

loop_options = _together(
    click.option(
        "--crossover",
        type=OrNone(),
        metavar="HZ|none",
        help="That of the loop which the estimate closes.",
    ),
    click.option(
        "--loop-delay",
        type=float,
        metavar="S",
        help="From a sample to its torque.  [default: one sample period]",
    ),
    click.option(
        "--resonance",
        type=OrNone(),
        metavar="LOW,HIGH|none",
        help="Where the machine may resonate, in Hz.  [default: from twice the crossover up]",
    ),
    click.option(
        "--sensor",
        type=click.Choice(get_args(Sensor)),
        help="Which side of the machine's spring it is on.  [default: motor]",
    ),
)

kernel_options = _together(
    click.option(
        "--bandwidth",
        type=Frequencies(),
        metavar="[LOW,]HZ",
        help="The quietest kernel whose error stays under 10% up to here; with LOW, a band-pass.",
    ),
    click.option(
        "--notch", type=Frequencies(), metavar="HZ[,HZ...]", help="Frequencies to remove."
    ),
    click.option(
        "--length", type=int, help="Taps, in place of --bandwidth.  [default: degree + 3]"
    ),
    click.option(
        "--degree", type=int, help="Exact on polynomials up to this.  [default: order + 1]"
    ),
    click.option("--mode", type=click.Choice(get_args(Mode)), help="No lag, or half the window."),
    click.option("--lag", type=int, help="Samples to wait for, in place of --mode."),
    click.option("--lead", type=Positive(), metavar="SECONDS", help="Predict so far ahead."),
    click.option(
        "--family",
        type=click.Choice(get_args(Family)),
        help="[default: min-noise with --bandwidth, --notch or --crossover, otherwise holoborodko]",
    ),
    click.option("--zeros", type=int, help="Zeros at Nyquist, for min-noise.  [default: 2]"),
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that the user has set."""
    return {key: value for key, value in options.items() if value is not None}


def as_flag(error: SettingError) -> ConfigError:
    """Reword an error about a setting for a user who typed its flag."""
    problem = re.sub(r"`(loop_delay|resonance|crossover|lag|lead|notch)`", r"--\1", error.problem)
    flag = "FILE" if error.key == "path" else "--" + error.key.replace("_", "-")
    return ConfigError(f"{flag}: {problem.replace('--loop_delay', '--loop-delay')}")


def check_suffix(output: Path) -> None:
    from slopeline.formats.tables.write.suffixes import (
        unwritable,  # a live run starts without these
    )

    if problem := unwritable(output):
        raise ConfigError(f"-o: {problem}")
