"""The `pipeline` command. Each subcommand is the `command` of a module here, loaded when needed."""

import gc
import logging
import os
import signal
import sys
from importlib import import_module

import click

from slopeline import __version__, system
from slopeline.errors import ConfigError, OutputClosed, SlopelineError, printable

COMMANDS = (
    "run",
    "check",
    "diff",
    "kernel",
    "tune",
    "export",
    "blocks",
    "echo",
    "scope",
    "batch",
    "init",
    "keygen",
)

_STOP_IS_CLEAN = ("run", "echo")  # for the others, Ctrl-C leaves the job undone


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"slopeline.cli.{cmd_name}").command
        return command


def echo_or_drop(text: str, err: bool = False) -> None:
    """Print text that the work does not depend on. A closed pipe discards it silently."""
    try:
        click.echo(text, err=err)
    except OSError as error:
        if not system.is_closed_pipe(error):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), (sys.stderr if err else sys.stdout).fileno())


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        echo_or_drop(self.format(record), err=True)

    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + printable(record.getMessage())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="slopeline %(version)s")
def pipeline() -> None:
    """Velocity, acceleration and jerk from a noisy live sensor."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()


def main() -> None:
    # No product here multiplies large matrices, and BLAS's threads cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)
    gc.disable()  # until the command has loaded, which makes many objects and no garbage
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in sys.stdout, sys.stderr:
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding=system.PIPE_ENCODING, errors="backslashreplace")
    log = logging.getLogger("slopeline")
    log.addHandler(_Messages())
    log.setLevel(logging.INFO)
    sys.exit(_run())


def _run() -> int:
    try:
        return pipeline.main(prog_name="pipeline", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        return 0 if sys.argv[1:2] and sys.argv[1] in _STOP_IS_CLEAN else 130
    except OutputClosed:
        return 0
    except SlopelineError as error:
        for line in printable(str(error)).splitlines():
            echo_or_drop(f"error: {line}", err=True)
        return 2 if isinstance(error, ConfigError) else 1
