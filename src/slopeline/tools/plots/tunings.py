"""Plots the expected error against the lag, for `tune --plot`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from slopeline.tools.plots.canvas import PER_SECOND, drawing, first_few, legend, log_scale, plain
from slopeline.tuning import Tuning


def plot_tunings(path: Path, title: str, tunings: Mapping[str, Tuning]) -> None:
    with drawing(path, title, 7, 4) as figure:
        axes = figure.subplots()
        entries = []
        names = first_few(list(tunings), "Choose others with --columns.")
        for name in names:
            tuning = tunings[name]
            ms = 1000 / tuning.rate
            lags, errors = zip(*sorted(tuning.errors.items()), strict=True)
            (line,) = axes.plot([lag * ms for lag in lags], errors, ".-")
            (ring,) = axes.plot(tuning.kernel.lag * ms, tuning.error, "ko", fillstyle="none", ms=9)
            entries.append((line, plain(name, 30)))
        low, high = axes.dataLim.intervaly
        if high > 10 * low > 0:
            log_scale(axes, "y")
        else:
            axes.set_ylim(0, 1.1 * high)
        axes.set_ylabel(f"expected RMS error (unit{PER_SECOND[tuning.kernel.order]})")
        _lag_axis(axes, ms, [max(tunings[name].errors) for name in names])
        legend(figure, [*entries, (ring, "the lag asked for")], 3)


def _lag_axis(axes: Axes, ms: float, longest: list[int]) -> None:
    """Label the lag axis. It is logarithmic if one slow column would squeeze the others."""
    if max(longest) <= 10 * max(min(longest), 1):
        axes.set_xlabel("delay (ms)")
        in_samples: Any = (lambda x: x / ms, lambda x: x * ms)
        top = axes.secondary_xaxis("top", functions=in_samples)
        top.set_xlabel("lag (samples)")
        return
    axes.set_xscale("symlog", linthresh=ms, linscale=0.5)
    lags = [lag for lag in (0, 1, 3, 10, 30, 100, 300) if lag <= max(longest)]
    axes.set_xticks([lag * ms for lag in lags], [f"{lag}\n{lag * ms:.4g} ms" for lag in lags])
    axes.set_xticks([], minor=True)
    axes.set(xlim=(-0.2 * ms, 1.3 * max(longest) * ms), xlabel="lag (samples), and delay")
