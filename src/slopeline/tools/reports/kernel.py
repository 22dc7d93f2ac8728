"""The report of `pipeline kernel`."""

import textwrap
from typing import Any

from slopeline.kernels import SHORT, Kernel
from slopeline.kernels.recipe import in_hertz


def kernel_figures(kernel: Kernel) -> dict[str, Any]:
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


def describe_kernel(kernel: Kernel, rate: float | None) -> str:
    per_step = (rate or 1.0) ** kernel.order
    coefficient, power = kernel.error_term
    delay = f"{kernel.delay:g} samples" + (f", {1000 * kernel.delay / rate:g} ms" if rate else "")
    if kernel.lead:
        delay += " (it predicts)"
    elif kernel.delay != kernel.lag:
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
