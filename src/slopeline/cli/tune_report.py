"""What `pipeline tune` says about a kernel."""

import textwrap

import numpy as np

from slopeline.cli.columns import aligned
from slopeline.tuning import Timing, Tuning

CAUTION = (
    "a tuned kernel holds for motion and noise like the recording's. Faster motion gets a larger "
    "error: check gain and phase before you close a loop on it."
)

_VERDICTS = {
    "fixed rate": "a fixed rate explains the data better",
    "stamps": "the stamps explain the data better than a fixed rate",
    "unclear": "the data can't tell them from a fixed rate",
}


def describe(name: str, tuning: Tuning, timing: Timing, rate_given: bool) -> str:
    kernel = tuning.kernel
    per_second = tuning.rate**kernel.order
    unit = ("", " /s", " /s^2", " /s^3")[kernel.order]
    origin = f"{tuning.family}, which beat the fit" if tuning.family else "fitted"
    facts = [
        ("column", name),
        ("clock", _clock(tuning, timing, rate_given)),
        (
            "noise",
            f"{tuning.noise:.3g} RMS; motion stands above it up to {tuning.bandwidth:.3g} Hz",
        ),
        ("kernel", f"order {kernel.order}, {kernel.length} taps, lag {kernel.lag}, {origin}"),
        ("expected error", f"{tuning.error:.3g}{unit} RMS, on a signal of {tuning.size:.3g}{unit}"),
        ("noise gain", f"{kernel.noise_gain * per_second:.4g}{unit}"),
        ("peak gain", f"{kernel.peak_gain * per_second:.4g}{unit}"),
    ]
    tables = (textwrap.indent(aligned(rows), "  ") for rows in (_by_lag(tuning), _response(tuning)))
    return "\n\n".join([aligned(facts), *tables]) + "\n"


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
    """Against the ideal derivative of this instant, so the phase includes the lag."""
    kernel = tuning.kernel
    top = min(5 * tuning.bandwidth, tuning.rate / 2)
    decade = 10 ** np.floor(np.log10(top))
    hertz = np.outer([1e-3, 1e-2, 0.1, 1], [1, 2, 5]).ravel() * decade
    hertz = hertz[hertz < top][-8:]
    # The phase can only be followed through its turns on a fine grid.
    points = 256 + round(16 * kernel.length * top / tuning.rate)
    grid = np.union1d(hertz, np.linspace(hertz[0], hertz[-1], points)) / tuning.rate
    ratio = kernel.response(grid) / (2j * np.pi * grid) ** kernel.order
    shown = np.searchsorted(grid, hertz / tuning.rate)
    phases = np.degrees(np.unwrap(np.angle(ratio)))[shown]
    rows = [
        (f"{f:g} Hz", f"{gain:.3f}", f"{phase:+.1f} deg")
        for f, gain, phase in zip(hertz, np.abs(ratio[shown]), phases, strict=True)
    ]
    return [("frequency", "gain / ideal", "phase - ideal"), *rows]
