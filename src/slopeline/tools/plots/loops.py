"""The open loop's Bode plot, for `check --plot`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from slopeline.kernels.loop import Estimate, Loop
from slopeline.kernels.plant import RESIDUE, mode_response
from slopeline.kernels.transfer import Floats, Gains
from slopeline.tools.plots.canvas import log_scale


@dataclass(frozen=True)
class OpenLoop:
    estimate: Estimate
    loop: Loop
    rate: float  # Hz


def draw_open_loops(
    gain: Axes, phase: Axes, loops: Mapping[str, OpenLoop], colours: Mapping[str, str]
) -> list[tuple[Artist, str]]:
    """Draw each loop on the rigid mass and on a flexible machine. Returns legend entries."""
    entries: dict[str, Artist] = {}
    for name, colour in colours.items():
        if not (each := loops.get(name)):
            continue
        estimate, loop = each.estimate, each.loop
        shown = estimate.frequency > loop.crossover / 5
        hertz, rigid = estimate.frequency[shown] * each.rate, estimate.open_loop(loop)
        _draw(gain, phase, hertz, rigid[shown], colour, 1.8)
        entries["rigid mass"] = gain.plot([], color="0.4", linewidth=1.8)[0]
        if not loop.span:
            continue
        unstable = estimate.unstable_resonances(loop)
        low, high = unstable[0] if unstable else loop.span
        resonance = float(np.clip(2 * low, low, np.sqrt(low * high)))
        mode = RESIDUE[loop.sensor] * mode_response(resonance, estimate.frequency, loop.delay)
        flexible = rigid + loop.controller(estimate.frequency, estimate.ratio) * mode
        _draw(gain, phase, hertz, flexible[shown], colour, 0.8)
        entries["one resonance"] = gain.plot([], color="0.4", linewidth=0.8)[0]
        for low, high in unstable:
            edges = low * each.rate, min(high, 0.5) * each.rate
            for axes in (gain, phase) if low < 0.5 else ():
                band = axes.axvspan(*edges, color=colour, alpha=0.15, linewidth=0)
                entries.setdefault("unstable\nresonances", band)
    phase.sharex(gain)
    gain.set(title="open loop", ylabel="gain (dB)", ylim=(-50, 40))
    phase.set(ylabel="phase (degrees)", ylim=(-330, 30), yticks=range(-270, 1, 90))
    for axes, critical in (gain, 0), (phase, -180):
        axes.axhline(critical, color="0.2", linestyle="--", linewidth=1)
        axes.set_xlabel("frequency (Hz)")
        axes.margins(x=0)
    log_scale(gain, "x")
    return [(artist, label) for label, artist in entries.items()]


def _draw(gain: Axes, phase: Axes, hertz: Floats, values: Gains, colour: str, width: float) -> None:
    """Draw gain and wrapped phase. The phase is hidden where the gain is below -50 dB."""
    decibels = 20 * np.log10(np.abs(values) + 1e-30)
    degrees = (np.angle(values, deg=True) - 30) % 360 - 330
    hidden = (np.abs(np.diff(degrees, prepend=degrees[0])) > 180) | (decibels < -50)
    gain.plot(hertz, decibels, color=colour, linewidth=width)
    phase.plot(hertz, np.where(hidden, np.nan, degrees), color=colour, linewidth=width)
