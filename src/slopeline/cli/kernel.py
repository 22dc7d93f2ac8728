"""`pipeline kernel`"""

import json
from pathlib import Path
from typing import Any

import click

from slopeline.cli.options import Positive, as_flag, given, kernel_options, loop_options
from slopeline.cli.plot import plot_option
from slopeline.errors import ConfigError, SettingError, log
from slopeline.kernels import Family, Kernel, specify
from slopeline.kernels.designer import at_rate
from slopeline.kernels.loop_settings import LOOP_KEYS, LoopSettings
from slopeline.tools.reports.kernel import describe_kernel, kernel_figures


@click.command("kernel")
@click.option("--order", type=int, default=1, show_default=True, help="0 is a smoother.")
@kernel_options
@loop_options
@click.option("--rate", type=Positive(), help="Give the figures for this many samples a second.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with figures for a step of 1.")
@plot_option
def command(rate: float | None, as_json: bool, plot: Path | None, **settings: Any) -> None:
    """Design a kernel, and show its taps and what they do. It is causal unless told otherwise."""
    if rate and not 1e-6 <= rate <= 1e8:
        raise ConfigError("--rate: give from 1e-6 to 1e8 samples a second, as in a config.")
    try:
        kernel = _design(settings, rate)
    except SettingError as error:
        raise as_flag(error) from None
    is_for_loop = settings["crossover"] and not settings["length"]
    by_hertz = settings["bandwidth"] or settings["notch"] or is_for_loop
    family: Family = "min-noise" if by_hertz else "holoborodko"
    click.echo(json.dumps(kernel_figures(kernel)) if as_json else describe_kernel(kernel, rate))
    if plot:
        from slopeline.tools.plots.responses import plot_kernel

        plot_kernel(plot, kernel, settings["family"] or family, rate)


def _design(settings: dict[str, Any], rate: float | None) -> Kernel:
    loop = LoopSettings.among(settings)
    found = specify(loop=loop, **given({k: v for k, v in settings.items() if k not in LOOP_KEYS}))
    if isinstance(found, Kernel) and not loop.hertz:
        return found
    if not rate:
        key = next(key for key in ("bandwidth", "notch", "crossover", "lead") if settings[key])
        unit = "seconds" if key == "lead" else "Hz"
        raise SettingError(key, f"is in {unit}, so the taps depend on the rate. Give --rate.")
    kernel, notices = at_rate(found, loop, rate)
    for notice in notices:
        log.warning(notice)
    return kernel
