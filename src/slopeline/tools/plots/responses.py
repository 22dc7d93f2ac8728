"""Gain and phase against the ideal derivative: `kernel --plot` and `check --plot`."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from slopeline.errors import SettingError, ignoring_warnings
from slopeline.frame import Floats
from slopeline.kernels import Family, Kernel, design
from slopeline.kernels.recipe import in_hertz as listed
from slopeline.kernels.transfer import Gains, Transfer, ratio
from slopeline.tools.plots.canvas import PER_SECOND, drawing, first_few, legend, log_scale, plain
from slopeline.tools.plots.loops import OpenLoop, draw_open_loops

_IDEAL: dict[str, Any] = {"color": "0.2", "linestyle": "--", "linewidth": 1}
_NOTCH: dict[str, Any] = {"color": "0.2", "linestyle": ":", "linewidth": 1}
_POINTS = 3000
_PHASE = "phase − ideal (degrees)"


def plot_kernel(path: Path, kernel: Kernel, family: Family, rate: float | None) -> None:
    kernels = _other_families(kernel) | {family: kernel}
    cycles = np.geomspace(min(_lowest(*k.passband()) for k in kernels.values()), 0.5, _POINTS)
    cycles = np.union1d(cycles, kernel.notch_cycles)
    x, per_step = cycles * (rate or 1), (rate or 1) ** kernel.order
    ideal = (2 * np.pi * x) ** kernel.order
    start = kernel.passband()[0]
    kind = "band-pass" if kernel.low_pass else f"degree {kernel.degree}"
    kind += f", notch at {listed(kernel.notch)}" if kernel.notch else ""
    title = (
        f"{family}: order {kernel.order}, {kernel.length} taps, {kind}, "
        f"delay {kernel.delay:g} samples"
    )
    with drawing(path, title, 10, 3.6) as figure:
        taps, gain, phase = figure.subplots(1, 3)
        entries = []
        for name, each in kernels.items():
            style: dict[str, Any] = {"color": f"C{get_args(Family).index(name)}", "linewidth": 1.1}
            if name == ("savgol" if family == "min-noise" else "min-noise"):
                style["dashes"] = (3, 2)  # these two lie almost on top of each other
            if name == family:
                style |= {"linewidth": 2.4, "zorder": 1.9}
                _draw_taps(taps, each, style["color"])
            (line,) = gain.plot(x, np.abs(each.response(cycles)) * per_step, **style)
            phase.plot(
                x, _phase(ratio(each, cycles), cycles * each.delay, cycles >= start), **style
            )
            noise = f"noise gain {each.noise_gain * per_step:.3g}"
            entries.append((line, f"{name}, {each.length} taps\n{noise}"))
        entries.append((gain.plot(x, ideal, **_IDEAL)[0], "ideal"))
        if kernel.low_pass:
            edges = np.multiply(kernel.passband(), rate or 1)
            entries.append((gain.axvspan(*edges, color="0.9", zorder=0), "within 10%"))
        marks = [gain.axvline(hertz, **_NOTCH) for hertz in kernel.notch]
        entries += [(mark, "notch") for mark in marks[:1]]
        peak = max(each.peak_gain for each in kernels.values()) * per_step
        gain.set_ylim(
            min(ideal[0] / (100 if start else 1), kernel.peak_gain * per_step / 100), 2 * peak
        )
        unit = PER_SECOND[kernel.order]
        unit = f" (1{unit if rate else unit.replace('s', 'sample')})" if unit else ""
        _finish(gain, phase, f"gain{unit}", in_hertz=bool(rate))
        legend(figure, entries, len(entries))


def plot_outputs(
    path: Path,
    title: str,
    outputs: Mapping[str, tuple[str, Transfer]],
    in_hertz: bool,
    loops: Mapping[str, OpenLoop],
) -> None:
    """Plot each output, given with the block that it starts from, and any open `loops`."""
    with drawing(path, title, 9, 7.5 if loops else 4) as figure:
        (gain, phase), *below = figure.subplots(1 + bool(loops), 2, squeeze=False)
        entries: list[tuple[Artist, str]] = []
        colours, peak = {}, 1.0
        lowest = min(
            _lowest(*np.divide(each.passband, each.rate)) * each.rate
            for _, each in outputs.values()
        )
        for name in first_few(list(outputs)):
            start, each = outputs[name]
            hertz = np.geomspace(min(lowest, each.rate / 50), each.rate / 2, _POINTS)
            x, values = hertz if in_hertz else hertz / each.rate, each.ratio(hertz)
            low, high = each.passband
            peak = max(peak, np.abs(values)[hertz > high / 10].max())
            dots = [int(np.abs(hertz - edge).argmin()) for edge in (low or high, high)]
            style: dict[str, Any] = {"markevery": dots}
            (line,) = gain.plot(x, np.abs(values), "o-", markersize=4, **style)
            phase.plot(
                x, _phase(values, hertz * each.delay, hertz >= low), "o-", markersize=4, **style
            )
            colours[name] = line.get_color()
            entries.append((line, f"{plain(name, 20)}\norder {each.order} of {plain(start, 16)}"))
        entries.append((gain.axhline(1, **_IDEAL), "ideal"))
        entries.append((gain.plot([], "o", color="0.4", markersize=4)[0], "bandwidth"))
        gain.set_ylim(0.01, 2 * peak)
        _finish(gain, phase, "gain / ideal", in_hertz)
        for axes in below:
            entries += draw_open_loops(axes[0], axes[1], loops, colours)
        legend(figure, entries, min(len(entries), 6))


def _other_families(kernel: Kernel) -> dict[Family, Kernel]:
    """Design the same kernel in each family that allows it. A finite difference stays short."""
    if kernel.degree is None:  # a band-pass
        return {}
    alike: dict[str, Any] = {"length": kernel.length, "degree": kernel.degree, "lag": kernel.lag}
    short: dict[str, Any] = {"length": kernel.degree + 1, "lag": min(kernel.lag, 1)}
    if 2 * kernel.lag + 1 == kernel.length:
        short = {"length": (kernel.degree + 1) | 1, "mode": "centered"}
    if kernel.notch:
        alike |= {"notch": kernel.notch, "rate": kernel.rate}
    found = {}
    for family in get_args(Family):
        with contextlib.suppress(SettingError), ignoring_warnings():
            settings = short if family == "finite-difference" else alike
            found[family] = design(kernel.order, family=family, **settings)
    return found


def _lowest(low: float, high: float) -> float:
    """Return a frequency well below a passband's edges, all in cycles per sample."""
    return low / 10 or min(high or 0.01, 0.1) / 5


