"""The report of `pipeline tune`."""

import textwrap
from dataclasses import replace

import numpy as np

from slopeline.kernels.command_loop import estimate_of
from slopeline.kernels.fused_response import fused_transfer
from slopeline.kernels.loop import MAX_PHASE_COST, frequencies
from slopeline.kernels.loop_settings import LoopSettings, floored
from slopeline.kernels.transfer import Transfer, ratio
from slopeline.tools.reports.columns import aligned
from slopeline.tuning import Timing, Tuning
from slopeline.tuning.fused_tuner import FusedTuning

CAUTION = (
    "a tuned kernel holds for motion and noise like the recording's. Faster motion gets a larger "
    "error."
)

_UNITS = "", " /s", " /s^2", " /s^3"
_VERDICTS = {
    "fixed rate": "a fixed rate explains the data better",
    "stamps": "the stamps explain the data better than a fixed rate",
    "unclear": "the data can't tell them from a fixed rate",
}


def describe(
    name: str, tuning: Tuning, timing: Timing, rate_given: bool, loop: LoopSettings
) -> str:
    kernel = tuning.kernel
    per_second = tuning.rate**kernel.order
    unit = _UNITS[kernel.order]
    timing_of = f"{1000 * kernel.lead:.4g} ms ahead" if kernel.lead else f"lag {kernel.lag}"
    facts = [
        ("column", name),
        ("clock", _clock(tuning, timing, rate_given)),
        (
            "noise",
            f"{tuning.noise:.3g} RMS; motion stands above it up to {tuning.bandwidth:.3g} Hz",
        ),
        ("kernel", f"order {kernel.order}, {kernel.length} taps, {timing_of}"),
        ("expected error", f"{tuning.error:.3g}{unit} RMS, on a signal of {tuning.size:.3g}{unit}"),
        ("noise gain", f"{kernel.noise_gain * per_second:.4g}{unit}"),
        ("peak gain", f"{kernel.peak_gain * per_second:.4g}{unit}"),
        ("loop", _loop(Transfer.of(kernel, 1), tuning.rate, loop)),
    ]
    tables = [_response(tuning)] if kernel.lead else [_by_lag(tuning), _response(tuning)]
    indented = (textwrap.indent(aligned(rows), "  ") for rows in tables)
    return "\n\n".join([aligned(facts), *indented]) + "\n"


def describe_fused(names: tuple[str, str], tuning: FusedTuning, loop: LoopSettings) -> str:
    kernel, rate, found = tuning.kernel, tuning.rate, tuning.agreement
    unit = _UNITS[tuning.order]
    late = f"{abs(found.delay) / rate * 1000:.3g} ms {'late' if found.delay > 0 else 'early'}"
    gain = (
        f"{kernel.gain:.4g} for an acceleration of 1"
        if kernel.command_gain
        else f"{found.gain:.3f}"
    )
    ahead = f", {1000 * kernel.lead / rate:.4g} ms ahead" * bool(kernel.lead)
    facts = [
        ("column", f"{names[0]}, at {rate:.5g} Hz"),
        (kernel.kind, f"{names[1]}, with a gain of {gain}"),
        ("delay", f"{names[1]} is {late} ({abs(found.delay):.2f} samples); the taps allow for it"),
        ("handover", f"{names[1]} is the better sensor above {tuning.handover:.3g} Hz"),
        ("kernel", f"order {tuning.order}, {kernel.length} taps on each sensor{ahead}"),
        ("warm-up", f"{kernel.length / rate:.2g} s; a lower --max-taps shortens it"),
        ("expected error", f"{tuning.error:.3g}{unit} RMS, on a signal of {tuning.size:.3g}{unit}"),
        ("loop", _loop(fused_transfer(kernel, tuning.order, 1), rate, loop)),
    ]
    return aligned(facts) + "\n"


def _loop(per_sample: Transfer, rate: float, settings: LoopSettings) -> str:
    lowest = min(0.01 / per_sample.memory, (settings.hertz or rate) / rate)
    if per_sample.order != 1:
        grid = frequencies(lowest)
        late = np.abs(np.degrees(np.angle(per_sample.ratio(grid)))) > MAX_PHASE_COST
        top = grid[np.argmax(np.r_[late[1:], True])] * rate
        return f"its phase is within {MAX_PHASE_COST:g} degrees up to a crossover of {top:.3g} Hz"
    loop = replace(settings, crossover=settings.hertz or rate).at(rate)
    estimate = estimate_of(per_sample, loop, lowest)
    top = estimate.safe_up_to(loop) * rate
    text = f"safe up to a crossover of {floored(top, 3):g} Hz" if top else "safe at no crossover"
    text += f", {settings.conditions(rate)}"
    if not settings.hertz:
        return f"{text}; for a faster loop, give --crossover"
    found = estimate.margins(loop)
    return (
        f"{text}; at {settings.hertz:g} Hz it costs {found.phase_cost:.0f} degrees of phase, and "
        f"leaves a rigid mass {found.gain_margin:.1f} dB of gain margin"
    )


def _clock(tuning: Tuning, timing: Timing, rate_given: bool) -> str:
    rate = f"{tuning.rate:.5g}"
    if tuning.clock == "uniform":
        return f"{rate} Hz, even"
    text = f"{rate} Hz; the stamps jitter by {1000 * timing.jitter:.2g} ms, and "
    text += _VERDICTS[tuning.clock]
    if tuning.clock == "fixed rate" and not rate_given:
        return f"{text}: run with --rate {rate}, or `rate:` in the source"
    if tuning.clock == "stamps" and rate_given:
        return f"{text}: leave out --rate"
    return text


def _by_lag(tuning: Tuning) -> list[tuple[object, ...]]:
    rows = [
        (
            lag,
            f"{1000 * lag / tuning.rate:.4g} ms",
            f"{error:.3g}",
            "<" * (lag == tuning.kernel.lag),
        )
        for lag, error in tuning.errors.items()
    ]
    return [("lag", "delay", "expected error", ""), *rows]


def _response(tuning: Tuning) -> list[tuple[object, ...]]:
    """Tabulate gain and phase against the ideal derivative. The phase includes the lag."""
    kernel = tuning.kernel
    top = min(5 * tuning.bandwidth, tuning.rate / 2)
    decade = 10 ** np.floor(np.log10(top))
    hertz = np.outer([1e-3, 1e-2, 0.1, 1], [1, 2, 5]).ravel() * decade
    hertz = hertz[hertz < top][-8:]
    # Unwrapping the phase takes a fine grid.
    points = 256 + round(16 * kernel.length * top / tuning.rate)
    grid = np.union1d(hertz, np.linspace(hertz[0], hertz[-1], points)) / tuning.rate
    gains = ratio(kernel, grid)
    shown = np.searchsorted(grid, hertz / tuning.rate)
    phases = np.degrees(np.unwrap(np.angle(gains)))[shown]
    rows = [
        (f"{f:g} Hz", f"{gain:.3f}", f"{phase:+.1f} deg")
        for f, gain, phase in zip(hertz, np.abs(gains[shown]), phases, strict=True)
    ]
    return [("frequency", "gain / ideal", "phase - ideal"), *rows]
