"""What all plots share: the style, the escaping of users' text, and saving."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from slopeline.errors import SlopelineError, log, printable

MAX_LINES = 10  # as many as there are colours
PER_SECOND = ("", "/s", "/s²", "/s³")

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a $ in a channel's name is only a $
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.columnspacing": 1.5,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.06,
    "svg.fonttype": "none",
}


@contextmanager
def drawing(path: Path, title: str, width: float, height: float) -> Iterator[Figure]:
    """Yield a figure of this size in inches, and then save it to `path`."""
    with style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as complaints:
        figure = Figure((width, height), layout="constrained")
        figure.suptitle(plain(title, 100), x=0.01, ha="left", weight="bold")
        yield figure
        picture = io.BytesIO()
        figure.savefig(picture, format=path.suffix[1:].lower())
    if path.suffix.lower() != ".svg" and any("Glyph" in str(c.message) for c in complaints):
        log.warning("--plot: the font lacks some letters of a name. An .svg file shows them.")
    try:
        path.write_bytes(picture.getvalue())
    except OSError as error:
        raise SlopelineError(f"--plot: cannot write {path}: {error.strerror}.") from None


def plain(text: str, most: int = 40) -> str:
    """Put a user's text on one line, and cut out its middle if it is too long."""
    text = printable(text).replace("\n", " ")
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def legend(figure: Figure, entries: Sequence[tuple[Artist, str]], columns: int) -> None:
    handles, labels = zip(*entries, strict=True)
    box = figure.legend(handles, ["x"] * len(labels), loc="outside lower center", ncols=columns)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)  # only now, as matplotlib may drop a label that starts with _


def log_scale(axes: Axes, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with labels that need no mathtext. Call it after drawing."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high < 60 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def first_few(names: Sequence[str], advice: str = "") -> Sequence[str]:
    if len(names) > MAX_LINES:
        log.warning(f"--plot shows the first {MAX_LINES} of {len(names)}. {advice}".strip())
    return names[:MAX_LINES]