def _phase(values: Gains, turns: Floats, in_reach: NDArray[np.bool_]) -> Floats:
    """Return the unwrapped phase in degrees, including a delay of `turns` cycles.

    It is NaN from 180 degrees on, or from the first null in or above the passband.
    """
    degrees = np.degrees(np.unwrap(np.angle(values * np.exp(2j * np.pi * turns)))) - 360 * turns
    null = (np.abs(np.diff(degrees, prepend=degrees[0])) > 45) | (np.abs(values) < 1e-3)
    over = null & in_reach | (np.abs(degrees) > 180)
    return np.where(np.logical_or.accumulate(over), np.nan, degrees)


def _draw_taps(axes: Axes, kernel: Kernel, colour: str) -> None:
    ages = np.arange(kernel.length)
    if kernel.length <= 65:
        axes.vlines(ages, 0, kernel.weights, color=colour, linewidth=1)
        axes.plot(ages, kernel.weights, "o", color=colour, markersize=3.5)
    else:
        axes.plot(ages, kernel.weights, color=colour)
    axes.axhline(0, color="0.2", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(6 if kernel.length < 5000 else 4, integer=True))
    axes.set(xlabel="age (samples)", ylabel="tap / denominator")


def _finish(gain: Axes, phase: Axes, gain_label: str, in_hertz: bool) -> None:
    phase.axhline(0, **_IDEAL)
    phase.sharex(gain)
    low, high = phase.get_ylim()
    phase.set_ylim(min(low, -10), max(high, 10))
    for axes, label in (gain, gain_label), (phase, _PHASE):
        axes.set(xlabel=f"frequency ({'Hz' if in_hertz else 'cycles/sample'})", ylabel=label)
        axes.margins(x=0)
    log_scale(gain, "x")
    log_scale(gain, "y")
