"""What waiting buys: `tune --plot`."""

from collections.abc import Mapping
from pathlib import Path

from slopeline.plots.canvas import PER_SECOND, drawing, first_few, legend, log_scale, plain
from slopeline.tuning import Tuning


def plot_tunings(path: Path, title: str, tunings: Mapping[str, Tuning]) -> None:
    with drawing(path, title, 7, 4) as figure:
        axes = figure.subplots()
        entries = []
        for name in first_few(list(tunings), "Choose others with --columns."):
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
        unit = PER_SECOND[tuning.kernel.order]
        axes.set(xlabel="delay (ms)", ylabel=f"expected RMS error (unit{unit})")
        axes.secondary_xaxis("top", (lambda x: x / ms, lambda x: x * ms)).set(  # type: ignore[operator]
            xlabel="lag (samples)"
        )
        legend(figure, [*entries, (ring, "the lag asked for")], 3)
