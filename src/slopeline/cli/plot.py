"""The `--plot` flag, which is validated before the work starts."""

import os
from collections.abc import Iterable
from pathlib import Path

import click

from slopeline.config.loader import same_file
from slopeline.errors import ConfigError
from slopeline.extras import require


def _checked(context: click.Context, option: click.Parameter, given: str | None) -> Path | None:
    if given is None:
        return None
    path = Path(given)
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or os.path.isdir(path):
        raise ConfigError(f"--plot: {given!r} is no picture. Name a .png, .svg or .pdf file.")
    if not os.path.isdir(path.parent):
        raise ConfigError(f"--plot: there is no folder {path.parent}. Make it first.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise ConfigError(f"--plot: {path} is not writable. Choose another path.")
    require("plot", "matplotlib")
    return path


plot_option = click.option(
    "--plot", metavar="FILE", callback=_checked, help="Draw it too, as .png, .svg or .pdf."
)


def check_plot_path(plot: Path | None, used: Iterable[str | Path | None]) -> None:
    """Refuse a plot that would overwrite an input or output, even through a redirection."""
    for name in filter(None, used):
        paths = ["/dev/stdin", "/dev/stdout"] if str(name) == "-" else [name]
        if plot and any(same_file(plot, Path(path)) for path in paths):
            raise ConfigError(f"--plot: {plot} is an input or output too. Choose another path.")
