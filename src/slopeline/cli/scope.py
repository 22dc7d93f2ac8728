"""`pipeline scope`"""

import os
from contextlib import closing

import click

from slopeline.cli.options import Positive
from slopeline.errors import ConfigError, SettingError, SlopelineError
from slopeline.extras import require
from slopeline.system.processes import lower_priority
from slopeline.tools.scope.feed import Feed
from slopeline.tools.scope.history import History


@click.command("scope")
@click.argument("endpoint", default="tcp://127.0.0.1:9872")
@click.option("--window", type=Positive(), default=10.0, metavar="S", help="[default: 10 seconds]")
@click.option("--topic", default="", help="Only the messages whose topic starts with this.")
def command(endpoint: str, window: float, topic: str) -> None:
    """Plot the stream at ENDPOINT (default: tcp://127.0.0.1:9872) live, a row for each block."""
    if not 0.001 <= window <= 1e6:
        raise ConfigError("--window: give from 0.001 to 1,000,000 seconds.")
    require("scope", "pyqtgraph", "PySide6")
    try:
        feed = Feed(endpoint, topic, History(window))
    except SettingError as error:
        raise ConfigError(error.problem) from None
    # Drawing yields to the pipeline. On Linux, the thread that ZeroMQ has just started does not.
    lower_priority(10)
    os.environ["PYQTGRAPH_QT_LIB"] = "PySide6"
    with closing(feed):
        try:
            from slopeline.tools.scope.window import show
        except ImportError as error:
            raise SlopelineError(
                f"Qt cannot load: {error}. Install the libraries that docs/config.md lists."
            ) from None
        show(feed)
