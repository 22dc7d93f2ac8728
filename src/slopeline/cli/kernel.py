"""`pipeline kernel`"""

import json
import textwrap
from pathlib import Path
from typing import Any

import click

from slopeline.cli.options import Positive, as_flag, given, kernel_options, loop_options
from slopeline.cli.plot import plot_option
from slopeline.errors import ConfigError, SettingError, log
from slopeline.kernels import SHORT, Family, Kernel, specify
from slopeline.kernels.designer import at_rate
from slopeline.kernels.loop_settings import LOOP_KEYS, LoopSettings
from slopeline.kernels.recipe import in_hertz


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
    click.echo(json.dumps(_figures(kernel)) if as_json else _describe(kernel, rate))
    if plot:
        from slopeline.tools.plots.responses import plot_kernel

        plot_kernel(plot, kernel, settings["family"] or family, rate)


def _design(settings: dict[str, Any], rate: float | None) -> Kernel:
    loop = LoopSettings.among(settings)
    found = specify(loop=loop, **given({k: v for k, v in settings.items() if k not in LOOP_KEYS}))
    if isinstance(found, Kernel) and not loop.hertz:
        return found
    if not rate:
        key = next(key for key in ("bandwidth", "notch", "crossover") if settings[key])
        raise SettingError(key, "is in Hz, so the taps depend on the rate. Give --rate.")
    kernel, notices = at_rate(found, loop, rate)
    for notice in notices:
        log.warning(notice)
    return kernel


def _figures(kernel: Kernel) -> dict[str, Any]:
    coefficient, derivative = kernel.error_term
    return {
        "order": kernel.order,
        "length": kernel.length,
        "degree": kernel.degree,
        "lag": kernel.lag,
        "taps": kernel.taps,
        "denominator": kernel.denominator,
        "delay": kernel.delay,
        "noise_gain": kernel.noise_gain,
        "peak_gain": kernel.peak_gain,
        "bandwidth": kernel.bandwidth(),
        "error_term": {"coefficient": float(coefficient), "derivative": derivative},
        **({"passband": kernel.passband()} if kernel.low_pass else {}),
        **({"notch": kernel.notch_cycles} if kernel.notch else {}),
    }


def _taps(kernel: Kernel) -> str:
    if kernel.length > SHORT:
        return "too many to show; --json gives them"
    return " ".join(map(str, kernel.taps)) + " (newest first)"


def _describe(kernel: Kernel, rate: float | None) -> str:
    per_step = (rate or 1.0) ** kernel.order
    coefficient, power = kernel.error_term
    delay = f"{kernel.delay:g} samples" + (f", {1000 * kernel.delay / rate:g} ms" if rate else "")
    if kernel.delay != kernel.lag:
        delay += f" (its lag is {kernel.lag}, but with degree = order it describes an older sample)"
    edges = " to ".join(f"{edge * (rate or 1):.3g}" for edge in kernel.passband() if edge) or "0"
    bandwidth = f"{edges} {'Hz' if rate else 'of the sample rate'}"
    kind = "band-pass" if kernel.low_pass else f"degree {kernel.degree}"
    error = f"{float(coefficient):.4g} * step^{power - kernel.order} * derivative {power}"
    lines = {
        "kernel": f"order {kernel.order}, {kernel.length} taps, {kind}",
        "taps": _taps(kernel),
        "denominator": str(kernel.denominator),
        "delay": delay,
        "noise gain": f"{kernel.noise_gain * per_step:.4g}",
        "peak gain": f"{kernel.peak_gain * per_step:.4g}",
        "bandwidth": f"{bandwidth}, to an error of 10%",
    }
    if kernel.notch:
        lines["notch"] = in_hertz(kernel.notch)
    if not kernel.low_pass:
        lines["error term"] = error if coefficient else "none"
    return "\n".join(
        textwrap.fill(
            text,
            100,
            initial_indent=f"{label:13}",
            subsequent_indent=" " * 13,
            break_long_words=False,
        )
        for label, text in lines.items()
    )
